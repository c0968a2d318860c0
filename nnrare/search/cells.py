"""Where the failures lie in up to three dimensions, by a grid in the normal space that is refined as it goes.

A cell is split into a block of smaller ones, and the margins are taken at all their corners. A cell is in doubt if a
margin could reach 0 between its corners, going by the steepest change in its block. So a thin band is found wherever
the margins rise towards it. For bands that no margin shows, all cells that matter are split, the widest first, until an
allowance is spent. The cells that are not cleared then hold the failures.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from nnrare.core import Problem, Run
from nnrare.stats.normal import log_normal_mass
from nnrare.support.arrays import Array, Indices, to_array, to_tensor

MOST_DIMENSIONS = 3
#: The grid reaches this many sigmas each way. Each split cuts a side into so many parts, down to float32's resolution.
REACH, PARTS, DEPTH = 16.0, 4, 10
# The cells that do not matter hold this share of the failures' probability in all.
_LEFT_OUT = 1e-3
# Doubts are cleared up until they hold under this many times the probability of the cells that surely fail.
_DOUBTS = 10.0
# A margin may rise within a cell by this many times its steepest change from one corner to the next.
_RISE = 1.0

_CLEARED, _IN_DOUBT, _FAILING = range(3)


class Cells(NamedTuple):
    """Cubes, each with the number of splits that made it [n], and its place [n, dim] among all those of its size."""

    depths: Indices
    places: Indices

    @property
    def bounds(self) -> tuple[Array, Array]:
        widths = (2 * REACH / PARTS**self.depths)[:, None]
        return self.places * widths - REACH, (self.places + 1) * widths - REACH

    @property
    def masses(self) -> Array:
        return np.exp(log_normal_mass(*self.bounds).sum(1))

    def take(self, rows: np.ndarray) -> "Cells":
        return Cells(self.depths[rows], self.places[rows])


class Grid(NamedTuple):
    """The cells that are not cleared or are too light to matter, and whether any of them surely fails."""

    cells: Cells
    fails: bool


def refined_grid(problem: Problem, allowance: int, log_floor: float, run: Run) -> Grid:
    """Refine the grid, as far as the budget allows.

    Args:
        problem: in the normal space.
        allowance: the evaluations for splitting cells that are not in doubt.
        log_floor: the log of a probability that is too small to matter.
    """
    cells, states = Cells(np.zeros(1, np.int64), np.zeros((1, problem.dim), np.int64)), np.full(1, _IN_DOUBT)
    masses, cost = np.ones(1), (PARTS + 1) ** problem.dim
    blocks = allowance // cost
    while True:
        found, order = masses[states == _FAILING].sum(), np.argsort(masses)
        matters = np.empty(len(order), bool)
        matters[order] = masses[order].cumsum() > max(_LEFT_OUT * found, math.exp(log_floor))
        splittable = matters & (cells.depths < DEPTH) & (states != _FAILING)
        doubtful = np.flatnonzero(splittable & (states == _IN_DOUBT))
        doubtful = doubtful[np.argsort(-masses[doubtful], kind="stable")]
        if masses[doubtful].sum() > _DOUBTS * found:
            # The heaviest first, since they show which others matter.
            chosen = doubtful[masses[doubtful] > _LEFT_OUT * masses[doubtful[0]]]
        elif blocks > 0 and splittable.any():
            chosen = np.flatnonzero(splittable & (cells.depths == cells.depths[splittable].min()))
            chosen = chosen[np.argsort(-masses[chosen], kind="stable")][:blocks]
            blocks -= len(chosen)
        else:
            break
        if not len(chosen := chosen[: run.remaining // cost]):
            break
        parts, kept = _split(cells.take(chosen)), np.ones(len(states), bool)
        kept[chosen] = False
        states = np.concatenate([states[kept], _states(problem, cells.take(chosen), run)])
        cells = Cells(*map(np.concatenate, zip(cells.take(kept), parts, strict=True)))
        masses = np.concatenate([masses[kept], parts.masses])
        run.report("refining a grid", len(states))
    return Grid(cells.take((states != _CLEARED) | ~matters), bool((states == _FAILING).any()))


def _lattice(side: int, dim: int) -> Indices:
    return np.array(list(itertools.product(range(side), repeat=dim)))


def _split(cells: Cells) -> Cells:
    dim = cells.places.shape[1]
    places = PARTS * cells.places[:, None] + _lattice(PARTS, dim)
    return Cells(np.repeat(cells.depths + 1, PARTS**dim), places.reshape(-1, dim))


def _states(problem: Problem, cells: Cells, run: Run) -> Indices:
    """Of the parts of these cells, in the order of `_split`."""
    dim, (low, high), states = problem.dim, cells.bounds, []
    corners = low[:, None] + (high - low)[:, None] * _lattice(PARTS + 1, dim) / PARTS
    for blocks in np.array_split(corners, math.ceil(corners[..., 0].size / max(run.batch_size, corners.shape[1]))):
        margins = to_array(run.margins(problem, to_tensor(blocks.reshape(-1, dim), run.device)))
        margins = margins.reshape(len(blocks), *[PARTS + 1] * dim, margins.shape[1])
        axes = tuple(range(1, dim + 1))
        steepest = np.max([np.abs(np.diff(margins, axis=axis)).max(axes, keepdims=True) for axis in axes], 0)
        highest, lowest = (margins + _RISE * steepest).max(-1), margins.max(-1)
        for axis in axes:
            ends = np.arange(PARTS), np.arange(1, PARTS + 1)
            highest = np.maximum(*(highest.take(end, axis) for end in ends))
            lowest = np.minimum(*(lowest.take(end, axis) for end in ends))
        states.append(np.where(lowest >= 0, _FAILING, np.where(highest >= 0, _IN_DOUBT, _CLEARED)).ravel())
    return np.concatenate(states)
