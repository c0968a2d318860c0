"""Heights as standard normal ranks, so that a margin of any shape reads as a distance in sigmas."""

import numpy as np
from scipy.special import ndtri, ndtri_exp

from nnrare.support.arrays import Array

_PLAIN_SHARES = np.array([0.02, 0.2, 0.5])
# Knots are this many sigmas apart at least. Closer ones give noisy slopes, which stall Hamiltonian moves.
_CLOSEST = 0.9


class Ranks:
    """A rising, piecewise-linear map through the quantiles of plain heights and of levels with known probabilities.

    Attributes:
        boundary: the rank of the last level.
    """

    def __init__(self, plain: Array, levels: Array, log_probabilities: Array) -> None:
        heights = np.concatenate([np.quantile(plain, _PLAIN_SHARES), levels])
        ranks = np.concatenate([ndtri(_PLAIN_SHARES), -ndtri_exp(np.minimum(log_probabilities, -1e-3))])
        kept = [len(heights) - 1]
        for knot in reversed(range(len(heights) - 1)):
            if heights[knot] < heights[kept[0]] and ranks[knot] < ranks[kept[0]] - _CLOSEST:
                kept.insert(0, knot)
        self._heights, self._ranks = heights[kept], ranks[kept]
        self._slopes = np.diff(self._ranks) / np.diff(self._heights) if len(kept) > 1 else np.zeros(1)
        self.boundary = float(ranks[-1])

    def __call__(self, heights: Array) -> tuple[Array, Array]:
        """The ranks, and their derivatives."""
        piece = np.clip(self._heights.searchsorted(heights) - 1, 0, len(self._slopes) - 1)
        return self._ranks[piece] + self._slopes[piece] * (heights - self._heights[piece]), self._slopes[piece]
