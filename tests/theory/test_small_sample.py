import math

import numpy as np
import pytest
from scipy import stats

from nnrare.laws import STANDARD_NORMAL, Pareto
from nnrare.papers.huge_samples import HugeSample
from nnrare.problems import Exponential, NormalMinusExponential
from nnrare.support.errors import InputError
from nnrare.theory.small_sample import ExponentialProposal, GeneralProposal


def test_the_moment_theorem_has_its_sign_corrected():
    assert ExponentialProposal(STANDARD_NORMAL, 1, above=1).moment(0.5, 1) == pytest.approx(-0.5)


def test_an_overshooting_tilt_rises_to_the_truth_at_the_critical_exponent():
    theory = ExponentialProposal(STANDARD_NORMAL, 2, above=1)
    assert theory.critical_exponent == pytest.approx(0.5)
    for exponent in (0.02, 0.2, 0.5):
        assert theory.limit(exponent) == pytest.approx(-((2 - math.sqrt(2 * exponent)) ** 2) / 2)
    assert theory.limit(3) == pytest.approx(-theory.rate)


def test_a_timid_tilt_gives_zero_and_then_the_truth():
    theory = ExponentialProposal(STANDARD_NORMAL, 0.4, above=1)
    assert (theory.first_hit_exponent, theory.critical_exponent) == pytest.approx((0.18, 0.18))
    assert (theory.limit(0.17), theory.limit(0.19)) == (-math.inf, pytest.approx(-0.5))


def test_accuracy_is_half_the_exponent_only_for_an_efficient_tilt():
    for exponent in (0.1, 1, 5):
        assert ExponentialProposal(Exponential(), 0.5, above=2).accuracy(exponent) == pytest.approx(exponent / 2)
        assert ExponentialProposal(Exponential(), 0.6, above=2).accuracy(exponent) < exponent / 2 - 0.01


@pytest.mark.parametrize("exponent", [0.05, 0.6, 2.5])
def test_the_dual_forms_equal_the_theorems_as_stated(exponent):
    law, tilt = NormalMinusExponential(), 0.5
    theory = ExponentialProposal(law, tilt, above=1.5, below=-1.5)
    tilts = np.linspace(-0.95, 5, 600_001)
    means, true = law.tilted_moments(tilts)[0], law.rate(tilts[:, None])
    log_weights = law.log_mgf(np.array(tilt)) - tilt * means
    proposed, inside = true + log_weights, np.abs(means) >= 1.5
    for order in (1, 2, 3):
        stated = (order * log_weights - proposed)[inside & (proposed <= exponent)].max()
        assert theory.moment(exponent, order) == pytest.approx(stated, abs=1e-3)
    stated = (true + np.maximum(exponent - proposed, 0) / 2)[inside].min() - true[inside].min()
    assert theory.accuracy(exponent) == pytest.approx(stated, abs=1e-3)


def test_the_general_theory_agrees_on_an_exponential_proposal():
    general = GeneralProposal(stats.expon(), stats.expon(scale=5), above=2)
    tilted = ExponentialProposal(Exponential(), 0.8, above=2)
    assert general.critical_exponent == pytest.approx(tilted.critical_exponent)
    assert (general.limit(0.1), general.accuracy(1)) == pytest.approx((tilted.limit(0.1), tilted.accuracy(1)))


def test_the_opening_example_needs_a_sample_of_200_000():
    divergence = -(1 + math.log(2)) + math.log(2 * math.pi) / 2 + 2  # of the exponential with mean 2, from N(2, 1)
    assert GeneralProposal(stats.expon(), stats.norm(2), above=2).critical_exponent == pytest.approx(divergence)


@pytest.mark.parametrize(
    ("theory", "sampling", "exponents"),
    [
        (ExponentialProposal(STANDARD_NORMAL, 2, above=1), (2, 1, 1), (0.2, 1)),
        (ExponentialProposal(STANDARD_NORMAL, 1, above=1, below=-1.3), (1, 1, 1, -1.3), (0.4, 1.5, 3.5)),
        (GeneralProposal(stats.norm(), stats.norm(1.5, 0.75), above=1), (1.5, 0.75, 1), (0.15, 1)),
    ],
)
def test_the_limits_match_simulated_runs(theory, sampling, exponents):
    steps = 1000
    sampler, generator = HugeSample(steps, *sampling), np.random.default_rng(0)
    for exponent in exponents:
        run = sampler.run(exponent, generator)
        expected = theory.limit(exponent), theory.moment(exponent, 2), theory.accuracy(exponent)
        # Factors that are polynomial in the steps add a multiple of log(steps) / steps.
        assert (run.estimate, run.second_moment, run.accuracy) == pytest.approx(
            expected, abs=4 * math.log(steps) / steps
        )


def test_the_cell_simulation_matches_drawing_every_path():
    generator, steps, paths, replicates = np.random.default_rng(0), 10, 1000, 100
    x = generator.normal(1.8, 0.75, (replicates, paths, steps))
    weights = np.exp((stats.norm.logpdf(x) - stats.norm.logpdf(x, 1.8, 0.75)).sum(2)) * (x.mean(2) >= 1)
    sampler = HugeSample(steps, 1.8, 0.75, 1)
    by_cells = [sampler.run(math.log(paths) / steps, generator).estimate for _ in range(replicates)]
    assert stats.ks_2samp(by_cells, np.log(weights.mean(1)) / steps).pvalue > 0.001


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ExponentialProposal(STANDARD_NORMAL, 1), "give above"),
        (lambda: ExponentialProposal(Pareto(1, 3), 1, above=2), "light-tailed"),
        (lambda: ExponentialProposal(Exponential(), 1, above=2), "within its range"),
        (lambda: ExponentialProposal(Exponential(), 0.5, above=2, below=-1), "inside the law's support"),
        (lambda: ExponentialProposal(Exponential(), 0.5, above=2).limit(-1), "0 or more"),
        (lambda: GeneralProposal(stats.norm(), stats.expon(), above=2), "misses part"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
