"""Bounds on every neuron over a ball or a box, by back-substituting linear relaxations of the ReLUs.

The method is that of Zhang et al., "Efficient neural network robustness certification with general activation
functions". Each bound comes from one linear function of the input, so it holds not only in the ball but everywhere
outside one half-space for each neuron. The guaranteed interval rests on that.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nnrare.arrays import Array
from nnrare.networks.dense import DenseNetwork

# Stands in for an unbounded side of a box.
_UNBOUNDED = 1e100


@dataclass(frozen=True)
class LayerBounds:
    """One layer's outputs before the ReLU: `low <= output <= high`.

    While all earlier layers keep their bounds, `[output, -output] <= slopes @ x + offsets`.
    """

    low: Array
    high: Array
    slopes: Array
    offsets: Array


def ball_bounds(network: DenseNetwork, radius: float) -> list[LayerBounds]:
    return _bounds(network, lambda slopes: radius * np.linalg.norm(slopes, axis=1))


def never_fails(margins: DenseNetwork, low: Array | float, high: Array | float) -> bool:
    """Whether every output is proved negative on the box, with room for float32 rounding."""
    bottom, top = (np.broadcast_to(np.clip(side, -_UNBOUNDED, _UNBOUNDED), margins.inputs) for side in (low, high))

    def greatest(slopes: Array) -> Array:
        return np.maximum(slopes, 0) @ top + np.minimum(slopes, 0) @ bottom

    with np.errstate(over="ignore", invalid="ignore"):
        # Relaxations over an unbounded box cancel huge terms, so there only plain intervals are trusted.
        last = _bounds(margins, greatest, relax=max(top.max(), -bottom.min()) < _UNBOUNDED)[-1]
    return bool((last.high < -1e-5 * np.abs(margins.biases[-1]).max()).all())


def _bounds(network: DenseNetwork, greatest: Callable[[Array], Array], relax: bool = True) -> list[LayerBounds]:
    layers: list[LayerBounds] = []
    for depth, (weight, bias) in enumerate(zip(network.weights, network.biases, strict=True)):
        both, both_biases = np.concatenate([weight, -weight]), np.concatenate([bias, -bias])
        slopes, offsets = both, both_biases
        for earlier in reversed(range(depth)):
            slopes, offsets = _through_relu(slopes, offsets, layers[earlier])
            slopes, offsets = slopes @ network.weights[earlier], offsets + slopes @ network.biases[earlier]
        top = offsets + greatest(slopes)
        if layers:
            low, high = np.maximum(layers[-1].low, 0), np.maximum(layers[-1].high, 0)
            by_intervals = np.maximum(both, 0) @ high + np.minimum(both, 0) @ low + both_biases
            top = np.minimum(top, by_intervals) if relax else by_intervals
        layers.append(LayerBounds(-top[len(bias) :], top[: len(bias)], slopes, offsets))
    return layers


def _through_relu(slopes: Array, offsets: Array, layer: LayerBounds) -> tuple[Array, Array]:
    """Turn upper bounds that are linear in a layer's ReLU outputs into ones linear in its inputs."""
    low, high = np.minimum(layer.low, 0), np.maximum(layer.high, 0)
    chord = np.divide(high, high - low, out=np.zeros_like(high), where=high > low)
    rising = np.maximum(slopes, 0)
    return rising * chord + np.minimum(slopes, 0) * (high > -low), offsets - rising @ (chord * low)
