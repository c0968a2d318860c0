"""Bounds on every neuron over a ball or a box, by back-substituting linear relaxations of the ReLUs.

The method is that of Zhang et al., "Efficient neural network robustness certification with general activation
functions". Each bound comes from one linear function of the input, so it holds not only in the ball but everywhere
outside one half-space for each neuron. The guaranteed interval rests on that.
"""

from dataclasses import dataclass

import numpy as np

from nnrare.networks.dense import DenseNetwork
from nnrare.proof.box import Box, support
from nnrare.support.arrays import Array

# Stands in for an unbounded side of a box.
_UNBOUNDED = 1e100
# A margin proved negative must be so by this share of the last biases, since the model itself rounds in float32.
_FLOAT32_ROOM = 1e-5


@dataclass(frozen=True)
class LayerBounds:
    """One layer's outputs before the ReLU: `low <= output <= high`.

    While all earlier layers keep their bounds, `[output, -output] <= slopes @ x + offsets`.
    """

    low: Array
    high: Array
    slopes: Array
    offsets: Array

    @property
    def tops(self) -> Array:
        """The upper bounds on `[output, -output]`."""
        return np.concatenate([self.high, -self.low])

    @property
    def switching(self) -> np.ndarray:
        """Which neurons may be on either side of 0."""
        return (self.low < 0) & (self.high > 0)


def ball_bounds(network: DenseNetwork, radius: float, box: Box | None = None) -> list[LayerBounds]:
    """Bounds on a ball, or on its part in a box, from the linear functions alone.

    Interval arithmetic is sometimes tighter, but it relies on the size of every earlier neuron, and not just on
    its sign. A cover would then need half-spaces that it does not have, and would miss failures outside the ball.
    """
    layers: list[LayerBounds] = []
    for _ in network.weights:
        slopes, offsets = _linear_bounds(network, layers)
        reach = box.reach(slopes, radius) if box else radius * np.linalg.norm(slopes, axis=1)
        layers.append(_layer(offsets + reach, slopes, offsets))
    return layers


def never_fails(margins: DenseNetwork, low: Array | float, high: Array | float) -> bool:
    """Whether every output is proved negative on the box, with room for float32 rounding."""
    bottom, top = (np.broadcast_to(np.clip(side, -_UNBOUNDED, _UNBOUNDED), margins.inputs) for side in (low, high))
    # Relaxations over an unbounded box cancel huge terms, so there only plain intervals are trusted.
    bounded = max(top.max(), -bottom.min()) < _UNBOUNDED
    box, layers = (bottom, top), list[LayerBounds]()
    with np.errstate(over="ignore", invalid="ignore"):
        for weight, bias in zip(margins.weights, margins.biases, strict=True):
            tops = support(np.concatenate([weight, -weight]), *box) + np.concatenate([bias, -bias])
            if bounded:
                slopes, offsets = _linear_bounds(margins, layers)
                tops = np.minimum(tops, offsets + support(slopes, bottom, top))
                layers.append(_layer(tops, slopes, offsets))
            highs, negated_lows = np.split(tops, 2)
            box = np.maximum(-negated_lows, 0), np.maximum(highs, 0)
    return bool((highs < -_FLOAT32_ROOM * np.abs(margins.biases[-1]).max()).all())


def _layer(tops: Array, slopes: Array, offsets: Array) -> LayerBounds:
    high, negated_low = np.split(tops, 2)
    return LayerBounds(-negated_low, high, slopes, offsets)


def _linear_bounds(network: DenseNetwork, earlier: list[LayerBounds]) -> tuple[Array, Array]:
    """Upper bounds on the next layer's outputs and on their negatives, linear in the network's input."""
    weight, bias = network.weights[len(earlier)], network.biases[len(earlier)]
    slopes, offsets = np.concatenate([weight, -weight]), np.concatenate([bias, -bias])
    for depth in reversed(range(len(earlier))):
        slopes, offsets = _through_relu(slopes, offsets, earlier[depth])
        slopes, offsets = slopes @ network.weights[depth], offsets + slopes @ network.biases[depth]
    return slopes, offsets


def _through_relu(slopes: Array, offsets: Array, layer: LayerBounds) -> tuple[Array, Array]:
    """Turn upper bounds that are linear in a layer's ReLU outputs into ones linear in its inputs."""
    low, high = np.minimum(layer.low, 0), np.maximum(layer.high, 0)
    chord = np.divide(high, high - low, out=np.zeros_like(high), where=high > low)
    rising = np.maximum(slopes, 0)
    return rising * chord + np.minimum(slopes, 0) * (high > -low), offsets - rising @ (chord * low)
