"""Heavy-tailed noise."""

import math

import numpy as np
from torch import Tensor

from nnrare.laws.base import Law, number_text, positive
from nnrare.laws.normal_tail import log_twice_tail
from nnrare.support.arrays import Array
from nnrare.support.errors import InputError


class Pareto(Law):
    """P(X > x) = (scale / x)^shape on each element, less its mean unless `centred` is false."""

    heavy_tailed = True

    def __init__(self, scale: float, shape: float, *, centred: bool = True) -> None:
        self.scale, self.shape, self.centred = positive("scale", scale), positive("shape", shape), centred
        if centred and self.shape <= 1:
            raise InputError(f"a Pareto shape of {shape} has no mean to subtract; use a shape above 1")
        self.offset = self.scale * self.shape / (self.shape - 1) if centred else 0.0

    @property
    def spec(self) -> str:
        return f"pareto:{number_text(self.scale)},{number_text(self.shape)}" + ("" if self.centred else ",uncentred")

    def from_normal(self, z: Tensor) -> Tensor:
        powers = log_twice_tail(z).mul_(-1 / self.shape).exp_()
        # The gradient of the exponential needs its result unchanged.
        return (
            (powers.clone() if z.requires_grad else powers).mul_(self.scale * 2 ** (1 / self.shape)).sub_(self.offset)
        )

    def support(self) -> tuple[Array | float, Array | float]:
        return self.scale - self.offset, math.inf

    def log_tail(self, x: Array) -> Array:
        """log P(X > x)."""
        return -self.shape * np.log(np.maximum((x + self.offset) / self.scale, 1))

    def height(self, log_tail: Array) -> Array:
        """The value with this log tail probability."""
        return self.scale * np.exp(-log_tail / self.shape) - self.offset
