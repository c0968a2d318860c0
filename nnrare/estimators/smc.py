"""Sequential Monte Carlo with Hamiltonian moves (Del Moral, Doucet and Jasra, "Sequential Monte Carlo samplers").

Particles follow the noise's law times exp(pull * rank), as the pull rises from 0 until they sit at the failure
boundary; reweighting along the way measures the normalising constant. The rank is the margin made standard normal by
a scouting run's levels. Pulling on the raw margin fails where it saturates: the law then splits in two, and the
particles stay in the wrong half. Pulling on the rank moves it smoothly, by one sigma for each unit of pull.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import logsumexp
from torch import Tensor

from nnrare.arrays import Array, to_array, to_indices, to_tensor
from nnrare.estimators.base import Family, require_gradients
from nnrare.estimators.particles import Particles, resample
from nnrare.estimators.replicates import FAILURES_EACH, Replicates
from nnrare.estimators.scouting import Scouting
from nnrare.problems.base import Problem
from nnrare.result import Estimate
from nnrare.run import GRADIENT_COST, Run
from nnrare.stats.normal import normal_height

# The pull rises by this much at each step, and each step has one move of this many leaps.
_PULL_STEP = 0.25
_LEAPS = 3
# Moves at the full pull, over which the share of failures is averaged.
_FINAL_MOVES = 6
_TARGET_ACCEPTANCE = 0.7
# With leaps this short, in radians, the particles keep their ancestors' places, and the replicates err together.
_SMALLEST_ANGLE = 0.03
# One particle's relative variance is at least about this many times the distance to failure.
_VARIANCE_PER_SIGMA = 0.6
# Beyond the boundary the rank levels off within this many sigmas, since deeper failures count no more.
_CEILING = 0.5


@dataclass(frozen=True, kw_only=True)
class SequentialMonteCarlo:
    """Tempering with gradient moves. `samples` is the number of particles, over all replicates."""

    name: ClassVar[str] = "smc"

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        require_gradients(self.name, problem)
        return TemperedRuns.alone(problem, run)


@dataclass(frozen=True)
class _State:
    z: Tensor
    heights: Array
    ranks: Array
    gradients: Tensor

    def rows(self, rows: np.ndarray) -> "_State":
        on_device = to_indices(rows, self.z.device)
        z, gradients = self.z.index_select(0, on_device), self.gradients.index_select(0, on_device)
        return _State(z, self.heights[rows], self.ranks[rows], gradients)


class TemperedRuns(Replicates):
    name = SequentialMonteCarlo.name
    family = Family.TEMPERING
    sizes = (24, 4096)

    def __init__(self, scouting: Scouting, run: Run, size: int) -> None:
        super().__init__(scouting, run, size)
        self._ranks = scouting.ranks()
        self._pulls = _pulls(scouting)
        self._angle = 0.4

    @staticmethod
    def variance_guess(scouting: Scouting) -> float:
        return _VARIANCE_PER_SIGMA * max(_pulls(scouting)[-1], 2)

    @staticmethod
    def particle_cost(scouting: Scouting) -> int:
        return GRADIENT_COST * (1 + _LEAPS * (len(_pulls(scouting)) - 1 + _FINAL_MOVES))

    def _simulate(self, groups: int) -> tuple[Array, Tensor] | None:
        run, dim = self.run, self.scouting.landscape.problem.dim
        state, log_constants = self._evaluate(run.stream.normal(groups * self.size, dim)), np.zeros(groups)
        for pull, rise in zip(self._pulls[1:], np.diff(self._pulls), strict=True):
            if run.out_of_time:
                return None
            rows, log_means = resample(rise * state.ranks.reshape(groups, -1), run)
            log_constants += log_means
            state = self._move(state.rows(rows), pull)

        # Undo the pull on the particles that fail. Those also stand as a sample of failures, after a weighted draw.
        log_shares, best = np.full(groups, -math.inf), state
        best_keys = np.full(groups * self.size, -math.inf)
        for turn in range(_FINAL_MOVES + 1):
            state = self._move(state, self._pulls[-1]) if turn else state
            log_weights = np.where(state.heights >= 0, -self._pulls[-1] * state.ranks, -math.inf)
            log_shares = np.logaddexp(log_shares, logsumexp(log_weights.reshape(groups, -1), 1))
            keys = log_weights + run.stream.numpy.gumbel(size=len(log_weights))
            best, best_keys = _choose(keys > best_keys, state, best), np.maximum(keys, best_keys)
        failures = Particles(best.z.view(groups, self.size, dim), best.heights.reshape(groups, -1))
        log_estimates = log_constants + log_shares - math.log(self.size * (_FINAL_MOVES + 1))
        return log_estimates, failures.seeds(min(best.heights.max(), 0), FAILURES_EACH, run).z

    @property
    def is_stuck(self) -> bool:
        return self._angle < _SMALLEST_ANGLE

    def _evaluate(self, z: Tensor) -> _State:
        on_device, gradients = self.scouting.landscape.slopes(z, self.run)
        heights = to_array(on_device)
        ranks, slopes = self._ranks(heights)
        beyond = np.tanh(np.maximum(ranks - self._ranks.boundary, 0) / _CEILING)
        ranks, slopes = np.minimum(ranks, self._ranks.boundary) + _CEILING * beyond, slopes * (1 - beyond**2)
        return _State(z, heights, ranks, gradients.mul_(to_tensor(slopes[:, None], z.device)).nan_to_num_(0, 0, 0))

    def _move(self, state: _State, pull: float) -> _State:
        """One Hamiltonian move. The normal part of the motion is an exact rotation, so only the pull causes error."""
        stream = self.run.stream
        angle = self._angle * stream.numpy.uniform(0.7, 1.3)
        cos, sin, kick = math.cos(angle), math.sin(angle), pull * math.tan(angle / 2)
        momentum, moved = stream.normal(*state.z.shape), state
        energy = _energy(state, momentum, pull)
        for _ in range(_LEAPS):
            momentum.add_(moved.gradients, alpha=kick)
            z = (moved.z * cos).add_(momentum, alpha=sin)
            momentum.mul_(cos).sub_(moved.z, alpha=sin)
            moved = self._evaluate(z)
            momentum.add_(moved.gradients, alpha=kick)
        accepted = stream.log_uniform(len(energy)) < energy - _energy(moved, momentum, pull)
        self._angle = min(self._angle * math.exp(accepted.mean() - _TARGET_ACCEPTANCE), math.pi / 2 / _LEAPS)
        return _choose(accepted, moved, state)


def _energy(state: _State, momentum: Tensor, pull: float) -> Array:
    return to_array(state.z.square().sum(1) + momentum.square().sum(1)) / 2 - pull * state.ranks


def _choose(mask: np.ndarray, chosen: _State, other: _State) -> _State:
    rows = to_indices(np.flatnonzero(mask), chosen.z.device)
    return _State(
        other.z.index_copy(0, rows, chosen.z.index_select(0, rows)),
        np.where(mask, chosen.heights, other.heights),
        np.where(mask, chosen.ranks, other.ranks),
        other.gradients.index_copy(0, rows, chosen.gradients.index_select(0, rows)),
    )


def _pulls(scouting: Scouting) -> Array:
    distance = max(normal_height(min(scouting.log_probability, -1e-3)), 0)
    return np.linspace(0, distance, math.ceil(distance / _PULL_STEP) + 1)
