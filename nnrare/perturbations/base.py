"""A stage of noise is a law of draws, their number, and a batched map from inputs and draws to noisy inputs."""

from abc import ABC, abstractmethod
from decimal import ROUND_FLOOR
from pathlib import Path
from typing import ClassVar, NamedTuple

from torch import Tensor

from nnrare.laws import Law
from nnrare.laws.base import number_text, positive
from nnrare.perturbations.space import InputSpace
from nnrare.support.arrays import Array
from nnrare.support.text import to_four_digits


class Changes(NamedTuple):
    """What a stage did in some failures.

    Attributes:
        draws, offsets: its draws [n, dim], and what it added to each element [n, elements].
        usual: the offsets of some plain draws.
        x: the clean input [elements].
    """

    draws: Array
    offsets: Array
    usual: Array
    x: Array


class Stage(ABC):
    #: Whether the noisy input moves in steps with the draws.
    stepwise = False
    #: Whether it depends on where the pixels lie.
    needs_image = False
    #: The files that define it.
    files: tuple[Path, ...] = ()
    #: What `tolerance` varies. More is worse.
    scale = 1.0

    @property
    @abstractmethod
    def spec(self) -> str:
        """A short text that tells it from every other stage. It names its results."""

    @abstractmethod
    def draws(self, space: InputSpace) -> tuple[Law, int]:
        """The law of one row of draws, and its length. Raise `InputError` if it does not suit these inputs."""

    @abstractmethod
    def apply(self, x: Tensor, draws: Tensor, space: InputSpace) -> Tensor:
        """Map flat inputs [n, elements], and draws of their type, to noisy ones, differentiably where possible."""

    @abstractmethod
    def describe(self, changes: Changes, space: InputSpace) -> str:
        """What it typically does in these failures, in the user's terms."""

    @abstractmethod
    def at(self, scale: float) -> "Stage":
        """The same noise at another scale."""

    def rounded_down(self) -> "Stage":
        """A slightly milder one, whose spec has few digits."""
        return self.at(to_four_digits(self.scale, ROUND_FLOOR))

    @property
    def family(self) -> str:
        """Its spec with the word SCALE."""
        return f"SCALE × {self.spec}"

    def added(self, x: Array, space: InputSpace) -> Law | None:
        """The law of its offsets from this flat input, if it has one. Alone, it then gets the fast paths."""
        return None


class NamedStage(Stage):
    """One that a name and a number describe."""

    name: ClassVar[str]
    #: What the number is called in the usage.
    number: ClassVar[str] = "S"
    #: A mild level, at which `tolerance` starts.
    start: ClassVar[float] = 0.1

    def __init__(self, level: float) -> None:
        self.level = self.scale = positive(f"{self.name}'s {self.number}", level)

    @property
    def spec(self) -> str:
        return f"{self.name}:{number_text(self.level)}"

    @property
    def family(self) -> str:
        return f"{self.name}:SCALE"

    def at(self, scale: float) -> Stage:
        return type(self)(scale)
