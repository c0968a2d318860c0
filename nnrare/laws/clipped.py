"""Noise as the model sees it after clipping: the law between two bounds, and an atom at each.

Clipping makes a dark pixel's noise one-sided, which no shift of the Gaussian beneath can imitate. Tilting the
clipped value itself does, so importance sampling stays about as efficient as without clipping.
"""

import math
from abc import abstractmethod

import numpy as np
from scipy.special import log_ndtr, ndtr
from torch import Tensor

from nnrare.laws.base import Law, Tiltable, TiltedDraws, by_inversion
from nnrare.laws.gaussian import Gaussian
from nnrare.laws.laplace import Laplace, LaplaceSides
from nnrare.laws.uniform import Uniform, log_flat_integral, tilted_flat
from nnrare.stats.normal import log_normal_mass
from nnrare.support.arrays import Array, DeviceArray
from nnrare.support.stream import Stream

# A tilt may push the Gaussian this many sigmas past a bound; further, the inverse normal loses its digits.
_OVERSHOOT = 5.0


def clipped(law: Law, low: Array, high: Array) -> Law:
    """`law` with each element held to [low, high], both [dim], and low <= 0 <= high."""
    if isinstance(law, Gaussian) and law.tiltable:
        return _ClippedGaussian(law, low, high)
    if isinstance(law, Laplace):
        return _ClippedLaplace(law, low, high)
    return _ClippedUniform(law, low, high) if isinstance(law, Uniform) else Clipped(law, low, high)


class Clipped(Law):
    def __init__(self, base: Law, low: Array, high: Array) -> None:
        # The law may lie wholly beyond a bound, which is then the only value.
        self.base, (self.low, self.high) = base, (np.clip(end, low, high) for end in base.support())
        self.heavy_tailed, self._bounds = base.heavy_tailed, DeviceArray([self.low, self.high])

    @property
    def spec(self) -> str:
        return f"{self.base.spec} clipped"

    def from_normal(self, z: Tensor) -> Tensor:
        return self.hold(self.base.from_normal(z))

    def hold(self, x: Tensor) -> Tensor:
        return x.clamp(*self._bounds.like(x))

    def support(self) -> tuple[Array | float, Array | float]:
        return self.low, self.high

    def tail_fault(self, log_tail: float) -> str | None:
        return self.base.tail_fault(log_tail)


class _ClippedLaplace(Clipped, Tiltable):
    base: Laplace

    def __init__(self, base: Laplace, low: Array, high: Array) -> None:
        super().__init__(base, low, high)
        self._sides = LaplaceSides(base.spread, self.low, self.high)

    @property
    def spread(self) -> Array | float:
        return self.base.spread

    def allowed(self, tilts: Array) -> Array:
        return self._sides.allowed(tilts)

    def log_mgf(self, tilts: Array) -> Array:
        return self._sides.log_mgf(tilts)

    def tilted(self, tilts: Array, stream: Stream) -> TiltedDraws:
        draw = self._sides.tilted(tilts, stream)
        return lambda which: self.hold(draw(which))


class _ThreePieces(Clipped, Tiltable):
    @abstractmethod
    def _log_pieces(self, tilts: Array) -> tuple[Array, Array, Array]:
        """log E[exp(tilt * x); piece] for the lower atom, the middle and the upper atom."""

    def log_mgf(self, tilts: Array) -> Array:
        lower, middle, upper = self._log_pieces(tilts)
        return np.logaddexp(np.logaddexp(lower, upper), middle)

    def _shares(self, tilts: Array) -> tuple[Array, Array]:
        """Those of the lower atom and of the middle, under the tilts."""
        (lower, middle, _), total = self._log_pieces(tilts), self.log_mgf(tilts)
        return np.exp(lower - total), np.maximum(np.exp(middle - total), 1e-300)


class _ClippedGaussian(_ThreePieces):
    base: Gaussian

    @property
    def spread(self) -> Array | float:
        return self.base.spread

    def allowed(self, tilts: Array) -> Array:
        sigma = self.spread
        return np.clip(tilts, (self.low / sigma - _OVERSHOOT) / sigma, (self.high / sigma + _OVERSHOOT) / sigma)

    def _log_pieces(self, tilts: Array) -> tuple[Array, Array, Array]:
        shift, low, high = tilts * self.spread, self.low / self.spread, self.high / self.spread
        return (
            log_ndtr(low) + shift * np.where(np.isfinite(low), low, 0),
            shift**2 / 2 + log_normal_mass(low - shift, high - shift),
            log_ndtr(-high) + shift * np.where(np.isfinite(high), high, 0),
        )

    def tilted(self, tilts: Array, stream: Stream) -> TiltedDraws:
        def quantiles(u: Tensor, scale: Tensor, start: Tensor, mean: Tensor) -> Tensor:
            # The atoms' shares fall beyond the middle's quantiles, and the final clamp puts them on the bounds.
            return u.mul_(scale).add_(start).clamp_(-1, 1).erfinv_().mul_(width.like(u)).add_(mean)

        shift, width, (below, middle) = (
            tilts * self.spread,
            DeviceArray(math.sqrt(2) * self.spread),
            self._shares(tilts),
        )
        start, end = (2 * ndtr(bound / self.spread - shift) - 1 for bound in (self.low, self.high))
        scale = (end - start) / middle
        draw = by_inversion(stream, quantiles, scale, start - below * scale, shift * self.spread)
        return lambda which: self.hold(draw(which))


class _ClippedUniform(_ThreePieces):
    base: Uniform

    @property
    def spread(self) -> Array | float:
        return self.base.spread

    def _log_pieces(self, tilts: Array) -> tuple[Array, Array, Array]:
        width = 2 * self.spread
        with np.errstate(divide="ignore"):
            return (
                np.log((self.low + self.spread) / width) + tilts * self.low,
                log_flat_integral(tilts, self.low, self.high) - np.log(width),
                np.log((self.spread - self.high) / width) + tilts * self.high,
            )

    def tilted(self, tilts: Array, stream: Stream) -> TiltedDraws:
        draw = tilted_flat(tilts, self.low, self.high, stream, self._shares(tilts))
        return lambda which: self.hold(draw(which))
