"""Laplace noise. Each side of 0 is an exponential, and stays one under a tilt, with an atom where it is clipped."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from nnrare.laws.base import TiltedDraws, by_inversion
from nnrare.laws.normal_tail import log_twice_tail
from nnrare.laws.scaled import ScaledLaw, checked_scale
from nnrare.support.arrays import Array
from nnrare.support.stream import Stream

# The moment generating function ends at 1 / scale. This share of that already gives an element a mean of 33 scales.
_STEEPEST = 0.97
# Towards a clip bound a tilt may go further, until the density rises by this logarithm on the way.
_MOST_RISE = 30.0
# Stands in for a rate of 0, at which a side is flat.
_FLAT = 1e-9


class Laplace(ScaledLaw):
    """The density exp(-|x| / scale) / (2 scale) on each element.

    Args:
        scale: a number, or an array with one value for each element (0 leaves that element alone).
    """

    name = "laplace"

    def __init__(self, scale: Any) -> None:
        super().__init__(checked_scale("a Laplace scale", scale))
        self._sides = LaplaceSides(self.spread, *self.support())

    def from_normal(self, z: Tensor) -> Tensor:
        return log_twice_tail(z.abs()) * z.sign() * -self._scale.like(z)

    def support(self) -> tuple[Array | float, Array | float]:
        reach = np.where(np.asarray(self.scale) > 0, math.inf, 0.0)
        return -reach, reach

    def allowed(self, tilts: Array) -> Array:
        return self._sides.allowed(tilts)

    def log_mgf(self, tilts: Array) -> Array:
        return self._sides.log_mgf(tilts)

    def tilted(self, tilts: Array, stream: Stream) -> TiltedDraws:
        return self._sides.tilted(tilts, stream)


class LaplaceSides:
    """The tilts of Laplace noise that is held to low <= 0 <= high, which may be infinite."""

    def __init__(self, scale: Array | float, low: Array | float, high: Array | float) -> None:
        self._scale, self._lengths = scale, (-np.asarray(low) / scale, np.asarray(high) / scale)

    def allowed(self, tilts: Array) -> Array:
        down, up = (_STEEPEST + _MOST_RISE / np.maximum(length, 1) for length in self._lengths)
        return np.clip(tilts, -down / self._scale, up / self._scale)

    def log_mgf(self, tilts: Array) -> Array:
        return np.log(sum(between + atom for _, between, atom in self._masses(tilts)) / 2)

    def tilted(self, tilts: Array, stream: Stream) -> TiltedDraws:
        def quantiles(u: Tensor, lower: Tensor, *sides: Tensor) -> Tensor:
            below = u < lower
            rate, step, length, unit = (sides[place].where(below, sides[place + 4]) for place in range(4))
            # The atom's share falls beyond the side's length, where the logarithm may have no value.
            depth = (u - lower).abs_().mul_(step).clamp_(min=-1).log1p_().div_(-rate)
            return depth.minimum(length).mul_(unit)

        masses = self._masses(tilts)
        total, tables = sum(between + atom for _, between, atom in masses), []
        for (rate, _, _), length, sign in zip(masses, self._lengths, (-1, 1), strict=True):
            tables += [rate, -rate * total, length, np.asarray(sign * self._scale)]
        return by_inversion(stream, quantiles, (masses[0][1] + masses[0][2]) / total, *tables)

    def _masses(self, tilts: Array) -> list[tuple[Array, Array, Array]]:
        """For the lower side and the upper: its rate in scales, and twice its mass short of the bound and on it."""
        sides = []
        for length, sign in zip(self._lengths, (-1, 1), strict=True):
            rate = 1 - sign * tilts * self._scale
            rate = np.where(np.abs(rate) < _FLAT, _FLAT, rate)
            with np.errstate(over="ignore", invalid="ignore"):
                between, atom = -np.expm1(-rate * length) / rate, np.exp(-rate * length)
            sides.append((rate, between, atom))
        return sides
