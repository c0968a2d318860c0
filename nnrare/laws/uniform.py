"""Uniform noise, and the exponential tilt of a flat density between two atoms that it shares with its clipped form."""

import math

import numpy as np
import torch
from scipy.special import exprel
from torch import Tensor

from nnrare.laws.base import Tiltable, number_text, positive
from nnrare.support.arrays import Array, Indices, to_tensor
from nnrare.support.stream import Stream


class Uniform(Tiltable):
    """Uniform on [-half_width, half_width] on each element."""

    def __init__(self, half_width: float) -> None:
        self.half_width = positive("a uniform half-width", half_width)

    @property
    def spec(self) -> str:
        return f"uniform:{number_text(self.half_width)}"

    def from_normal(self, z: Tensor) -> Tensor:
        inside = 1 - torch.finfo(z.dtype).eps / 2  # rounding to the edge itself would give it a probability
        return torch.erf(z * math.sqrt(0.5)).clamp(-inside, inside) * self.half_width

    def support(self) -> tuple[Array | float, Array | float]:
        return -self.half_width, self.half_width

    @property
    def spread(self) -> float:
        return self.half_width

    def log_mgf(self, tilts: Array) -> Array:
        return log_flat_integral(tilts, -self.half_width, self.half_width) - math.log(2 * self.half_width)

    def draw_tilted(self, tilts: Array, which: Indices, stream: Stream) -> Tensor:
        shares = stream.numpy.random((len(which), tilts.shape[1]))
        return to_tensor(flat_quantile(shares, tilts, which, -self.half_width, self.half_width), stream.device)


def log_flat_integral(tilts: Array, low: Array | float, high: Array | float) -> Array:
    """The logarithm of the integral of exp(tilt * x) from low to high."""
    with np.errstate(divide="ignore"):
        return np.maximum(tilts * low, tilts * high) + np.log((high - low) * exprel(-np.abs(tilts) * (high - low)))


def flat_quantile(shares: Array, tilts: Array, which: Indices, low: Array | float, high: Array | float) -> Array:
    """Quantiles [n, dim] of the density proportional to exp(tilts[which] * x) on [low, high]."""
    # Measured from the end where the density is highest, so that nothing overflows.
    rising = tilts > 0
    decay = np.maximum(np.abs(tilts) * (high - low), 1e-12)
    start, length = np.where(rising, high, low), np.where(rising, low - high, high - low)
    from_start = np.abs(rising[which] - shares)
    with np.errstate(divide="ignore"):
        travelled = np.log1p(from_start * np.expm1(-decay)[which]) / -decay[which]
    return start[which] + length[which] * np.minimum(travelled, 1)
