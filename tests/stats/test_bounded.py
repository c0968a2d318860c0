import numpy as np
import pytest
from scipy import stats

from nnrare.stats.binomial import clopper_pearson
from nnrare.stats.bounded import lower_limit, upper_limit


@pytest.mark.parametrize(("count", "ones"), [(1, 0), (2, 1), (10, 0), (100, 1), (100, 30), (100, 100), (10**5, 3)])
@pytest.mark.parametrize("confidence", [0.95, 0.9999])
def test_zeros_and_ones_give_clopper_and_pearsons_interval_or_a_little_more(count, ones, confidence):
    values, (low, high) = 1.0 * (np.arange(count) < ones), clopper_pearson(ones, count, confidence)
    assert 0.9 * low <= lower_limit(values, 0, (1 - confidence) / 2) <= 1.0002 * low
    assert 0.9999 * high <= upper_limit(values, 1, (1 - confidence) / 2) <= 1.01 * high


def test_it_is_a_quantile_of_the_dirichlet_mean():
    random = np.random.default_rng(0)
    values = random.beta(0.3, 3, 25)
    means = random.dirichlet(np.ones(26), 100_000) @ np.append(values, 1)
    assert (means > upper_limit(values, 1, 0.025)).mean() == pytest.approx(0.025, abs=4 * np.sqrt(0.025 / 100_000))


def test_the_lower_limit_keeps_its_digits_for_tiny_values():
    values = np.array([1, 0.5, 0.01, 0.2])
    assert lower_limit(values * 2.0**-200, 0, 0.025) == pytest.approx(lower_limit(values, 0, 0.025) * 2.0**-200, abs=0)


@pytest.mark.parametrize("law", [stats.beta(0.02, 2), stats.beta(2, 0.1), stats.loguniform(1e-30, 1)], ids=range(3))
def test_each_end_holds_however_skewed_the_law(law):
    samples = law.rvs((200, 30), random_state=1)
    too_low = sum(upper_limit(values, 1, 0.05) < law.mean() for values in samples)
    too_high = sum(lower_limit(values, 0, 0.05) > law.mean() for values in samples)
    assert max(too_low, too_high) <= stats.binom.ppf(0.999, 200, 0.05)
