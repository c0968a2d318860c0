import math

import numpy as np
import pytest
import torch
from scipy import stats

import nnrare
from nnrare.problems import parse_problem

Q5 = stats.norm.sf(5)


def half_space(dim, height=5.0):
    return nnrare.Problem(lambda x: x.sum(1) / math.sqrt(dim) - height, nnrare.Gaussian(1.0), dim)


def estimate(problem, options="", **settings):
    return nnrare.estimate(problem, method=f"cross-entropy:{options}", **settings)


def assert_right(result, truth):
    assert result.status == "estimated", result.warnings
    assert result.relative_half_width <= 0.05
    assert result.probability / truth == pytest.approx(1, abs=2 * result.relative_half_width)


@pytest.mark.parametrize(
    "options",
    [
        "covariance=projected",
        "covariance=identity",
        "covariance=full",
        "directions=eigen,rank=2",
        "directions=gradient",
        "fit=mcmc,directions=mean",
        "fit=mcmc,covariance=full",
    ],
)
def test_every_variant_on_a_half_space(options):
    assert_right(estimate(half_space(12), options), Q5)


@pytest.mark.parametrize("options", ["", "fit=levels"])
@pytest.mark.slow
def test_784_dimensions(options):
    assert_right(estimate(half_space(784, 3.5), options, scout=False), stats.norm.sf(3.5))


def test_a_law_that_is_not_gaussian():
    problem = parse_problem("sum:law=exponential,level=40")
    assert_right(estimate(problem), problem.exact)


def test_a_corner_is_reached():
    problem = nnrare.Problem(lambda x: x.amin(1) - 3, nnrare.Gaussian(1.0), 4)
    assert_right(estimate(problem), stats.norm.sf(3) ** 4)


def test_intervals_cover():
    runs = [estimate(half_space(5), seed=seed, scout=False, rtol=0.1) for seed in range(100)]
    covered = sum(run.interval[0] <= Q5 <= run.interval[1] for run in runs)
    assert stats.binom.cdf(covered, 100, 0.95) > 0.005


@pytest.mark.parametrize("height", [-50, -1])
def test_a_likely_event(height):
    assert_right(estimate(half_space(3, height)), stats.norm.sf(height))


def test_a_two_sided_event_is_right_or_flagged():
    problem = parse_problem("example-1")
    for options in ("", "covariance=identity", "fit=mcmc"):
        for seed in range(4):
            result = estimate(problem, options, seed=seed, max_evaluations=200_000)
            assert result.status == "unreliable" or result.probability / problem.exact == pytest.approx(1, abs=0.1)


def test_infinite_variance_is_flagged():
    result = estimate(half_space(2, 3.0), "floor=0", samples=5000, scout=False)
    assert result.status == "unreliable"
    assert "can be infinite" in result.warnings[-1]
    assert result.details["smallest_variance"] < 0.5


def test_too_small_a_fit_is_flagged():
    result = estimate(half_space(200), "points=20", max_evaluations=50_000)
    assert result.status == "unreliable"
    assert "too few in 200 dimensions" in " ".join(result.warnings)


def test_the_divergence_is_the_exact_one_of_a_shift():
    # For a shift to the failures' mean m, it is -log p - m² / 2.
    result = estimate(half_space(2), "covariance=identity,points=5000")
    assert result.details["divergence"] == pytest.approx(-math.log(Q5) - (stats.norm.pdf(5) / Q5) ** 2 / 2, abs=0.25)


@pytest.mark.parametrize("options", ["", "fit=mcmc", "directions=gradient"])
def test_a_constant_score_stops_and_says_so(options):
    result = estimate(nnrare.Problem(lambda x: 0 * x[:, 0] - 1, nnrare.Gaussian(1.0), 3), options)
    assert (result.status, result.interval) == ("unreliable", (0, 1))
    assert "did not reach the event" in result.warnings[0]
    assert result.evaluations < 10**6


@pytest.mark.parametrize("options", ["", "fit=mcmc", "directions=gradient"])
@pytest.mark.parametrize("budget", [1, 300, 5000])
def test_a_small_budget_is_kept(options, budget):
    # The smallest climb is one step of 40 chains.
    assert estimate(half_space(4), options, max_evaluations=budget).evaluations <= budget + 80


def test_the_default_device_is_not_used():
    with torch.device("meta"):
        assert estimate(half_space(3, 3.0), "fit=mcmc,directions=gradient", samples=2000).hits


@pytest.mark.parametrize(
    "options",
    ["covariance=full,directions=eigen", "rank=2", "fit=mcmc,elite=0.1", "covariance=identity,floor=1", "fit=other"],
)
def test_an_option_that_would_be_ignored_is_refused(options):
    with pytest.raises(nnrare.InputError):
        estimate(half_space(2), options)


def test_what_cannot_work_is_refused_with_the_remedy():
    with pytest.raises(nnrare.NotApplicable, match="use the default covariance"):
        estimate(half_space(784), "covariance=full")
    without_gradient = nnrare.Problem(lambda x: np.asarray(x.numpy()).sum(1) - 5, nnrare.Gaussian(1.0), 2)
    with pytest.raises(nnrare.NotApplicable, match="gradients"):
        estimate(without_gradient, "directions=gradient")
