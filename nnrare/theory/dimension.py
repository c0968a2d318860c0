"""What exponential tilting costs on a Gaussian box: Bai, Dieker and Lam, "Curse of dimensionality in rare-event
simulation".

The vector is N(mean, covariance / rarity), the event is that it is at least `corner` in every element, and the
sampler moves the mean to the corner. One weight's second moment over the squared probability says how many samples
are needed. It grows like rarity^(dim / 2): slowly in the rarity, and ruinously in the dimension.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from nnrare.laws.base import positive
from nnrare.stats.separation import Separation
from nnrare.stats.weights import Weights
from nnrare.support.arrays import Array
from nnrare.support.errors import InputError, NotApplicable
from nnrare.theory.exact import log_box

# Where no quadrature applies, a box's probability comes from this many minimax-tilted draws, in batches of this size.
_SAMPLES = 100_000
_BATCH = 5000


@dataclass(frozen=True)
class LogValue:
    """A natural logarithm and its standard error, which is 0 for a closed form or a quadrature."""

    log: float
    error: float = 0.0


class TiltedBox:
    """The paper's setting. `covariance` must be positive definite."""

    def __init__(self, corner: Any, covariance: Any, *, mean: Any = 0.0, rarity: float = 1.0) -> None:
        try:
            self._covariance = np.array(covariance, dtype=np.float64) / positive("rarity", rarity)
            self._root = np.linalg.cholesky(self._covariance)
            self._gap = np.broadcast_to(np.subtract(corner, mean, dtype=np.float64), len(self._root))
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError("give a positive definite covariance, and a corner and mean of its size") from error
        if not (np.allclose(self._covariance, self._covariance.T) and np.isfinite(self._gap).all()):
            raise InputError("the covariance must be symmetric, and the corner and mean finite")
        self._tilt = np.linalg.solve(self._covariance, self._gap)

    def probability(self) -> LogValue:
        return self._beyond(self._gap)

    def hit_chance(self) -> LogValue:
        """The chance that a tilted draw lands in the box: 2^-dim for independent elements."""
        return self._beyond(0 * self._gap)

    def second_moment(self) -> LogValue:
        """Lemma 1: a constant times the box's probability when the mean moves as far again, away from the corner."""
        mirrored = self._beyond(2 * self._gap)
        return LogValue(float(self._gap @ self._tilt) + mirrored.log, mirrored.error)

    def relative_second_moment(self) -> LogValue:
        moment, probability = self.second_moment(), self.probability()
        return LogValue(moment.log - 2 * probability.log, moment.error + 2 * probability.error)

    def log_bounds(self) -> tuple[float, float]:
        """Theorem 1's lower and upper bounds on `relative_second_moment`.

        Raises:
            NotApplicable: unless the corner is the box's likeliest point. The theorem needs that and does not say so.
        """
        if (self._tilt <= 0).any():
            raise NotApplicable(
                "Theorem 1's bounds need every element of inverse(covariance) @ (corner - mean) above 0, and element "
                f"{self._tilt.argmin()} is {self._tilt.min():.3g}; use relative_second_moment, which always holds"
            )
        steepness = self._tilt**2 * np.linalg.eigvalsh(self._covariance)[0]
        leading = np.log(math.sqrt(math.pi / 2) * self._root.diagonal() * self._tilt).sum()
        return float(leading - np.log1p(1 / (4 * steepness)).sum()), float(leading + 2 * np.log1p(1 / steepness).sum())

    def _beyond(self, gap: Array) -> LogValue:
        deviations = np.sqrt(self._covariance.diagonal())
        faces, low, high = self._root / deviations[:, None], gap / deviations, np.full(len(gap), np.inf)
        if (exact := log_box(low, high, faces @ faces.T)) is not None:
            return LogValue(exact)
        sampler, generator, weights = Separation(faces, low, high), np.random.default_rng(0), Weights()
        while weights.count < _SAMPLES:
            weights.add(sampler.log_weights(_BATCH, generator), _BATCH)
        return LogValue(weights.log_mean, weights.relative_error)


def independent_box(dim: int, height: float) -> tuple[float, float]:
    """Example 1's log probability and log relative second moment, for a corner `height` deviations out."""
    log_tail = float(log_ndtr(-height))
    return dim * log_tail, dim * (height**2 + float(log_ndtr(-2 * height)) - 2 * log_tail)
