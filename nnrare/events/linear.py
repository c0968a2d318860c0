"""A union of conjunctions of linear conditions on the outputs: the events that the exact search can prove."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from nnrare.networks import DenseNetwork
from nnrare.support.arrays import Array, DeviceArray


@dataclass(frozen=True, eq=False)
class LinearConditions:
    """Condition i is `matrix[i] @ outputs + offsets[i] >= 0`.

    Attributes:
        conjunctions: for each branch, the conditions that it needs. Without them, each condition is a branch.
    """

    matrix: Array
    offsets: Array
    conjunctions: tuple[tuple[int, ...], ...] | None = None

    @property
    def branches(self) -> tuple[tuple[int, ...], ...]:
        return self.conjunctions or tuple((row,) for row in range(len(self.matrix)))

    def after(self, network: DenseNetwork) -> DenseNetwork:
        """A network whose outputs are the conditions' values on this one's."""
        weight, bias = self.matrix @ network.weights[-1], self.matrix @ network.biases[-1] + self.offsets
        return DenseNetwork((*network.weights[:-1], weight), (*network.biases[:-1], bias))

    def margins(self, values: Tensor) -> Tensor:
        """The least of each branch's values [n, conditions]."""
        return values if self.conjunctions is None else values[:, self._padded.like(values).long()].amin(2)

    def as_union(self, values: DenseNetwork) -> DenseNetwork:
        """From a network of the conditions' values, one whose outputs are 0 or more just where the branches are."""
        if self.conjunctions is None:
            return values
        # A conjunction holds where its shortfalls, relu(-value), add up to 0.
        sums = np.zeros((len(self.conjunctions), len(self.matrix)))
        np.put_along_axis(sums, self._padded.array.astype(int), 1, 1)
        weights = (*values.weights[:-1], -values.weights[-1], -sums)
        return DenseNetwork(weights, (*values.biases[:-1], -values.biases[-1], np.zeros(len(sums))))

    @cached_property
    def _padded(self) -> DeviceArray:
        """The conjunctions, with the shorter ones repeating themselves."""
        assert self.conjunctions is not None
        longest = max(map(len, self.conjunctions))
        return DeviceArray([np.resize(conditions, longest) for conditions in self.conjunctions])
