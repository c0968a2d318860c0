"""A ReLU network within given neuron bounds, as linear constraints: what both exact solvers start from."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nnrare.networks.dense import DenseNetwork
from nnrare.proof.bounds import LayerBounds, ball_bounds
from nnrare.proof.box import Box
from nnrare.support.arrays import Array, Indices


@dataclass(frozen=True)
class HalfSpaces:
    """The sets `normals[i] @ x >= distances[i]`, with unit normals [k, dim]."""

    normals: Array
    distances: Array

    @classmethod
    def join(cls, *parts: "HalfSpaces") -> "HalfSpaces":
        return cls(np.concatenate([part.normals for part in parts]), np.concatenate([part.distances for part in parts]))


@dataclass(frozen=True)
class Relaxation:
    """The network over a ball, in variables v = (x / radius, y), with one y for each neuron that can switch.

    A neuron's input and output are divided by the width of its bounds, and a margin by its coefficients' length,
    so that no solver tolerance depends on the scale of a layer. An affine function of v is a row of coefficients
    with its constant last: its value is `row @ (*v, 1)`.

    Attributes:
        inputs: the switching neurons' inputs, layer by layer; y is their ReLU.
        depths: their layers, from 1.
        low, high: their bounds, `low < 0 < high = low + 1`.
        margins: the outputs.
        floors: for each output, a distance within which it is negative.
        signs: functions that are 0 or more at every failure: they fix the neurons that `narrowed` found stable.
        ends: the least and the greatest x, if it is confined.
    """

    radius: float
    dim: int
    inputs: Array
    depths: Indices
    low: Array
    high: Array
    margins: Array
    floors: Array
    signs: Array
    ends: tuple[Array, Array] | None = None

    @cached_property
    def size(self) -> int:
        return len(self.inputs)

    @property
    def outputs(self) -> Array:
        """The functions y."""
        return np.eye(self.size, self.dim + self.size + 1, self.dim)

    @cached_property
    def gram(self) -> Array:
        """The inner products of the inputs' slopes in x."""
        slopes = self.inputs[:, : self.dim]
        return slopes @ slopes.T

    @property
    def branches(self) -> Indices:
        """The outputs that may reach 0 in the ball."""
        return np.flatnonzero(self.floors <= self.radius)

    def narrowed(self, low: Array, high: Array) -> "Relaxation":
        """The same within tighter bounds, without the neurons that these make stable."""
        on, kept = low >= 0, (low < 0) & (high > 0)
        sides = np.where(on, 1.0, -1.0)[~kept, None] * self.inputs[~kept]
        rows, width = np.vstack([self.inputs, self.margins, self.signs, sides]), (high - low)[kept]
        for depth in np.unique(self.depths[on]):
            neurons = np.flatnonzero(on & (self.depths == depth))
            rows += rows[:, self.dim + neurons] @ rows[neurons]
        rows = rows[:, np.concatenate([np.ones(self.dim, bool), kept, [True]])]
        rows[:, self.dim : -1] *= width
        inputs, margins, signs = np.split(rows, [self.size, self.size + len(self.margins)])
        return replace(
            self,
            inputs=inputs[kept] / width[:, None],
            depths=self.depths[kept],
            low=low[kept] / width,
            high=high[kept] / width,
            margins=margins,
            signs=signs,
        )


def relax(network: DenseNetwork, radius: float, box: Box | None = None) -> tuple[Relaxation, HalfSpaces]:
    """The relaxation on a ball within a box, and its escapes: half-spaces outside which it holds everywhere."""
    *hidden, last = ball_bounds(network, radius, box)
    counts = [int(layer.switching.sum()) for layer in hidden]
    dim, size = network.inputs, sum(counts)
    low, high = np.zeros((2, size))
    inputs, values = np.zeros((size, dim + size + 1)), radius * np.eye(dim, dim + size + 1)
    start, escapes = 0, []
    for weight, bias, layer, count in zip(network.weights, network.biases, hidden, counts, strict=False):
        values = weight @ values
        values[:, -1] += bias
        mask, rows = layer.switching, np.arange(start, start + count)
        width = (layer.high - layer.low)[mask]
        low[rows], high[rows] = layer.low[mask] / width, layer.high[mask] / width
        inputs[rows] = values[mask] / width[:, None]
        values[layer.low < 0] = 0
        values[mask, dim + rows] = width
        start += count
        # A neuron taken as off relies on its upper bound alone, and one taken as on, on its lower.
        relied_on = np.concatenate([layer.low < 0, (layer.low >= 0) | mask])
        escapes.append(_escapes(layer, np.flatnonzero(relied_on)))
    margins = network.weights[-1] @ values
    margins[:, -1] += network.biases[-1]
    margins /= np.maximum(np.linalg.norm(margins[:, :-1], axis=1), 1e-12 * np.abs(margins[:, -1]) + 1e-300)[:, None]
    slopes, offsets = last.slopes[: network.outputs], last.offsets[: network.outputs]
    floors = np.maximum(-offsets, 0) / np.maximum(np.linalg.norm(slopes, axis=1), 1e-150)
    floors = np.where(last.high < 0, np.maximum(floors, np.nextafter(radius, np.inf)), np.minimum(floors, radius))
    escapes.append(_escapes(last, np.flatnonzero(floors > radius)))
    depths = np.repeat(np.arange(1, len(hidden) + 1), counts)
    relaxation = Relaxation(
        radius, dim, inputs, depths, low, high, margins, floors, inputs[:0], box.ends if box else None
    )
    return relaxation, HalfSpaces.join(*escapes)


def _escapes(layer: LayerBounds, rows: Indices) -> HalfSpaces:
    """Where each of these linear bounds exceeds both 0 and the greatest value that the relaxation allows it."""
    lengths = np.linalg.norm(layer.slopes[rows], axis=1)
    rows, lengths = rows[lengths > 0], lengths[lengths > 0]
    levels = np.maximum(layer.tops[rows], 0) - layer.offsets[rows]
    return HalfSpaces(layer.slopes[rows] / lengths[:, None], levels / lengths)
