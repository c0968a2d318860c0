"""The standard normal, confined to some cells of a grid. All its weights are equal."""

import math

import numpy as np
from scipy.special import ndtr, ndtri
from torch import Tensor

from nnrare.core import Problem
from nnrare.search.cells import PARTS, REACH, Cells
from nnrare.support.arrays import Array, Indices, to_array, to_tensor
from nnrare.support.stream import Stream


class CellProposal:
    """`log_mass` is that of the cells, and the log weight in them."""

    def __init__(self, problem: Problem, cells: Cells) -> None:
        self.problem, self._sums = problem, cells.masses.cumsum()
        self.log_mass = math.log(self._sums[-1])
        low, high = cells.bounds
        # No cell has points on both sides of 0.
        self._signs, self._tails = np.sign(low + high), ndtr(-np.abs([low, high]))
        self._keys = {
            depth: np.sort(_keys(cells.places[cells.depths == depth], depth)) for depth in set(cells.depths.tolist())
        }

    def draw(self, count: int, stream: Stream) -> Tensor:
        chosen = self._sums.searchsorted(stream.numpy.random(count) * self._sums[-1])
        one, other = self._tails[:, chosen]
        return to_tensor(
            -self._signs[chosen] * ndtri(one + (other - one) * stream.numpy.random(one.shape)), stream.device
        )

    def log_weights(self, x: Tensor) -> Array:
        # What lies beyond the grid is too rare to count, and goes with the cells at its edge.
        shares, inside = ((to_array(x) + REACH) / (2 * REACH)).clip(0, 1 - 1e-12), np.zeros(len(x), bool)
        for depth, keys in self._keys.items():
            own = _keys((shares * PARTS**depth).astype(np.int64), depth)
            inside |= keys.take(keys.searchsorted(own), mode="clip") == own
        return np.where(inside, self.log_mass, math.inf)


def _keys(places: Indices, depth: int) -> Indices:
    return places @ (PARTS**depth) ** np.arange(places.shape[1])
