"""A union of conjunctions of linear conditions on the outputs: the events that the exact search can prove."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nnrare.networks import DenseNetwork
from nnrare.support.arrays import Array


@dataclass(frozen=True)
class LinearConditions:
    """Condition i is `matrix[i] @ outputs + offsets[i] >= 0`. Each branch needs all of its next `sizes[branch]`."""

    matrix: Array
    offsets: Array
    sizes: tuple[int, ...]

    def after(self, network: DenseNetwork) -> DenseNetwork:
        """A network whose outputs are the conditions' values on this one's."""
        weight, bias = self.matrix @ network.weights[-1], self.matrix @ network.biases[-1] + self.offsets
        return DenseNetwork((*network.weights[:-1], weight), (*network.biases[:-1], bias))

    def margins(self, values: Tensor) -> Tensor:
        """The least of each branch's values [n, conditions]."""
        if max(self.sizes) == 1:
            return values
        return torch.stack([part.amin(1) for part in values.split(list(self.sizes), 1)], 1)

    def as_union(self, values: DenseNetwork) -> DenseNetwork:
        """From a network of the conditions' values, one whose outputs are 0 or more just where the branches are."""
        if max(self.sizes) == 1:
            return values
        # A conjunction holds where its shortfalls, relu(-value), add up to 0.
        sums = np.repeat(np.eye(len(self.sizes)), self.sizes, axis=1)
        weights = (*values.weights[:-1], -values.weights[-1], -sums)
        return DenseNetwork(weights, (*values.biases[:-1], -values.biases[-1], np.zeros(len(sums))))
