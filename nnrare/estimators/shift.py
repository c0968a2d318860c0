"""Importance sampling at points that gradient search finds, one or more for each rival. Any differentiable model."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nnrare.core import Estimate, Problem, Run
from nnrare.estimators.base import require_between, require_gradients
from nnrare.sampling.importance import importance_sample
from nnrare.sampling.proposals.tilt_mixture import TiltMixture, by_mass
from nnrare.search.averaged import DRAWS, DesignPoints, design_points_near, find_design_points
from nnrare.search.inflated import inflated_failures
from nnrare.search.local import LimitState, local_points
from nnrare.support.arrays import Array, to_tensor

# This part of the samples is spread equally over the points, since a point's distance only hints at its mass.
_EVENNESS = 0.2
# The first step of the local search, in sigmas.
_FIRST_STEP = 4.0


@dataclass(frozen=True, kw_only=True)
class LocalShift:
    """Shift the noise to the nearest failure of each rival.

    Attributes:
        restarts: further points, from searches that start at failures under inflated noise.
    """

    name: ClassVar[str] = "local"
    restarts: int = 0

    def __post_init__(self) -> None:
        require_between("restarts", self.restarts, 0)

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        require_gradients(self.name, problem)
        view = problem.in_normal_space
        with run.share(0.3):
            limit_state = LimitState.of_problem(view, run)
            points = local_points(limit_state, first_step=_FIRST_STEP)
            if self.restarts and len(starts := _starts(view, self.restarts, run)):
                points = np.concatenate([points, local_points(limit_state, starts=starts)])
        return importance_sample(self.name, problem, _mixture(view, points, np.linalg.norm(points, axis=1)), run)


@dataclass(frozen=True, kw_only=True)
class AveragedShift:
    """Tilt the noise until each rival's margin is 0 on average.

    Attributes:
        draws: how many draws of the noise each step of the search averages over.
        restarts: further points, from searches that start at failures under inflated noise.
    """

    name: ClassVar[str] = "averaged"
    draws: int = DRAWS
    restarts: int = 0

    def __post_init__(self) -> None:
        require_between("draws", self.draws, 1)
        require_between("restarts", self.restarts, 0)

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        require_gradients(self.name, problem)
        with run.share(0.3):
            design_points = find_design_points(problem, run, draws=self.draws)
            if self.restarts and len(starts := _starts(problem.in_normal_space, self.restarts, run)):
                design_points = design_points.join(
                    design_points_near(problem, run, to_tensor(starts, run.device), draws=self.draws)
                )
        return importance_sample(self.name, problem, at_design_points(design_points), run)


def _starts(view: Problem, count: int, run: Run) -> Array:
    """Failures under inflated noise, chosen at random, since the nearest all lie in one region."""
    return run.stream.numpy.permutation(inflated_failures(view, run))[:count]


def at_design_points(design_points: DesignPoints) -> TiltMixture:
    kept = design_points.significant()
    return _mixture(design_points.problem, design_points.tilts[kept], design_points.distances[kept])


def _mixture(view: Problem, tilts: Array, distances: Array) -> TiltMixture:
    if not len(tilts):
        return TiltMixture(view, np.zeros((1, view.dim)), np.ones(1))
    return TiltMixture(view, tilts, by_mass(distances, _EVENNESS))
