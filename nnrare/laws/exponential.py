"""The exponential law, as the step of a sum or a service time."""

import math

import numpy as np
import torch
from torch import Tensor

from nnrare.laws.base import Tiltable, TiltedDraws, by_inversion, number_text, positive
from nnrare.laws.normal_tail import log_normal_tail
from nnrare.support.arrays import Array
from nnrare.support.stream import Stream

#: The moment generating function ends at the rate; a tilt is held to this share of the way there.
STEEPEST_TILT = 0.999


class Exponential(Tiltable):
    """P(X > x) = exp(-rate * x) on each element, less its mean if `centred`."""

    def __init__(self, rate: float = 1.0, *, centred: bool = False) -> None:
        self.rate_parameter, self.centred = positive("rate", rate), centred
        self.offset = 1 / self.rate_parameter if centred else 0.0

    @property
    def spec(self) -> str:
        return f"exponential:{number_text(self.rate_parameter)}" + (",centred" if self.centred else "")

    def from_normal(self, z: Tensor) -> Tensor:
        # Near 0 the value is the lower tail itself, which 1 less the upper would round away.
        below = (-log_normal_tail(-z.clamp(max=0)).exp()).log1p()
        return torch.where(z < 0, below, log_normal_tail(z)) * -self.spread - self.offset

    def support(self) -> tuple[Array | float, Array | float]:
        return -self.offset, math.inf

    @property
    def spread(self) -> float:
        return 1 / self.rate_parameter

    def log_tail(self, x: Array) -> Array:
        """log P(X > x)."""
        return -self.rate_parameter * np.maximum(x + self.offset, 0)

    def log_density(self, x: Array) -> Array:
        return np.where(x >= -self.offset, math.log(self.rate_parameter) + self.log_tail(x), -np.inf)

    def log_mgf(self, tilts: Array) -> Array:
        with np.errstate(divide="ignore"):
            return -np.log1p(-np.minimum(tilts * self.spread, 1)) - tilts * self.offset

    def allowed(self, tilts: Array) -> Array:
        return np.minimum(tilts, STEEPEST_TILT * self.rate_parameter)

    def tilted_moments(self, tilts: Array) -> tuple[Array, Array]:
        scale = 1 / (self.rate_parameter - tilts)
        return scale - self.offset, scale**2

    def tilted(self, tilts: Array, stream: Stream) -> TiltedDraws:
        return by_inversion(stream, lambda u, rates: (-u).log1p_() / -rates - self.offset, self.rate_parameter - tilts)
