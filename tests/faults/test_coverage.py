"""Intervals that hold the truth less often than they claim, as in OpenTURNS 1921."""

import numpy as np
import pytest
import torch
from scipy import stats

from nnrare.audits.input import audited_input
from nnrare.audits.problems import pose
from nnrare.core.run import Run
from nnrare.core.settings import Settings
from nnrare.estimators.annealing import AnnealedRuns
from nnrare.estimators.cooling import CooledRuns
from nnrare.estimators.smc import TemperedRuns
from nnrare.estimators.subset import SubsetRuns
from nnrare.sampling.populations import prepare
from tests.cases import assert_covers, plane, replicate, tail

SEEDS = 200


def assert_calibrated(results, rtol):
    assert_covers(results, tail(5))
    assert max(result.relative_half_width for result in results) <= rtol
    ratios = np.array([result.probability for result in results]) / tail(5)
    assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios))


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("auto", {}),
        ("half-space", {}),
        ("mixture", {"scout": False}),
        ("mixture:interval=bernstein", {"scout": False}),
        ("local", {"scout": False}),
        ("averaged", {"scout": False}),
        ("cross-entropy", {"scout": False}),
    ],
)
def test_intervals_cover_under_the_stopping_rule(method, settings):
    assert_calibrated(replicate(plane(5), "gaussian:1", method, SEEDS, rtol=0.2, **settings), 0.2)


@pytest.mark.parametrize("kind", [TemperedRuns, SubsetRuns, AnnealedRuns, CooledRuns])
def test_particle_intervals_cover_under_the_stopping_rule(kind):
    """Twenty seeds share each scouting run, which costs as much as the estimate and must not affect its coverage."""
    problem, results = pose(audited_input(plane(5), torch.zeros(2), "cpu", label=0), "gaussian:1"), []
    for seed in range(SEEDS):
        run = Run(problem, Settings(seed=seed, rtol=0.3, device="cpu"))
        if seed % 20 == 0:
            scouting, targets = prepare(problem, run)
        results.append(kind(scouting, run, *([targets, []] if kind is AnnealedRuns else [])).afresh())
    assert_calibrated(results, 0.3)


@pytest.mark.parametrize("method", ["crude", "bracket"])
def test_bounds_cover_an_event_that_plain_sampling_does_not_reach(method):
    assert_covers(replicate(plane(5), "gaussian:1", method, SEEDS, samples=2000, scout=False), tail(5))


def test_cross_checked_intervals_cover():
    assert_calibrated(replicate(plane(5), "gaussian:1", "auto", 60, rtol=0.2, proof=False), 0.2)
