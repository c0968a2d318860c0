"""Intervals that hold the truth less often than they claim, as in OpenTURNS 1921."""

import numpy as np
import pytest
import torch
from scipy import stats

from nnrare.audits.input import audited_input
from nnrare.audits.problems import pose
from nnrare.core.run import Run
from nnrare.core.settings import Settings
from nnrare.estimators.annealing import Annealing, AnnealingSampler
from nnrare.estimators.cooling import Cooling, CoolingSampler
from nnrare.estimators.smc import SequentialMonteCarlo, SmcSampler
from nnrare.estimators.subset import Subset, SubsetSampler
from nnrare.sampling.levels import searched_pilot
from nnrare.sampling.populations import Populations
from tests.cases import assert_covers, plane, replicate, tail

SEEDS = 150


def assert_calibrated(results, rtol, height=5):
    assert_covers(results, tail(height))
    assert max(result.relative_half_width for result in results) <= rtol
    ratios = np.array([result.probability for result in results]) / tail(height)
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
    assert_calibrated(replicate(plane(5), "gaussian:1", method, SEEDS, rtol=0.3, **settings), 0.3)


SAMPLERS = {
    "smc": lambda *given: SmcSampler(SequentialMonteCarlo(), *given),
    "subset": lambda *given: SubsetSampler(Subset(), *given),
    "annealing": lambda *given: AnnealingSampler(Annealing(), *given, None),
    "cooling": lambda *given: CoolingSampler(Cooling(), *given),
}


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.slow
def test_particle_intervals_cover_under_the_stopping_rule(name):
    """Twenty seeds share each pilot run, which costs as much as the estimate and must not affect its coverage."""
    problem, results = pose(audited_input(plane(3.5), torch.zeros(2), "cpu", label=0), "gaussian:1"), []
    for seed in range(100):
        run = Run(problem, Settings(seed=seed, rtol=0.3, device="cpu"))
        if seed % 20 == 0:
            pilot = searched_pilot(problem, run)
        results.append(Populations(name, SAMPLERS[name](pilot, run)).afresh())
    assert_calibrated(results, 0.3, 3.5)


@pytest.mark.parametrize("method", ["crude", "bracket"])
@pytest.mark.slow
def test_bounds_cover_an_event_that_plain_sampling_does_not_reach(method):
    assert_covers(replicate(plane(5), "gaussian:1", method, SEEDS, samples=2000, scout=False), tail(5))


def test_cross_checked_intervals_cover():
    assert_calibrated(replicate(plane(5), "gaussian:1", "auto", 60, rtol=0.2, proof=False), 0.2)
