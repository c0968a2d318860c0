"""What a proposal offers."""

from typing import Protocol

from torch import Tensor

from nnrare.core import Problem
from nnrare.support.arrays import Array
from nnrare.support.stream import Stream


class Proposal(Protocol):
    """A law to draw from in place of `problem.law`, where `problem` may be a view of the user's."""

    @property
    def problem(self) -> Problem: ...

    def draw(self, count: int, stream: Stream) -> Tensor:
        """Independent draws [count, dim]."""

    def log_weights(self, x: Tensor) -> Array:
        """The log of the law's density over the proposal's, at any x [n, dim] that the law can give."""
