"""A ReLU network within given neuron bounds, as linear constraints: what both exact solvers start from."""

from dataclasses import dataclass

import numpy as np

from nnrare.arrays import Array, Indices
from nnrare.networks.bounds import ball_bounds
from nnrare.networks.dense import DenseNetwork


@dataclass(frozen=True)
class HalfSpaces:
    """The sets `normals[i] @ x >= distances[i]`, with unit normals [k, dim]."""

    normals: Array
    distances: Array

    @classmethod
    def join(cls, *parts: "HalfSpaces") -> "HalfSpaces":
        return cls(np.concatenate([part.normals for part in parts]), np.concatenate([part.distances for part in parts]))


class Relaxation:
    """The network over a ball, in variables v = (x / radius, y), with one y for each neuron that can switch.

    A neuron's input and output are divided by the width of its bounds, and a margin by its coefficients' length,
    so that no solver tolerance depends on the scale of a layer.

    Attributes:
        inputs, input_offsets: the switching neurons' inputs, `inputs @ v + input_offsets`; y is their ReLU.
        low, high: their bounds, `low < 0 < high = low + 1`.
        margins, margin_offsets: the outputs, in the same form.
        branches: the outputs that may reach 0.
        escapes: all that is assumed here holds outside these half-spaces, none of which meets the open ball.
    """

    def __init__(self, network: DenseNetwork, radius: float) -> None:
        self.radius, self.dim = radius, network.inputs
        *hidden, last = ball_bounds(network, radius)
        switching = [(layer.low < 0) & (layer.high > 0) for layer in hidden]
        self.size = int(sum(mask.sum() for mask in switching))
        self.low, self.high, self.input_offsets = np.zeros((3, self.size))
        self.inputs = np.zeros((self.size, self.dim + self.size))
        values, offsets = radius * np.eye(self.dim, self.dim + self.size), np.zeros(self.dim)
        start, escapes = 0, []
        for weight, bias, layer, mask in zip(network.weights, network.biases, hidden, switching, strict=False):
            values, offsets = weight @ values, weight @ offsets + bias
            rows, width = slice(start, start + mask.sum()), (layer.high - layer.low)[mask]
            self.low[rows], self.high[rows] = layer.low[mask] / width, layer.high[mask] / width
            self.inputs[rows], self.input_offsets[rows] = values[mask] / width[:, None], offsets[mask] / width
            values[layer.low < 0], offsets[layer.low < 0] = 0, 0
            values[np.flatnonzero(mask), self.dim + np.arange(rows.start, rows.stop)] = width
            start = rows.stop
            # A neuron taken as off relies on its upper bound alone, and one taken as on, on its lower.
            relied_on = np.concatenate([layer.low < 0, (layer.low >= 0) | mask])
            escapes.append(_escapes(layer.slopes[relied_on], layer.offsets[relied_on], radius))
        values, offsets = network.weights[-1] @ values, network.weights[-1] @ offsets + network.biases[-1]
        lengths = np.maximum(np.linalg.norm(values, axis=1), 1e-12 * np.abs(offsets) + 1e-300)
        self.margins, self.margin_offsets = values / lengths[:, None], offsets / lengths
        self.branches: Indices = np.flatnonzero(last.high >= 0)
        beyond = np.flatnonzero(last.high < 0)
        self.escapes = HalfSpaces.join(*escapes, _escapes(last.slopes[beyond], last.offsets[beyond], radius))


def _escapes(slopes: Array, offsets: Array, radius: float) -> HalfSpaces:
    """Where each linear bound exceeds both 0 and its greatest value on the ball."""
    lengths = np.linalg.norm(slopes, axis=1)
    sloped = lengths > 0
    return HalfSpaces(slopes[sloped] / lengths[sloped, None], np.maximum(-offsets[sloped] / lengths[sloped], radius))
