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
from torch import Tensor

from nnrare.core.problem import Problem
from nnrare.core.result import Estimate
from nnrare.core.run import GRADIENT_COST, Run
from nnrare.estimators.base import Family, require_gradients
from nnrare.sampling.levels import Scouting
from nnrare.sampling.particles import Particles, resample
from nnrare.sampling.populations import Outcome, Populations
from nnrare.stats.normal import normal_height
from nnrare.stats.weights import log_sum
from nnrare.support.arrays import Array, to_array, to_indices, to_tensor

# The pull rises by this much at each step, and each step has one move of this many leaps.
_PULL_STEP = 0.25
_LEAPS = 3
# Moves at the full pull, over which the share of failures is averaged.
_FINAL_MOVES = 6
_TARGET_ACCEPTANCE = 0.7
# With leaps this short, in radians, the particles keep their ancestors' places, and the lines err together.
_SMALLEST_ANGLE = 0.03
# One particle's relative variance is at least about this many times the distance to failure.
_VARIANCE_PER_SIGMA = 0.6
# Beyond the boundary the rank levels off within this many sigmas, since deeper failures count no more.
_CEILING = 0.5


@dataclass(frozen=True, kw_only=True)
class SequentialMonteCarlo:
    """Tempering with gradient moves. `samples` is the number of particles."""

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


class TemperedRuns(Populations):
    name = SequentialMonteCarlo.name
    family = Family.TEMPERING
    copies = 8

    def __init__(self, scouting: Scouting, run: Run) -> None:
        super().__init__(scouting, run)
        self._ranks = scouting.ranks()
        distance = max(normal_height(min(scouting.log_probability, -1e-3)), 0)
        self._pulls = np.linspace(0, distance, math.ceil(distance / _PULL_STEP) + 1)
        self._angle = 0.4

    @property
    def variance_guess(self) -> float:
        return _VARIANCE_PER_SIGMA * max(self._pulls[-1], 2)

    @property
    def particle_cost(self) -> int:
        return GRADIENT_COST * (1 + _LEAPS * (len(self._pulls) - 1 + _FINAL_MOVES))

    def _simulate(self, size: int) -> Outcome | None:
        run, full = self.run, self._pulls[-1]
        state = self._evaluate(run.stream.normal(size, self.scouting.landscape.problem.dim))
        lines, log_each = np.arange(size), -math.log(size * (_FINAL_MOVES + 1))
        for pull, rise in zip(self._pulls[1:], np.diff(self._pulls), strict=True):
            if run.out_of_time:
                return None
            rows = resample(rise * state.ranks, size, run)
            log_each += log_sum(rise * state.ranks) - math.log(size)
            state, lines = self._move(state.rows(rows), pull), lines[rows]

        # Undo the pull on the states that fail. One of them, by a weighted draw, stands for each particle.
        log_weights, best, best_keys = np.full(size, -math.inf), state, np.full(size, -math.inf)
        for turn in range(_FINAL_MOVES + 1):
            state = self._move(state, full) if turn else state
            log_values = np.where(state.heights >= 0, log_each - full * state.ranks, -math.inf)
            log_weights, keys = np.logaddexp(log_weights, log_values), log_values + run.stream.numpy.gumbel(size=size)
            best, best_keys = _choose(keys > best_keys, state, best), np.maximum(keys, best_keys)
        return Outcome(Particles(best.z, best.heights, lines), log_weights)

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
