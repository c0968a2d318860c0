import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from nnrare.stats.binomial import clopper_pearson, hits_needed
from nnrare.stats.normal import log_normal_mass
from nnrare.stats.quantiles import confirmed
from nnrare.stats.weights import Weights


@given(st.integers(1, 10**6), st.floats(0, 1))
def test_the_binomial_interval_is_scipys(trials, share):
    hits = round(share * trials)
    assert clopper_pearson(hits, trials, 0.95) == pytest.approx(stats.binomtest(hits, trials).proportion_ci(), abs=1e-9)


@pytest.mark.parametrize("chance", [0.002, 0.01, 0.03, 0.4])
def test_the_interval_holds_when_sampling_stops_at_a_count_of_hits_or_of_trials(chance):
    wanted, most = 12, 1000
    outcomes = [(wanted, n, stats.nbinom.pmf(n - wanted, wanted, chance)) for n in range(wanted, most + 1)]
    outcomes += [(hits, most, stats.binom.pmf(hits, most, chance)) for hits in range(wanted)]
    assert sum(mass for *_, mass in outcomes) == pytest.approx(1)
    assert sum(mass for hits, n, mass in outcomes if clopper_pearson(hits, n, 0.95)[0] > chance) <= 0.025
    assert sum(mass for hits, n, mass in outcomes if clopper_pearson(hits, n, 0.95)[1] < chance) <= 0.025


@given(st.floats(0.02, 0.9), st.integers(1, 10**5))
def test_the_hits_needed_meet_rtol(rtol, rarity):
    hits = hits_needed(rtol, 0.95)
    low, high = clopper_pearson(hits, hits * rarity, 0.95)
    assert (high - low) / 2 <= rtol / rarity


def test_normal_masses_in_both_tails():
    masses = log_normal_mass(np.array([-1.0, 30.0, -np.inf]), np.array([1.0, np.inf, -30.0]))
    np.testing.assert_allclose(masses, [math.log(0.682689492), stats.norm.logsf(30), stats.norm.logsf(30)])


def test_weights_added_in_parts_match_the_whole_far_below_the_float_range():
    values = np.random.default_rng(0).lognormal(size=3000)
    weights = Weights()
    for part in np.split(values, 3):
        weights.add(np.log(part) - 2000, 2000)
    padded = np.concatenate([values, np.zeros(3000)])
    assert weights.log_mean == pytest.approx(math.log(padded.mean()) - 2000)
    assert weights.relative_error == pytest.approx(stats.sem(padded) / padded.mean())
    assert weights.largest_share == pytest.approx(values.max() / values.sum())


def test_the_tail_shape_of_pareto_weights():
    weights = Weights()
    weights.add(0.8 * np.random.default_rng(0).exponential(size=20_000), 20_000)
    assert weights.tail_shape == pytest.approx(0.8, abs=4 * 0.8 / math.sqrt(3 * math.sqrt(20_000)))


@pytest.mark.parametrize(("hits", "trials"), [(1000, 2 * 10**8), (999, 10_106), (1000, 10**12), (1, 2), (10**7, 10**9)])
@pytest.mark.parametrize("confidence", [0.5, 0.95, 1 - 1e-9])
def test_the_binomial_tails_confirm_the_ends_of_the_exact_interval(hits, trials, confidence):
    low, high = clopper_pearson(hits, trials, confidence)
    tails = stats.binom.sf(hits - 1, trials, low), stats.binom.cdf(hits, trials, high)
    assert tails == pytest.approx([(1 - confidence) / 2] * 2, rel=1e-5, abs=0)


@pytest.mark.parametrize("guess", [math.nan, 0.0, 0.4, -1.0])
def test_a_wrong_quantile_is_found_again(guess):
    assert confirmed(guess, stats.norm.sf, 1e-20, 0.0, 40.0) == pytest.approx(stats.norm.isf(1e-20), rel=1e-12)
    assert confirmed(guess, stats.norm.cdf, 1e-20, 5.0, -40.0) == pytest.approx(stats.norm.ppf(1e-20), rel=1e-12)
