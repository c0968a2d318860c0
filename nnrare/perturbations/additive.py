"""Noise that is added to each element. Its draws are offsets of the input, which the fast paths rely on."""

import math

from torch import Tensor

from nnrare.laws import Law
from nnrare.perturbations.base import Perturbation


class Additive(Perturbation):
    def __init__(self, law: Law) -> None:
        self.law = law

    @property
    def spec(self) -> str:
        return self.law.spec

    def dim(self, shape: tuple[int, ...]) -> int:
        self.law.check(math.prod(shape))
        return math.prod(shape)

    def __call__(self, x: Tensor, draws: Tensor) -> Tensor:
        return x + draws.reshape(len(draws), *x.shape)
