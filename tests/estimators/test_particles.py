"""Lines of particles, annealing's test for missed regions, and the moves for heavy tails."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import nnrare
from benchmarks.exact import case
from nnrare.core.run import Run
from nnrare.core.settings import Settings
from nnrare.estimators.annealing import AnnealedRuns
from nnrare.estimators.subset import SubsetRuns
from nnrare.sampling.jump_kernels import FreshJump, swap
from nnrare.sampling.kernels import Geometry
from nnrare.sampling.particles import resample
from nnrare.sampling.populations import prepare
from tests.cases import assert_near, tail

CPU = torch.device("cpu")


def started(score, dim, **settings):
    problem = nnrare.Problem(score, nnrare.Gaussian(1.0), dim)
    run = Run(problem, Settings(device="cpu", **settings))
    problem.place(run.device)
    return problem, run


@given(st.lists(st.floats(-30, 0) | st.just(-math.inf), min_size=1, max_size=30).filter(lambda v: max(v) > -math.inf))
def test_resampling_gives_every_stretch_of_particles_its_share_to_within_one(log_weights):
    weights = np.exp(np.array(log_weights) - max(log_weights))
    rows = resample(np.array(log_weights), 17, started(lambda x: x, 1)[1])
    counts = np.bincount(rows, minlength=len(weights))
    assert (np.diff(rows) >= 0).all()
    assert not counts[weights == 0].any()
    assert np.abs(counts.cumsum() - 17 * weights.cumsum() / weights.sum()).max() < 1 + 1e-9


def test_the_lines_of_one_population_predict_the_spread_of_many():
    problem, run = started(lambda x: x[:, 0] - 3.5, 3, rtol=0.2)
    scouting, populations = prepare(problem, run)[0], []
    for _ in range(80):
        populations.append(SubsetRuns(scouting, run))
        populations[-1].add(2000)
    ratios = np.exp([population.weights.log_mean for population in populations]) / tail(3.5)
    predicted = np.mean([population.weights.relative_error**2 for population in populations])
    # The prediction is meant to err high, by up to a half.
    low, high = stats.chi2.ppf([0.001, 0.999], 79) / 79
    assert low / 1.5 < ratios.var(ddof=1) / predicted < high


def test_annealing_serves_a_rough_margin():
    rough = case("rough plane, 60 dimensions")
    result = nnrare.estimate(rough.problem, method="annealing", rtol=0.1)
    assert_near(result, rough.truth)
    assert result.status == "estimated"


def test_annealing_is_flagged_by_failures_in_a_region_that_its_shifts_miss():
    problem, run = started(lambda x: x[:, 0].abs() - 5, 2, rtol=0.2, max_evaluations=200_000)
    scouting = prepare(problem, run)[0]
    witnesses = scouting.failures
    scouting.failures, scouting.trail = witnesses.abs(), [states.abs() for states in scouting.trail]
    result = AnnealedRuns(scouting, run, None, [witnesses]).afresh()
    assert result.status == "unreliable"
    assert result.probability < 1.5 * tail(5) < 2 * tail(5) < result.interval[1]


@pytest.mark.parametrize("step", [None, 0.3, 1.0])
def test_moves_for_heavy_tails_leave_the_standard_normal_unchanged(step):
    stream, fresh = started(lambda x: x, 1)[1].stream, FreshJump(np.log([1e-6, 3e-6, 1e-5, 1e-7]), math.log(0.3), CPU)
    first = z = stream.normal(40_000, 4)
    for _ in range(8):
        z = swap(z, stream) if step is None else fresh(z, step, stream)
    assert (z != first).any(1).float().mean() > 0.9
    for values, law in [*((column, stats.norm.cdf) for column in z.T), (z.amax(1), lambda x: stats.norm.cdf(x) ** 4)]:
        assert stats.kstest(values.numpy(), law).pvalue > 1e-3


def test_copies_of_one_state_do_not_freeze_the_chains():
    geometry = Geometry.of(torch.tensor([[4.0, 0.3]]).repeat(100, 1), np.eye(1, 2), 4.0)
    assert geometry.spreads.tolist() == [0.25]
