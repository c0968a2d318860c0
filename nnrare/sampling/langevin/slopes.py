"""A normal model of a height, from which a run's path is planned. A wrong one costs variance, and adds no bias."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from nnrare.support.arrays import Array

# A height's variance is at most about 1, since its gradient has that length.
_VARIANCES = (0.02, 1.5)
# A path ends with the mean height this many of its deviations short of 0. Weights do the rest more cheaply than steps.
_SHORT = 0.6
# A refit goes this share of the way, since a few chains may have sat in an unusual mode.
_TRUST = 0.6


class Slope(NamedTuple):
    """The height's mean under plain noise lies `depth` below 0."""

    depth: float
    variance: float

    @classmethod
    def of(cls, depth: float, variance: float) -> "Slope":
        return cls(depth, float(np.clip(variance, *_VARIANCES)))

    @property
    def distance(self) -> float:
        return self.depth / math.sqrt(self.variance)

    @property
    def log_probability(self) -> float:
        return float(log_ndtr(-self.distance))

    def top(self, stiffness: float) -> float:
        """The level of a spring that holds the height at the boundary."""
        force = self.depth / self.variance - _SHORT * math.sqrt(stiffness + 1 / self.variance)
        return max(force, 0) / stiffness

    def refitted(self, stiffness: float, heights: Array, settled: float = 1.0) -> "Slope":
        """Given heights that were seen under that spring, of which a fair share should have been above 0.

        Args:
            settled: the share of a shortfall to believe. Hurried chains lag, and a harder pull only slows them more.
        """
        offset = float(np.quantile(heights, ndtr(_SHORT)))
        offset = max(offset, settled * offset)
        force = self.depth / self.variance - _TRUST * offset * (stiffness + 1 / self.variance)
        return Slope.of(self.depth, self.depth / force) if min(self.depth, force) > 0 else self


def progress(time: Array) -> Array:
    """The share of the way that is covered in this share of the time. Near the top steps are shorter, so it slows."""
    return (np.sqrt(1 + 8 * time) - 1) / 2
