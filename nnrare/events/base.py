"""An event maps a model's outputs to margins. An input fails when any margin is 0 or more, or NaN."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from nnrare.events.linear import LinearConditions
from nnrare.support.arrays import Array


@dataclass(frozen=True)
class CleanOutputs:
    """The model's outputs [width] without noise, and what they should be.

    Attributes:
        label: the right class. For outputs that are read as they stand, it is the highest one's number.
        floored: whether a final ReLU was removed.
        target: the data's label as real numbers, if the outputs are read as they stand and there is one.
    """

    outputs: Tensor
    label: int
    floored: bool
    target: Array | None = None


class Event(ABC):
    """The failures of one input. Each way to fail is a branch, with a margin that should rise towards it."""

    #: The class that each branch stands for, if they are rival classes.
    rivals: tuple[int, ...] | None = None
    #: What a reader of this input's result should know.
    warnings: tuple[str, ...] = ()

    def __init__(self, clean: CleanOutputs) -> None:
        self.clean = clean

    @abstractmethod
    def margins(self, outputs: Tensor) -> Tensor:
        """Map [n, width] to [n, branches], in the outputs' own type or a wider one, and on their device."""

    def of_inputs(self, margins: Tensor, x: Tensor) -> Tensor:
        """The margins, for an event that also depends on the noisy inputs [n, features]."""
        return margins

    @property
    def linear(self) -> LinearConditions | None:
        """The same event as linear conditions, if it is. The exact search then applies to a dense network."""
        return None

    def of_conditions(self, values: Tensor) -> Tensor:
        """The margins, from the values [n, conditions] of `linear`."""
        assert self.linear is not None
        return self.linear.margins(values)

    def outcome(self, outputs: Tensor, margins: Tensor) -> str | None:
        """What the model typically does in failures with these outputs and margins, if `rivals` does not say."""
        return None
