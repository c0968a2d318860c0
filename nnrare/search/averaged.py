"""Gradient search for where each branch fails once the noise is averaged in.

Noise in many dimensions switches many neurons, so the failure nearest the clean input is often not where noisy
inputs fail. The noise-averaged point is the least exponential tilt of the law under which a branch's mean margin is
0. Such a tilt is parallel to the mean gradient under it, which gives a fixed-point iteration: follow the running mean
gradient for the direction, and take guarded Newton steps for the length. For Gaussian noise a tilt is a shift.
"""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from nnrare.core import GRADIENT_COST, Problem, Run
from nnrare.laws import Tiltable
from nnrare.support.arrays import Array, Indices, to_array, to_indices

#: How many draws of the noise each step averages over.
DRAWS = 32

_ITERATIONS = 16
# The most that a search follows at once. It keeps the branches with the best margins for their spread.
_MOST_BRANCHES = 24
_PROBE_SIZE = 64
# The first step, in sigmas, is short, since a saturated model's first gradient points far too far.
_FIRST_STEP = 2.0
_LONGEST = 1e3
#: A point is dropped once it is clear that its probability is below the best one's times exp(-NEGLIGIBLE / 2).
NEGLIGIBLE = 30.0
# Moves take short steps towards points within this much of the least squared distance.
_LEADING = 10.0


@dataclass(frozen=True)
class DesignPoints:
    """Tilts [k, dim] of `problem.law`, each with its branch, distance in sigmas, and whether it got to failure."""

    problem: Problem
    tilts: Array
    branches: Indices
    distances: Array
    reached: np.ndarray

    def significant(self, within: float = NEGLIGIBLE) -> np.ndarray:
        """Which points reached failure, at a squared distance within this much of the least."""
        return self.reached & (self.distances**2 <= self.distances[self.reached].min(initial=_LONGEST) ** 2 + within)

    def shifts(self, which: np.ndarray) -> Array:
        """Roughly where these points lie in the normal space."""
        law, tilts = tiltable_law(self.problem), self.tilts[which]
        return self.distances[which, None] * _unit(tilts * law.tilted_moments(tilts)[1] / law.spread, np.ones(1))

    def directions(self, among: np.ndarray | bool = True) -> Array:
        """An orthonormal basis [k, dim] for the directions of the points that matter, `among` some of the normals."""
        directions = self.shifts(self.significant(_LEADING)) * among
        if not directions.any():
            return np.empty((0, self.problem.dim))
        _, values, basis = np.linalg.svd(directions, full_matrices=False)
        return basis[values > 0.05 * values[0]]

    def branch_distances(self, guesses: Array) -> Array:
        """Each branch's distance: the search's where it has one, or else the guess, but no nearer than it looked."""
        distances = guesses.copy()
        np.maximum.at(distances, self.branches[~self.reached], self.distances[~self.reached])
        distances[self.branches[self.reached]] = math.inf
        np.minimum.at(distances, self.branches[self.reached], self.distances[self.reached])
        return distances

    def join(self, other: "DesignPoints") -> "DesignPoints":
        parts = ("tilts", "branches", "distances", "reached")
        return DesignPoints(
            self.problem, *(np.concatenate([getattr(self, part), getattr(other, part)]) for part in parts)
        )


def tiltable_law(problem: Problem) -> Tiltable:
    assert problem.law.tiltable is not None, "use Problem.for_tilting"
    return problem.law.tiltable


def find_design_points(problem: Problem, run: Run, *, draws: int = DRAWS) -> DesignPoints:
    """Search from the clean input, once for each branch."""
    view = problem.for_tilting
    margins = to_array(
        run.margins(view, view.law.draw(run.stream, min(_PROBE_SIZE, run.remaining // 20 + 2), view.dim))
    )
    promise = margins.mean(0) / (margins.std(0) + 1e-30)
    affordable = run.remaining // (GRADIENT_COST * draws * _ITERATIONS)
    branches = np.argsort(-promise, kind="stable")[: int(np.clip(affordable, 1, _MOST_BRANCHES))]
    return _search(view, run, branches, np.zeros((len(branches), view.dim)), np.zeros(len(branches)), draws)


def design_points_near(problem: Problem, run: Run, failures: Tensor, *, draws: int = DRAWS) -> DesignPoints:
    """Search from each of these failures [k, dim] in the normal space, starting along its own gradient."""
    view = problem.for_tilting
    law = tiltable_law(view)
    x = law.from_normal(failures)
    margins, gradients = run.gradients(view, x, lambda margins, _: margins.argmax(1))
    mean, variance = law.tilted_moments(np.zeros(view.dim))
    directions = _unit(to_array(gradients), variance)
    lengths = np.clip(((to_array(x) - mean) * directions).sum(1), 1, _LONGEST)
    return _search(view, run, margins.argmax(1).cpu().numpy(), directions, lengths, draws)


def _search(view: Problem, run: Run, branches: Indices, directions: Array, lengths: Array, draws: int) -> DesignPoints:
    law = tiltable_law(view)
    plain_variance = law.tilted_moments(np.zeros(view.dim))[1]
    reach, last_sign = np.full(len(branches), _FIRST_STEP), np.zeros(len(branches))
    reached, rounds = np.zeros(len(branches), bool), np.zeros(len(branches))
    active = np.arange(len(branches))
    for iteration in range(2 * _ITERATIONS):
        if not len(active) or run.remaining < GRADIENT_COST * draws * len(active):
            break
        tilts = law.allowed(lengths[active, None] * directions[active])
        variance = law.tilted_moments(tilts)[1]
        margin, spread, gradient = _measure(view, run, tilts, branches[active], draws)
        # The running mean lengthens once a point is near, to average the gradient's noise away.
        rounds[active] += reached[active]
        blend = np.maximum(1 / (2 + rounds[active, None]), 0.15)
        direction = _unit((1 - blend) * directions[active] + blend * _unit(gradient, plain_variance), plain_variance)
        slope = np.maximum((gradient * variance * direction).sum(1), 1e-300)
        with np.errstate(over="ignore"):
            step = -margin / slope
        sign = np.sign(step)
        reach[active] *= np.where(sign * last_sign[active] < 0, 0.6, np.where(np.abs(step) > reach[active], 1.3, 1))
        reached[active] |= (margin + 0.5 * spread >= 0) | (np.abs(step) < 0.3)
        moved = direction.any(1) * np.clip(step, -reach[active], reach[active])
        lengths[active] = np.clip(lengths[active] + moved, 0, _LONGEST)
        directions[active], last_sign[active] = direction, sign

        best = lengths[reached].min(initial=_LONGEST)
        hopeless = lengths[active] ** 2 > (1.3 * best) ** 2 + NEGLIGIBLE
        settled = (rounds[active] >= _ITERATIONS // 2) | (~direction.any(1) & (iteration >= 2))
        active = active[~settled & ~(hopeless & (iteration >= 3))]
        run.report("searching", iteration + 1)
    tilts = law.allowed(lengths[:, None] * directions)
    return DesignPoints(view, tilts, branches, np.sqrt(2 * law.rate(tilts)), reached)


def _measure(view: Problem, run: Run, tilts: Array, branches: Indices, draws: int) -> tuple[Array, Array, Array]:
    """Each point's mean margin [k], that margin's spread [k], and its mean gradient [k, dim]."""
    which = np.repeat(np.arange(len(tilts)), draws)
    x = tiltable_law(view).tilted(tilts, run.stream)(to_indices(which, run.device))
    chosen = to_indices(branches[which], run.device)
    margins, gradients = run.gradients(view, x, lambda _, rows: chosen[rows])
    own = to_array(margins.gather(1, chosen[:, None])).reshape(-1, draws)
    return np.median(own, 1), own.std(1), to_array(gradients.view(-1, draws, view.dim).mean(1))


def _unit(vectors: Array, variance: Array) -> Array:
    """Scale tilts so that a length of 1 moves the law by one sigma."""
    return vectors / np.maximum(np.sqrt((vectors**2 * variance).sum(1, keepdims=True)), 1e-150)
