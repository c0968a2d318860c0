"""A dense ReLU network as plain float64 matrices: the form that reduction and the exact search work on."""

from dataclasses import dataclass

import numpy as np

from nnrare.support.arrays import Array


@dataclass(frozen=True, eq=False)
class DenseNetwork:
    """Affine layers with a ReLU between each pair and none after the last.

    Attributes:
        weights: one [outputs, inputs] matrix a layer.
        biases: one [outputs] vector a layer.
    """

    weights: tuple[Array, ...]
    biases: tuple[Array, ...]

    @property
    def inputs(self) -> int:
        return self.weights[0].shape[1]

    @property
    def outputs(self) -> int:
        return self.weights[-1].shape[0]

    @property
    def bounding_work(self) -> float:
        """About the multiply-adds of carrying a bound on each neuron back to the input, or of one factorisation."""
        return float(sum(map(len, self.weights)) * sum(weight.size for weight in self.weights))

    def __call__(self, x: Array) -> Array:
        """Map [..., inputs] to [..., outputs]."""
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            x = np.maximum(x @ weight.T + bias, 0.0)
        return x @ self.weights[-1].T + self.biases[-1]
