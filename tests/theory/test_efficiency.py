import math

import numpy as np
import pytest
from scipy import stats

from nnrare.laws import STANDARD_NORMAL
from nnrare.problems import Exponential, NormalMinusExponential
from nnrare.support.errors import InputError
from nnrare.theory.efficiency import chebyshev_discrepancy, minimal_relative_discrepancy, one_tilt_on_two_sides


def example(level, factor):
    return one_tilt_on_two_sides(STANDARD_NORMAL, 1, level, -factor * level, level)


def test_the_discrepancy_is_the_least_error_exceeded_at_most_so_often():
    estimates = 2 * (1 + np.arange(1, 101) / 100 * (-1) ** np.arange(100))
    assert minimal_relative_discrepancy(estimates, 2, 0.05) == pytest.approx(0.95)
    assert minimal_relative_discrepancy(estimates, 2, 0.29) == pytest.approx(0.71)
    with pytest.raises(InputError, match="at least 20"):
        minimal_relative_discrepancy(estimates[:19], 2)


def test_example_1_silently_loses_46_percent():
    assert example(4, 1.01).missed_share == pytest.approx(0.46, abs=0.005)
    assert example(4, 1.01).stray_chance == pytest.approx(stats.norm.sf(8.04), abs=0, rel=1e-9)


def test_the_variance_explodes_under_a_factor_of_3_and_not_above():
    assert example(10, 2).relative_variance > 1e60
    assert example(10, 3.1).relative_variance == pytest.approx(10 * math.sqrt(math.pi / 2) - 1, rel=0.03)


@pytest.mark.parametrize("factor", [1.01, 1.2, 2])
def test_theorem_1_bounds_the_simulated_discrepancy_where_chebyshev_says_nothing(factor):
    x = np.random.default_rng(0).normal(4, 1, (400, 2000))
    estimates = (((x >= 4) | (x <= -4 * factor)) * np.exp(8 - 4 * x)).mean(1)
    found = minimal_relative_discrepancy(estimates, stats.norm.sf(4) + stats.norm.sf(4 * factor))
    sampler = example(4, factor)
    assert sampler.missed_share < found < sampler.discrepancy_bound(2000) < 1
    assert chebyshev_discrepancy(sampler.relative_variance, 2000) > 1e4
    assert sampler.discrepancy_bound(10**40) == math.inf


@pytest.mark.parametrize("law", [NormalMinusExponential(), Exponential(centred=True)], ids=repr)
def test_the_second_moment_matches_simulation(law):
    rng, tilt, shape = np.random.default_rng(0), 0.15, (400_000, 3)
    if isinstance(law, Exponential):
        sums = (rng.exponential(1 / (1 - tilt), shape) - 1).sum(1)
    else:
        sums = (rng.normal(1.5 + tilt, 1, shape) - rng.exponential(1 / (1 + tilt), shape)).sum(1)
    weights = ((sums >= 4) | (sums <= -2)) * np.exp(3 * law.log_mgf(np.array(tilt)) - tilt * sums)
    sampler = one_tilt_on_two_sides(law, 3, 4, -2, tilt)
    assert sampler.relative_variance == pytest.approx(weights.var() / weights.mean() ** 2, rel=0.04)
    assert sampler.stray_chance == pytest.approx((sums <= -2).mean(), rel=0.04)
