"""A classifier as the estimators need it: flat inputs in, one unsaturated score for each class out."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nnrare.networks.calling import find_runner
from nnrare.networks.dense import DenseNetwork
from nnrare.networks.folding import folded
from nnrare.networks.layout import dimensions
from nnrare.networks.memory_format import with_channels_last
from nnrare.networks.probes import unit_probe, wide_probe
from nnrare.networks.runner import Runner, frozen_copy, unwrapped
from nnrare.networks.scoring import OutputReading, Scoring, choose_scoring
from nnrare.networks.tracing import trace
from nnrare.support.devices import CPU, Batcher, joined, memory, on_device
from nnrare.support.errors import InputError, NnrareWarning
from nnrare.support.limits import check_input_size
from nnrare.support.precision import plain_torch

# Elements in the widest layer of one pass. A CPU is fastest while they fit its cache; an accelerator needs large
# batches, and takes one element for each so many bytes of its memory.
_CPU_ELEMENTS = 2**20
_MEMORY_AN_ELEMENT = 256
# A large model overflows the cache anyway, and gains from reading its weights once for a few inputs.
_FEWEST_ROWS = 4
# The input is read only once, so its size is divided by this when it is compared with the layers' results.
_INPUT_DISCOUNT = 8
_MOST_CHANNELS = 4


@dataclass(frozen=True, eq=False)
class Network:
    """A prepared classifier. Make one with `prepare`.

    Attributes:
        classes: the number of its scores, or of its outputs if those are read as they stand.
        dtype, output_dtype: the types that the model takes and gives.
        floored: a final ReLU was removed, so the model itself sees every negative score as zero.
        bare_output: the model has one output and no sigmoid or tanh after it, so it may not be a logit at all.
        differentiable: gradients reach the input.
        cost: multiply-adds for one input.
        activations: values computed for one input, which is about what a gradient keeps in memory.
        batch_size: inputs sent through the model at once. Larger batches are split.
        dense: the same scores as matrices, if the model is a dense ReLU network.
    """

    features: int
    classes: int
    reading: OutputReading
    device: torch.device
    dtype: torch.dtype
    output_dtype: torch.dtype
    floored: bool
    bare_output: bool
    differentiable: bool
    cost: float
    activations: int
    batch_size: int
    dense: DenseNetwork | None = field(repr=False)
    _scores: Callable[[Tensor], Tensor] = field(repr=False)
    _folded_scores: Callable[[Tensor], Tensor] | None = field(repr=False)
    _runner: Runner = field(repr=False)
    _arguments: tuple[nn.Module, tuple[int, ...], torch.dtype] = field(repr=False)

    def __call__(self, x: Tensor) -> Tensor:
        """Map [n, features] on the network's device to [n, classes], of the same type or a wider one."""
        if len(x) == 0:
            return x.new_zeros(0, self.classes)
        if not self.differentiable:
            x = x.detach()
        function = self._folded_scores or self._scores
        scores = function(x) if len(x) <= self.batch_size else torch.cat([*map(function, x.split(self.batch_size))])
        scores = scores.to(torch.promote_types(scores.dtype, x.dtype))
        if scores.shape[1] < self.classes:
            scores = torch.cat([torch.zeros_like(scores), scores], dim=1)
        return -scores if self.reading is OutputReading.LOWEST else scores

    def predict(self, x: Tensor) -> Tensor:
        """The top class of each row of [n, features], on the device of `x`. A NaN score never wins."""
        return self.scores(x).nan_to_num(nan=-math.inf).argmax(dim=1)

    def scores(self, x: Tensor) -> Tensor:
        """The model's own scores of any number of rows on any device, without gradients, on the device of `x`."""
        own, dtype = self.unfolded, torch.promote_types(self.dtype, torch.float32)
        with plain_torch(), torch.no_grad():
            parts = Batcher(self.batch_size)(lambda part, _: own(part.to(dtype).to(self.device)).to(x.device), x)
        return joined(parts)

    @property
    def is_folded(self) -> bool:
        """Whether calls run a copy with its batch normalisation folded in, which rounds differently."""
        return self._folded_scores is not None

    @property
    def unfolded(self) -> "Network":
        return replace(self, _folded_scores=None) if self.is_folded else self

    @property
    def is_converted(self) -> bool:
        return hasattr(self._runner.module, "agrees_with_original")

    def is_faithful(self, x: Tensor) -> bool:
        """Whether a converted model agrees with its original on [n, features]."""
        module: Any = self._runner.module
        return module.agrees_with_original(self._runner.layout(x.to(self.dtype)))

    def takes_other_sizes(self) -> bool:
        """Whether it also scores an image of half the height and width."""
        shape = [side // 2 if side > _MOST_CHANNELS else side for side in self._runner.layout.model]
        with suppress(Exception), plain_torch(), torch.no_grad():
            self._runner.module(torch.zeros(1, *shape, dtype=self.dtype, device=self.device))
            return True
        return False

    @cached_property
    def original(self) -> "Network":
        """The model that this one was converted from."""
        _, shape, dtype = self._arguments
        module: Any = self._runner.module
        return prepare(module.original(), shape, self.device, dtype, self.reading)

    @cached_property
    def on_cpu(self) -> "Network":
        model, shape, dtype = self._arguments
        return prepare(model, shape, CPU, dtype, self.reading)


def prepare(
    model: nn.Module,
    input_shape: tuple[int, ...],
    device: str | torch.device,
    dtype: torch.dtype = torch.float32,
    reading: OutputReading = OutputReading.HIGHEST,
) -> Network:
    """Study a copy of the model and wrap it for inputs of the given shape and type. The model is left as it is.

    Args:
        device: a device or its name. Under "auto", a model that the accelerator cannot run stays on the CPU.

    Raises:
        InputError: the model does not take such inputs, or is not a fixed function of each input alone.
    """
    model, shape = unwrapped(model), tuple(input_shape)
    if 0 in shape:
        raise InputError(f"an input of shape {dimensions(shape)} is empty; pass one with at least one value")
    check_input_size(math.prod(shape))
    return on_device(device, lambda found: _prepare(model, shape, found, dtype, reading))


def _prepare(
    model: nn.Module, shape: tuple[int, ...], device: torch.device, dtype: torch.dtype, reading: OutputReading
) -> Network:
    features, has_classes = math.prod(shape), reading is not OutputReading.OUTPUTS
    # A model that draws random numbers is refused, and must not have moved the caller's generator by then.
    with plain_torch(), torch.no_grad(), torch.random.fork_rng(devices=[]):
        x = unit_probe((features,)).to(device)
        runner, outputs = find_runner(frozen_copy(model, device), shape, x, dtype, flattens=not has_classes)
        # A model may insist on its own range of inputs, and is then probed only with values in 0..1.
        with suppress(Exception):
            wide = wide_probe((features,)).to(device)
            x, outputs = torch.cat([x, wide]), torch.cat([outputs, runner(wide)])
        if not _writes_input(runner, x[-2:]):
            runner = replace(runner, copy_input=False)
        record = trace(runner, x[:1])
        runner = with_channels_last(runner, x, outputs)
        scoring = choose_scoring(runner, record, x, outputs, reading)
        differentiable = _has_gradient(scoring, x)
        if not differentiable and device.type == "cuda":
            without_cudnn = replace(runner, cudnn_gradients=False)
            with warnings.catch_warnings(action="ignore"):
                other = choose_scoring(without_cudnn, record, x, outputs, reading)
            if differentiable := _has_gradient(other, x):
                scoring, runner = other, without_cudnn
        faster = folded(runner, x, outputs)
    if runner.layout.assumption:
        warnings.warn(runner.layout.assumption, NnrareWarning, stacklevel=2)
    # What runs outside torch leaves no trace, so such a module states its own cost.
    hidden_cost = getattr(runner.module, "multiply_adds", 0)
    if not record.complete:
        hidden_cost = max(hidden_cost, sum(parameter.numel() for parameter in runner.module.parameters()))
    return Network(
        features=features,
        classes=max(outputs.shape[1], 1 + has_classes),
        reading=reading,
        device=device,
        dtype=runner.dtype,
        output_dtype=outputs.dtype,
        floored=scoring.floored,
        bare_output=has_classes and outputs.shape[1] == 1 and scoring.function is runner,
        differentiable=differentiable,
        cost=float(max(record.multiply_adds, hidden_cost, features)),
        activations=features + record.activations,
        batch_size=_batch_size(max(record.widest, features // _INPUT_DISCOUNT, 1), device),
        dense=scoring.dense and _as_read(scoring.dense, reading),
        _scores=scoring.function,
        _folded_scores=faster and scoring.through(faster),
        _runner=runner,
        _arguments=(model, shape, dtype),
    )


def _writes_input(runner: Runner, x: Tensor) -> bool:
    given = x.clone()
    version = given._version
    replace(runner, copy_input=False)(given)
    return given._version != version or not torch.equal(given, x)


def _has_gradient(scoring: Scoring, x: Tensor) -> bool:
    """A gradient of zero at every probe counts as none, except in a dense network, where inactive ReLUs cause it."""
    for rows in x.split(2):
        rows = rows.clone().requires_grad_()
        try:
            with torch.enable_grad():
                scores = scoring.function(rows)
                # Unequal weights, since normalised scores have a constant sum.
                total = (scores * torch.arange(1, scores.shape[1] + 1, device=x.device)).sum()
                (gradient,) = torch.autograd.grad(total, rows)
        except Exception:
            return False
        if scoring.dense is not None or gradient.nan_to_num().any():
            return True
    return False


def _batch_size(widest: int, device: torch.device) -> int:
    most = max(1, memory(device) // _MEMORY_AN_ELEMENT // widest)
    return min(most, max(_FEWEST_ROWS, _CPU_ELEMENTS // widest)) if device.type == "cpu" else most


def _as_read(dense: DenseNetwork, reading: OutputReading) -> DenseNetwork:
    last = dense.weights[-1], dense.biases[-1]
    if dense.outputs == 1 and reading is not OutputReading.OUTPUTS:
        last = np.concatenate([np.zeros_like(last[0]), last[0]]), np.append(0.0, last[1])
    sign = -1 if reading is OutputReading.LOWEST else 1
    return DenseNetwork((*dense.weights[:-1], sign * last[0]), (*dense.biases[:-1], sign * last[1]))
