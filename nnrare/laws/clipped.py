"""Noise as the model sees it after clipping: the law between two bounds, and an atom at each.

Clipping makes a dark pixel's noise one-sided, which no shift of the Gaussian beneath can imitate. Tilting the
clipped value itself does, so importance sampling stays about as efficient as without clipping.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.special import erfcx, log_ndtr
from torch import Tensor

from nnrare.laws.base import Law, Tiltable, TiltedDraws, by_inversion
from nnrare.laws.gaussian import Gaussian
from nnrare.laws.laplace import Laplace, LaplaceSides
from nnrare.laws.uniform import Uniform, log_flat_integral, tilted_flat
from nnrare.stats.normal import log_normal_mass
from nnrare.support.arrays import Array, DeviceArray, to_array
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


_Sampler = Callable[[Stream], Callable[[Tensor | None], Tensor]]


class _ThreePieces(Clipped, Tiltable):
    """An atom at each bound, and a density between them."""

    base: Gaussian | Uniform

    @property
    def spread(self) -> Array | float:
        return self.base.spread

    @abstractmethod
    def _tilt(self, tilts: Array) -> tuple[Array, _Sampler]:
        """`log_mgf`, and what makes a sampler that puts the atoms' shares on the bounds or beyond them."""

    def log_mgf(self, tilts: Array) -> Array:
        return self._tilt(tilts)[0]

    def tilted(self, tilts: Array, stream: Stream) -> TiltedDraws:
        draw = self._tilt(tilts)[1](stream)
        return lambda which: self.hold(draw(which))

    def tilted_pairs(self, tilts: Tensor, stream: Stream) -> tuple[Tensor, Array]:
        log_mgf, sampler = self._tilt(to_array(tilts))
        draw = sampler(stream)
        return self.hold(torch.stack([draw(None), draw(None)])), log_mgf.sum(1)


class _ClippedGaussian(_ThreePieces):
    """Lengths here are in units of √2 sigma, as the error function takes them."""

    def __init__(self, base: Gaussian, low: Array, high: Array) -> None:
        super().__init__(base, low, high)
        self._unit = DeviceArray(math.sqrt(2) * base.spread)
        self._ends = self.low / self._unit.array, self.high / self._unit.array
        self._atoms = [erfcx(np.abs(end)) for end in self._ends]

    def allowed(self, tilts: Array) -> Array:
        sigma = self.spread
        return np.clip(tilts, (self.low / sigma - _OVERSHOOT) / sigma, (self.high / sigma + _OVERSHOOT) / sigma)

    def log_mgf(self, tilts: Array) -> Array:
        if (self.allowed(tilts) == tilts).all():
            return super().log_mgf(tilts)
        shift, low, high = tilts * self.spread, self.low / self.spread, self.high / self.spread
        lower, upper = (log_ndtr(-np.abs(end)) + shift * np.where(np.isfinite(end), end, 0) for end in (low, high))
        return np.logaddexp(np.logaddexp(lower, upper), shift**2 / 2 + log_normal_mass(low - shift, high - shift))

    def _tilt(self, tilts: Array) -> tuple[Array, _Sampler]:
        shift = tilts * (self._unit.array / 2)
        low, high = (bound - shift for bound in self._ends)
        # Each piece's mass is taken twice, and over exp(shift²).
        lower, upper = map(_bell, self._atoms, (low, high))
        # On many values, torch's error function is several times as fast as SciPy's.
        start, end = (torch.from_numpy(gap).erf_().numpy() for gap in (low, high))
        start -= lower
        total = np.subtract(np.add(end, upper, out=end), start, out=end)

        def quantiles(u: Tensor, total: Tensor, start: Tensor, shift: Tensor) -> Tensor:
            # The atoms' shares fall beyond the middle's quantiles, and the final clamp puts them on the bounds.
            return u.mul_(total).add_(start).clamp_(-1, 1).erfinv_().add_(shift).mul_(self._unit.like(u))

        return shift * shift + np.log(total / 2), lambda stream: by_inversion(stream, quantiles, total, start, shift)


def _bell(height: Array, x: Array) -> Array:
    """height exp(-x²). The floor keeps exp off its slow path for underflow."""
    values = np.negative(np.minimum(np.square(x), 600))
    return np.multiply(np.exp(values, out=values), height, out=values)


class _ClippedUniform(_ThreePieces):
    def _tilt(self, tilts: Array) -> tuple[Array, _Sampler]:
        width = 2 * self.spread
        with np.errstate(divide="ignore"):
            log_pieces = (
                np.log((self.low + self.spread) / width) + tilts * self.low,
                log_flat_integral(tilts, self.low, self.high) - np.log(width),
                np.log((self.spread - self.high) / width) + tilts * self.high,
            )
        top = np.maximum(np.maximum(log_pieces[0], log_pieces[1]), log_pieces[2])
        lower, middle, upper = (np.exp(np.maximum(piece - top, -600)) for piece in log_pieces)
        total = lower + middle + upper
        shares = lower / total, middle / total
        return top + np.log(total), partial(tilted_flat, tilts, self.low, self.high, atoms=shares)
