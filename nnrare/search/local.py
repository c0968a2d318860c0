"""Gradient search for the smallest change that makes each branch fail. It proves nothing about nearer ones.

Each step turns the point towards the gradient and sets its length by Newton's rule. The turns shrink, so the point
settles on a kink of a piecewise-linear boundary instead of hopping between its faces.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from nnrare.core import GRADIENT_COST, Problem, Run, work
from nnrare.networks.dense import DenseNetwork
from nnrare.support.arrays import Array, Indices, to_array, to_indices, to_tensor

_STEPS = 24
# A dense network's points only start the exact search off, and each step costs more in overhead than in arithmetic.
_DENSE_STEPS = 12
_HALVINGS = 12
# The turn of the first and the last step, and how far past the boundary each aims, so as to land on its failing side.
_FIRST_STEP = (1.0, 0.03)
_LAST_STEP = (0.05, 0.001)
# As many branches are followed as this many multiply-adds buy, the most promising first.
_WORK = 2e10
_MOST_BRANCHES = 24


@dataclass(frozen=True)
class LimitState:
    """Margins as NumPy functions of points [k, dim]; `gradients` also takes the branch [k] to differentiate in each."""

    dim: int
    margins: Callable[[Array], Array]
    gradients: Callable[[Array, Indices], tuple[Array, Array]]
    most_branches: int = _MOST_BRANCHES
    stopped: Callable[[], bool] = lambda: False
    steps: int = _STEPS

    @classmethod
    def of_network(cls, network: DenseNetwork, spend: Callable[[int], None]) -> "LimitState":
        def margins(points: Array) -> Array:
            spend(len(points))
            return network(points)

        def gradients(points: Array, branches: Indices) -> tuple[Array, Array]:
            spend(GRADIENT_COST * len(points))
            masks = []
            for weight, bias in zip(network.weights[:-1], network.biases[:-1], strict=True):
                points = np.maximum(points @ weight.T + bias, 0)
                masks.append(points > 0)
            gradient = network.weights[-1][branches]
            for weight, mask in zip(network.weights[-2::-1], reversed(masks), strict=True):
                gradient = (gradient * mask) @ weight
            return points @ network.weights[-1].T + network.biases[-1], gradient

        return cls(network.inputs, margins, gradients, steps=_DENSE_STEPS)

    @classmethod
    def of_problem(cls, problem: Problem, run: Run) -> "LimitState":
        def margins(points: Array) -> Array:
            return to_array(run.margins(problem, to_tensor(points, run.device)))

        def gradients(points: Array, branches: Indices) -> tuple[Array, Array]:
            chosen = to_indices(branches, run.device)
            values, slopes = run.gradients(problem, to_tensor(points, run.device), lambda _, rows: chosen[rows])
            return to_array(values), to_array(slopes)

        most = int(np.clip(_WORK / (GRADIENT_COST * _STEPS * work(problem)), 1, _MOST_BRANCHES))
        return cls(problem.dim, margins, gradients, most, lambda: run.exhausted)


@cache
def schedule(steps: int) -> list[tuple[float, float]]:
    """Each step's turn and overshoot."""
    return list(map(tuple, np.geomspace(_FIRST_STEP, _LAST_STEP, steps).tolist()))


def local_points(
    limit_state: LimitState,
    *,
    low: Array | float = -math.inf,
    high: Array | float = math.inf,
    first_step: float = math.inf,
    starts: Array | None = None,
) -> Array:
    """Failing points [k, dim] within [low, high], nearest first: at most one for each branch, or each start."""
    clean = limit_state.margins(np.zeros((1, limit_state.dim)))[0]
    if clean.max() >= 0:
        return np.zeros((1, limit_state.dim))
    branches = np.argsort(-clean, kind="stable")[: limit_state.most_branches]
    points = np.zeros((len(branches), limit_state.dim))
    if starts is not None:
        points, branches = starts, limit_state.margins(starts).argmax(1)
    rows, best = np.arange(len(branches)), np.zeros_like(points)
    best_sizes, is_confined = np.full(len(branches), math.inf), np.isfinite(low).any() or np.isfinite(high).any()
    for turn, overshoot in schedule(limit_state.steps):
        if limit_state.stopped():
            break
        margins, gradients = limit_state.gradients(points, branches)
        margins, sizes = margins[rows, branches], _lengths(points)
        better = (margins >= 0) & (sizes < best_sizes)
        best, best_sizes = np.where(better[:, None], points, best), np.where(better, sizes, best_sizes)

        if is_confined:
            gradients[np.where(gradients > 0, points >= high, points <= low)] = 0
        slopes = _lengths(gradients)
        wanted = (sizes - np.divide(margins, slopes, out=-np.sign(margins) * sizes, where=slopes > 1e-30)) * (
            1 + overshoot
        )
        lengths = np.where(sizes > 0, wanted.clip(sizes / 2, 2 * sizes), np.minimum(wanted, first_step))
        directions = _unit(points, sizes) + turn * _unit(gradients, slopes)
        points = lengths[:, None] * _unit(directions, _lengths(directions))
        points = points.clip(low, high) if is_confined else points
    found = np.isfinite(best_sizes)
    return pull_in(limit_state, best[found], branches[found])


def pull_in(limit_state: LimitState, points: Array, branches: Indices | None = None) -> Array:
    """Move failing points straight towards the origin as far as they keep failing, and sort them by size."""
    inner, outer = np.zeros(len(points)), np.ones(len(points))
    for _ in range(_HALVINGS):
        if not len(points) or limit_state.stopped():
            break
        middle = (inner + outer) / 2
        margins = limit_state.margins(middle[:, None] * points)
        fails = (margins.max(1) if branches is None else margins[np.arange(len(points)), branches]) >= 0
        inner, outer = np.where(fails, inner, middle), np.where(fails, middle, outer)
    points = outer[:, None] * points
    return points[np.argsort(_lengths(points))]


def _unit(vectors: Array, lengths: Array) -> Array:
    return vectors / np.maximum(lengths, 1e-150)[:, None]


def _lengths(vectors: Array) -> Array:
    return np.sqrt(np.vecdot(vectors, vectors))
