"""A classifier on one input, with the searches that its noise levels share."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnrare.audits.additive import Reduced, Whole
from nnrare.core.problem import Problem
from nnrare.datasets.preprocessing import flat_normalization
from nnrare.laws import Gaussian, as_law
from nnrare.networks import DenseNetwork, Network
from nnrare.proof.exact import ExactSearch
from nnrare.proof.reduction import reduce
from nnrare.support.arrays import Array, to_array, to_indices, to_tensor, widest
from nnrare.support.errors import InputError
from nnrare.support.precision import half_step, in_float64, plain_torch, type_name

# An input may lie this far outside the clip range by rounding.
_CLIP_TOLERANCE = 1e-6
# A normalisation whose mean is this many deviations from 0 cancels too many of float32's digits.
_CANCELLATION = 100
# A slow core does some 1e10 multiply-adds a second, and reduction and the first bounds may take a part of the time.
_BOUNDING_WORK_A_SECOND = 1e9


class Subject:
    """One input of one network. Its searches are kept, so noise levels share them.

    Args:
        x: the input as the data gives it, without a batch dimension.
        label: the right class; None takes the clean prediction.
        clip: (low, high), applied after the noise.
        normalize: (mean, std), applied after clipping.

    Attributes:
        x, exact_x: the flat input, in the type that the noise is added in, and as it was given.
        rivals: the class of each branch of `margins`.
        wrong: whether the input fails without noise.
    """

    @plain_torch()
    def __init__(
        self, network: Network, x: Tensor, *, label: Any = None, clip: Any = None, normalize: Any = None
    ) -> None:
        self.network, self._arguments = network, (x, {"label": label, "clip": clip, "normalize": normalize})
        self.exact_x = to_array(x).ravel().copy()
        if not np.isfinite(self.exact_x).all():
            raise InputError("the input holds NaN or infinity; every value must be finite")
        self._exact_scaling = (
            None if normalize is None else tuple(map(to_array, flat_normalization(normalize, x.shape)))
        )
        dtype = _working_dtype(network, self._exact_scaling)
        if not half_step(self.exact_x, dtype).max() < math.inf:
            raise InputError(f"the input is too large for the model's {type_name(network.dtype)}; rescale it")
        self.x = to_tensor(self.exact_x, network.device, dtype)
        self._scaling = [to_tensor(part, network.device, dtype) for part in self._exact_scaling or ()]
        self._clip = None if clip is None else checked_clip(clip)
        self.room = self._clip and _room(to_array(self.x), *self._clip, outwards=dtype == torch.float64)
        self.prediction = int(network.predict(self._normalized(self.x[None]))[0])
        self.label = self.prediction if label is None else _checked_label(label, network.classes)
        self.rivals = tuple(rival for rival in range(network.classes) if rival != self.label)
        self._columns = to_indices(self.rivals, network.device)
        if network.floored:
            # Under a final ReLU every rival scores at least 0, so the label also fails by falling to 0.
            self.rivals += self.rivals[:1]
        with torch.no_grad():
            self.clean_margins = to_array(self.margins(torch.zeros_like(self.x)[None]))[0]
        self.wrong = not bool((self.clean_margins < 0).all())
        #: The nearest failure found and its cost, by the spec of a noise that cannot move every way, or else by None.
        self.local_searches: dict[str | None, tuple[Array, int]] = {}

    def problem(self, noise: Any, seconds: float | None = None) -> Problem:
        """The problem of this noise. Within these `seconds`, a large dense network is taken as any other model."""
        law = as_law(noise)
        law.check(len(self.x))
        dense = self.dense if self.can_bound(seconds) else None
        if dense is not None and self.room is None and isinstance(law, Gaussian):
            return Reduced(self, law, dense)
        return Whole(self, law, dense)

    def can_bound(self, seconds: float | None) -> bool:
        """Whether the network is dense, and the factorisations and bounds, which cannot be cut short, fit this time."""
        dense = self.network.dense
        return dense is not None and dense.bounding_work <= _BOUNDING_WORK_A_SECOND * (seconds or math.inf)

    def through(self, network: Network) -> "Subject":
        """The same input of another form of the network."""
        x, options = self._arguments
        return Subject(network, x, **options)

    def margins(self, offsets: Tensor) -> Tensor:
        """Each rival's score less the label's, [n, branches], through the original network."""
        return self._margins(self.network(self.noisy(offsets)))

    def noisy(self, offsets: Tensor) -> Tensor:
        """What the network is given for these offsets [n, features]."""
        x = self.x + offsets.to(self.x.dtype)
        if self._clip and x.dtype == torch.float64:
            x = x + (x.clamp(*self._clip) - x).detach()  # float32 offsets end just past the bounds
        return self._normalized(x)

    def exact_margins(self, offsets: Array) -> tuple[Array | None, Array | float]:
        """See `Problem.exact_margins`."""
        network, x = self.network, self.exact_noisy(offsets)
        scores = in_float64(network, x, network.device) if network.dense is None else network.dense(x)
        exact = None if scores is None else self._margins(torch.from_numpy(scores)).numpy()
        if scores is not None and network.output_dtype != torch.float64:
            return exact, 0.0
        # With no wider type to compare with, the scores' own last digit is all that can be seen.
        scores = to_array(network.scores(torch.from_numpy(x))) if scores is None else scores
        steps = half_step(scores, network.output_dtype)
        return exact, steps[:, self.rivals] + steps[:, self.label, None]

    def input_rounding(self, offsets: Array) -> Array:
        """How far adding the noise, or the model's own type, can round each element, in the data's units."""
        added = half_step(self.exact_x + offsets, self.x.dtype)
        std = 1.0 if self._exact_scaling is None else np.abs(self._exact_scaling[1])
        return np.maximum(added, half_step(self.exact_noisy(offsets), self.network.dtype) * std)

    def exact_noisy(self, offsets: Array) -> Array:
        mean, std = self._exact_scaling or (0.0, 1.0)
        return (np.clip(self.exact_x + offsets, *self._clip or (None, None)) - mean) / std

    def _margins(self, scores: Tensor) -> Tensor:
        own = scores[:, self.label, None]
        margins = scores.index_select(1, self._columns.to(scores.device)) - own
        return torch.cat([margins, -own], 1) if self.network.floored else margins

    @cached_property
    def dense(self) -> DenseNetwork | None:
        """`margins` as matrices, if the network is a dense ReLU network."""
        if self.network.dense is None:
            return None
        weights, biases = list(self.network.dense.weights), list(self.network.dense.biases)
        mean, std = self._exact_scaling or (0.0, 1.0)
        biases[0] = biases[0] + weights[0] @ ((self.exact_x - mean) / std)
        weights[0] = weights[0] / std
        for layers in (weights, biases):
            rivals = np.delete(layers[-1], self.label, 0)
            floor = [np.zeros_like(rivals[:1])] * self.network.floored
            layers[-1] = np.concatenate([rivals, *floor]) - layers[-1][self.label]
        finite = all(np.isfinite(part).all() for part in (*weights, *biases))
        return DenseNetwork(tuple(weights), tuple(biases)) if finite else None

    @cached_property
    def reduction(self) -> tuple[ExactSearch, Array]:
        """The exact search in Euclidean distance, and the basis [rank, features] that its points are written in."""
        assert self.dense is not None
        network, basis = reduce(self.dense)
        return ExactSearch(network), basis

    def _normalized(self, x: Tensor) -> Tensor:
        return (x - self._scaling[0]) / self._scaling[1] if self._scaling else x


def _checked_label(label: Any, classes: int) -> int:
    try:
        valid = int(label) == float(label) and 0 <= int(label) < classes
    except (TypeError, ValueError, RuntimeError):
        valid = False
    if not valid:
        raise InputError(f"the label {label!r} is not one of the model's classes, 0 to {classes - 1}")
    return int(label)


def checked_clip(clip: Any) -> tuple[float, float]:
    try:
        low, high = map(float, clip)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise InputError(f"clip must be two numbers, the lower first, such as 0,1; got {clip!r}")
    return low, high


def _working_dtype(network: Network, scaling: tuple[Array, ...] | None) -> torch.dtype:
    """The type in which the noise is added and the result normalised."""
    cancels = scaling is not None and (np.abs(scaling[0]) > _CANCELLATION * np.abs(scaling[1])).any()
    return widest(network.device) if cancels or network.dtype == torch.float64 else torch.float32


def _room(x: Array, low: float, high: float, *, outwards: bool) -> tuple[Array, Array]:
    """How far each element can move down and up before it is clipped, and if `outwards` a float32 step further."""
    if x.min() < low - _CLIP_TOLERANCE * max(abs(low), 1) or x.max() > high + _CLIP_TOLERANCE * max(abs(high), 1):
        raise InputError(
            f"the input spans {x.min():g} to {x.max():g}, outside the clip range {low:g},{high:g}; give clip in the "
            "input's own units, and if the input is already normalised, pass the raw one with --normalize"
        )
    stretch = 1 + outwards * 2.0**-23
    return np.minimum(low - x, 0) * stretch, np.maximum(high - x, 0) * stretch
