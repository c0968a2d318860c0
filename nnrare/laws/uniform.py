"""Uniform noise, and the exponential tilt of a flat density between two atoms that it shares with its clipped form."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnrare.laws.base import TiltedDraws, by_inversion
from nnrare.laws.scaled import ScaledLaw, checked_scale
from nnrare.support.arrays import Array
from nnrare.support.stream import Stream


class Uniform(ScaledLaw):
    """Uniform on [-half_width, half_width] on each element.

    Args:
        half_width: a number, or an array with one value for each element (0 leaves that element alone).
    """

    name = "uniform"

    def __init__(self, half_width: Any) -> None:
        super().__init__(checked_scale("a uniform half-width", half_width))
        self.half_width = self.scale

    def from_normal(self, z: Tensor) -> Tensor:
        inside = 1 - torch.finfo(z.dtype).eps / 2  # rounding to the edge itself would give it a probability
        return torch.erf(z * math.sqrt(0.5)).clamp(-inside, inside) * self._scale.like(z)

    def support(self) -> tuple[Array | float, Array | float]:
        return -self.scale, self.scale

    def log_mgf(self, tilts: Array) -> Array:
        return log_flat_integral(tilts * self.scale, -1.0, 1.0) - math.log(2)

    def tilted(self, tilts: Array, stream: Stream) -> TiltedDraws:
        return tilted_flat(tilts, -self.scale, self.scale, stream)


def log_flat_integral(tilts: Array, low: Array | float, high: Array | float) -> Array:
    """The logarithm of the integral of exp(tilt * x) from low to high."""
    fall = np.minimum(np.abs(tilts) * (low - high), -1e-300)
    with np.errstate(divide="ignore"):
        return np.maximum(tilts * low, tilts * high) + np.log(np.expm1(fall) / fall * (high - low))


def tilted_flat(
    tilts: Array, low: Array | float, high: Array | float, stream: Stream, atoms: tuple[Array, Array] | None = None
) -> Callable[[Tensor | None], Tensor]:
    """Draws from the density proportional to exp(tilt * x) on [low, high].

    Args:
        atoms: if the bounds have mass, the share of the lower one and that of the density between them.
    """
    below, middle = atoms or (np.zeros(1), np.ones(1))
    # Measured from the end where the density is highest, so that nothing overflows.
    rising, decay = tilts > 0, np.maximum(np.abs(tilts) * (high - low), 1e-12)
    sign, start = np.where(rising, -1, 1), np.where(rising, high, low)

    def quantiles(
        u: Tensor, scale: Tensor, shift: Tensor, fall: Tensor, decay: Tensor, length: Tensor, start: Tensor
    ) -> Tensor:
        return (
            u.mul_(scale)
            .add_(shift)
            .clamp_(0, 1)
            .mul_(fall)
            .log1p_()
            .div_(decay)
            .clamp_(max=1)
            .mul_(length)
            .add_(start)
        )

    tables = sign / middle, rising - sign * below / middle, np.expm1(-decay), -decay, sign * (high - low), start
    return by_inversion(stream, quantiles, *tables)
