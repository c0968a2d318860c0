"""One clean input, and the way from a noisy one to the model's outputs: clip, normalise, network."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnrare.datasets.preprocessing import flat_normalization
from nnrare.networks import DenseNetwork, Network
from nnrare.perturbations import InputSpace
from nnrare.support.arrays import Array, to_array, to_tensor, widest
from nnrare.support.errors import InputError
from nnrare.support.precision import beside_float64, half_step, type_name

# An input may lie this far outside the clip range by rounding.
_CLIP_TOLERANCE = 1e-6
# A normalisation whose mean is this many deviations from 0 cancels too many of float32's digits.
_CANCELLATION = 100


class Pipeline:
    """Noisy inputs come as flat rows, in the data's units.

    Attributes:
        x, exact_x: the flat clean input, in the type that it is perturbed in, and with all its digits.
        room: with a clip range, how far each element can move down and up.
    """

    def __init__(self, network: Network, x: Tensor, space: InputSpace, normalize: Any) -> None:
        self.network, self.space, self.exact_x = network, space, to_array(x).ravel().copy()
        if not np.isfinite(self.exact_x).all():
            raise InputError("the input holds NaN or infinity; every value must be finite")
        self._mean, self._std = map(to_array, flat_normalization(normalize, space.shape))
        cancels = (np.abs(self._mean) > _CANCELLATION * np.abs(self._std)).any()
        dtype = widest(network.device) if cancels or network.dtype == torch.float64 else torch.float32
        if not half_step(self.exact_x, dtype).max() < math.inf:
            raise InputError(f"the input is too large for the model's {type_name(network.dtype)}; rescale it")
        self.x, *scaling = (to_tensor(part, network.device, dtype) for part in (self.exact_x, self._mean, self._std))
        self._scaling = None if normalize is None else scaling
        self.clip = space.clip
        self.room = self.clip and _room(to_array(self.x), space, outwards=dtype == torch.float64)

    def normalized(self, x: Tensor) -> Tensor:
        return (x - self._scaling[0]) / self._scaling[1] if self._scaling else x

    def exact_inputs(self, x: Array) -> Array:
        return (np.clip(x, *self.clip or (None, None)) - self._mean) / self._std

    def outputs_beside_float64(self, x: Array) -> tuple[Array, Array]:
        """The model's outputs, and those in float64 throughout, or the same again if it cannot be run so."""
        network, exact = self.network.unfolded, self.exact_inputs(x)
        given = to_tensor(exact, network.device, torch.promote_types(network.dtype, torch.float32))
        if network.dense is None and (both := beside_float64(network, given, exact)):
            return both
        outputs = to_array(network.scores(given))
        return outputs, outputs if network.dense is None else network.dense(exact)

    def input_rounding(self, x: Array) -> Array:
        """How far the type that it is perturbed in, or the model's, can round each element, in the data's units."""
        in_model = half_step(self.exact_inputs(x), self.network.dtype) * np.abs(self._std)
        return np.maximum(half_step(x, self.x.dtype), in_model)

    def from_offsets(self, dense: DenseNetwork) -> DenseNetwork:
        """These matrices as a function of an offset of the clean input, without clipping."""
        bias = dense.biases[0] + dense.weights[0] @ ((self.exact_x - self._mean) / self._std)
        return DenseNetwork((dense.weights[0] / self._std, *dense.weights[1:]), (bias, *dense.biases[1:]))


def _room(x: Array, space: InputSpace, *, outwards: bool) -> tuple[Array, Array]:
    """If `outwards`, the room is a float32 step larger, so that a float32 offset can reach a float64 bound."""
    low, high = ends = space.ends.array
    slack = _CLIP_TOLERANCE * np.maximum(np.abs(ends), 1)
    if len(outside := np.flatnonzero((x < low - slack[0]) | (x > high + slack[1]))):
        place = outside[0] if len(low) > 1 else 0
        seen = f"{space.name(place)} is {x[place]:g}" if len(low) > 1 else f"the input spans {x.min():g} to {x.max():g}"
        raise InputError(
            f"{seen}, outside the clip range {low[place]:g},{high[place]:g}; give clip in the "
            "input's own units, and if the input is already normalised, pass the raw one with --normalize"
        )
    stretch = 1 + outwards * 2.0**-23
    return np.minimum(low - x, 0) * stretch, np.maximum(high - x, 0) * stretch
