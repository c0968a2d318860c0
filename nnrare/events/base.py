"""An event maps a model's outputs to margins. An input fails when any margin is 0 or more, or NaN."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from nnrare.events.linear import LinearConditions


@dataclass(frozen=True)
class CleanOutputs:
    """The model's outputs [width] without noise, and the right class. `floored` says that a final ReLU was removed."""

    outputs: Tensor
    label: int
    floored: bool


class Event(ABC):
    """The failures of one input. Each way to fail is a branch, with a margin that should rise towards it."""

    #: The class that each branch stands for, if they are rival classes.
    rivals: tuple[int, ...] | None = None

    def __init__(self, clean: CleanOutputs) -> None:
        self.clean = clean

    @abstractmethod
    def margins(self, outputs: Tensor) -> Tensor:
        """Map [n, width] to [n, branches], in the outputs' own type and on their device."""

    @property
    def linear(self) -> LinearConditions | None:
        """The same margins as linear conditions, if they are. The exact search then applies to a dense network."""
        return None
