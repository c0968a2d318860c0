"""A perturbation is a law of draws, their dimension, and a batched map from an input and draws to noisy inputs."""

from abc import ABC, abstractmethod

from torch import Tensor

from nnrare.laws import Law


class Perturbation(ABC):
    #: The law of one row of draws.
    law: Law

    @property
    @abstractmethod
    def spec(self) -> str:
        """A short text that tells it from every other perturbation. It names its results."""

    @abstractmethod
    def dim(self, shape: tuple[int, ...]) -> int:
        """How many values one row of draws has, for inputs of this shape. Raise `InputError` if it cannot take them."""

    @abstractmethod
    def __call__(self, x: Tensor, draws: Tensor) -> Tensor:
        """Map one input, and draws [n, dim] of its type, to [n, *x.shape], differentiably where possible."""
