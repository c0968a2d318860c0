import math

import numpy as np
import pytest
import torch
from scipy import stats

import nnrare
from nnrare.estimators.pot import extrapolate
from nnrare.problems import parse_problem
from nnrare.stats.peaks import Peaks, ThresholdRule


def pot(score, method="pot", **settings):
    return nnrare.estimate(nnrare.Problem(score, nnrare.Gaussian(1.0), 1), method=method, **settings)


def from_top_of_a_million(law, level, seed, quantile=None):
    """The largest of many uniforms are the points of a Poisson process, which saves drawing the rest."""
    values = law.isf(np.random.default_rng(seed).standard_exponential(1600).cumsum() / 1e6)
    peaks = Peaks(ThresholdRule(quantile=quantile))
    peaks.add(values)
    peaks.count = 10**6
    return extrapolate(peaks, level, int((values >= level).sum()), 0.95)


@pytest.mark.parametrize(("law", "truth"), [(stats.norm(), stats.norm.sf(5)), (stats.pareto(2), 1e-7)])
def test_intervals_cover(law, truth):
    runs = [from_top_of_a_million(law, law.isf(truth), seed) for seed in range(100)]
    covered = sum(run.interval[0] <= truth <= run.interval[1] for run in runs)
    assert stats.binom.cdf(covered, 100, 0.95) > 0.005
    assert np.median([run.interval[1] for run in runs]) < 10 * truth


def test_table_1_of_the_paper():
    runs = [from_top_of_a_million(stats.norm(scale=10**-0.5), 1.5, seed, 0.999).probability for seed in range(100)]
    assert np.mean(runs) == pytest.approx(1.01e-6, abs=3 * 6.1e-8)
    assert np.std(runs) == pytest.approx(6.1e-7, rel=0.3)


def test_a_fit_that_ends_short_of_the_level_is_never_safe():
    runs = [from_top_of_a_million(stats.norm(), 6.5, seed) for seed in range(20)]
    short = [run for run in runs if run.probability == 0]
    assert short
    assert all("does not show safety" in run.warnings[0] for run in short)
    assert all(run.interval[1] > 3.6e-6 for run in short)
    assert all(run.interval[1] > stats.norm.sf(6.5) for run in runs)


def test_a_heavy_tailed_mean():
    problem = parse_problem("mean:law=pareto,shape=2,level=1000")
    result = nnrare.estimate(problem, method="pot:quantile=0.999")
    assert (result.status, result.samples, result.details["exceedances"]) == ("extrapolated", 10**6, 1000)
    assert result.interval[0] < problem.exact < result.interval[1] < 1e-6


@pytest.mark.parametrize("height", [-50, -1])
def test_a_likely_event_is_counted(height):
    result = pot(lambda x: x[:, 0] - height, samples=20_000)
    assert result.probability == pytest.approx(stats.norm.sf(height), abs=0.01)
    assert "not rare" in result.warnings[0]


@pytest.mark.parametrize(
    ("score", "method", "cause"),
    [
        (lambda x: 0 * x[:, 0] - 1, "pot", "constant"),
        (lambda x: x[:, 0].clamp(max=1) - 2, "pot", "constant"),
        (lambda x: -(torch.special.ndtr(x[:, 0]) ** 2) - 1e-30, "pot", "shape of -1"),
        (lambda x: x[:, 0] - 8, "pot:threshold=-1", "0 of 20,000 values are above"),
    ],
)
def test_without_a_fit_only_the_counts_bound_is_given(score, method, cause):
    result = pot(score, method, samples=20_000)
    assert cause in result.warnings[0]
    assert "did not reach the event" in result.warnings[1]
    assert result.interval == pytest.approx((0, -math.log(0.025) / 20_000), rel=1e-3)


def test_nan_scores_are_counted_as_failures_and_not_fitted():
    result = pot(lambda x: torch.where(x[:, 0] > 3.3, math.nan, x[:, 0] - 8), samples=50_000)
    assert result.interval[0] < stats.norm.sf(3.3) < result.interval[1]
    assert "NaN" in result.warnings[0]


def test_rtol_and_the_budget_take_effect():
    assert pot(lambda x: x[:, 0] - 4, rtol=0.15).relative_half_width <= 0.15
    assert pot(lambda x: x[:, 0] - 4, rtol=0.001, max_evaluations=30_000).samples == 30_000


def test_a_threshold_inside_the_event_is_refused():
    with pytest.raises(nnrare.InputError, match="below 0"):
        pot(lambda x: x[:, 0], "pot:threshold=0")
