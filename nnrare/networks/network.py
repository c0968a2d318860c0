"""A classifier as the estimators need it: flat inputs in, one unsaturated score for each class out."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor, nn

from nnrare.errors import InputError, NnrareWarning
from nnrare.limits import check_input_size
from nnrare.networks.dense import DenseNetwork
from nnrare.networks.layout import candidate_layouts
from nnrare.networks.memory_format import with_channels_last
from nnrare.networks.messages import cause, dimensions
from nnrare.networks.probes import agree, tolerance_for, unit_probe, wide_probe
from nnrare.networks.runner import Runner, frozen_copy, input_dtype
from nnrare.networks.scoring import Scoring, choose_scoring
from nnrare.networks.tracing import trace

# Elements in the widest layer of one pass. A CPU is fastest while that stays in its cache; a GPU wants to be filled.
_CPU_ELEMENTS = 2**20
_ACCELERATOR_ELEMENTS = 2**26
# A large model overflows the cache anyway, and gains from reading its weights once for a few inputs.
_FEWEST_ROWS = 4
# The input is only read, once, so it presses on the cache far less than a layer's result does.
_INPUT_DISCOUNT = 8


@dataclass(frozen=True, eq=False)
class Network:
    """A prepared classifier. Make one with `prepare`.

    Attributes:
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
    device: torch.device
    floored: bool
    bare_output: bool
    differentiable: bool
    cost: float
    activations: int
    batch_size: int
    dense: DenseNetwork | None = field(repr=False)
    _scores: Callable[[Tensor], Tensor] = field(repr=False)

    def __call__(self, x: Tensor) -> Tensor:
        """Map [n, features] on the network's device to [n, classes] of the same type."""
        if len(x) == 0:
            return x.new_zeros(0, self.classes)
        if not self.differentiable:
            x = x.detach()
        if len(x) <= self.batch_size:
            scores = self._scores(x)
        else:
            scores = torch.cat([self._scores(part) for part in x.split(self.batch_size)])
        scores = scores.to(x.dtype)
        return torch.cat([torch.zeros_like(scores), scores], dim=1) if scores.shape[1] == 1 else scores

    def predict(self, x: Tensor) -> Tensor:
        """The top class of each row of [n, features], on the device of `x`. A NaN score never wins."""
        with torch.no_grad():
            scores = (self(part.to(self.device)) for part in x.split(self.batch_size))
            return torch.cat([part.nan_to_num(nan=-math.inf).argmax(dim=1) for part in scores]).to(x.device)


def prepare(model: nn.Module, input_shape: tuple[int, ...], device: torch.device) -> Network:
    """Study a copy of the model and wrap it for inputs of the given shape. The model itself is left as it is.

    Raises:
        InputError: the model does not take such inputs, or is not a fixed function of each input alone.
    """
    device, shape = torch.device(device), tuple(input_shape)
    features = math.prod(shape)
    if features == 0:
        raise InputError(f"an input of shape {dimensions(shape)} is empty; pass one with at least one value")
    check_input_size(features)
    # A model that draws random numbers is refused, and must not have moved the caller's generator by then.
    with torch.inference_mode(False), torch.no_grad(), torch.random.fork_rng(devices=[]):
        x = unit_probe((features,)).to(device)
        runner, outputs = _find_runner(frozen_copy(model, device), shape, x)
        _require_function(runner, x, outputs)
        # A model may insist on its own range of inputs, and then the unit probe has to do.
        with suppress(Exception):
            wide = wide_probe((features,)).to(device)
            x, outputs = torch.cat([x, wide]), torch.cat([outputs, runner(wide)])
        if not _writes_input(runner, x[-2:]):
            runner = replace(runner, protect=False)
        record = trace(runner, x[:1])
        runner = with_channels_last(runner, x, outputs)
        scoring = choose_scoring(runner, record, x, outputs)
        differentiable = _has_gradient(scoring, x)
    if runner.layout.assumption:
        warnings.warn(runner.layout.assumption, NnrareWarning, stacklevel=2)
    # What runs outside torch leaves no trace, so such a module states its own cost.
    hidden_cost = getattr(runner.module, "multiply_adds", 0)
    if not record.complete:
        hidden_cost = max(hidden_cost, sum(parameter.numel() for parameter in runner.module.parameters()))
    return Network(
        features=features,
        classes=max(outputs.shape[1], 2),
        device=device,
        floored=scoring.floored,
        bare_output=outputs.shape[1] == 1 and scoring.function is runner,
        differentiable=differentiable,
        cost=float(max(record.multiply_adds, hidden_cost, features)),
        activations=features + record.activations,
        batch_size=_batch_size(max(record.widest, features // _INPUT_DISCOUNT, 1), device),
        dense=_with_two_scores(scoring.dense),
        _scores=scoring.function,
    )


def _find_runner(module: nn.Module, shape: tuple[int, ...], x: Tensor) -> tuple[Runner, Tensor]:
    declared = getattr(module, "declared_shape", None)
    errors = []
    for layout in candidate_layouts(shape, declared):
        runner = Runner(module, layout, input_dtype(module))
        try:
            return runner, runner(x)
        except Exception as error:
            errors.append(error)
    # An InputError means that the model ran, which says more than the arrangements that it rejected.
    failure = next((error for error in errors if isinstance(error, InputError)), errors[0])
    raise InputError(
        f"the model does not score a batch of inputs of shape {dimensions(shape)}{_first_layer(module)}: "
        f"{cause(failure)}; check that the data suits the model, and that it takes any batch size"
    ) from failure


def _first_layer(module: nn.Module) -> str:
    for layer in module.modules():
        if isinstance(layer, nn.Linear):
            return f" (its first layer takes {layer.in_features} values)"
        if isinstance(layer, nn.Conv2d):
            return f" (its first layer takes {layer.in_channels}xHxW)"
    return ""


def _require_function(runner: Runner, x: Tensor, outputs: Tensor) -> None:
    if not outputs.is_floating_point():
        raise InputError(f"the model returns {outputs.dtype} values; make it return a floating-point score a class")
    tolerance = tolerance_for(runner.dtype)
    if not agree(runner(x), outputs, tolerance):
        raise InputError(
            "the model gives different scores for the same input; "
            "turn its randomness off in evaluation mode, as in F.dropout(x, training=self.training)"
        )
    try:
        apart = torch.cat([runner(x[:1]), runner(x[1:])])
    except Exception as error:
        raise InputError(f"the model fails on some batch sizes ({cause(error)}); make it take any") from error
    if not agree(apart, outputs, tolerance):
        raise InputError(
            "the model's scores for an input depend on the rest of the batch; look for a softmax or a mean over "
            "dimension 0, batch normalisation without running statistics, or dynamic quantisation"
        )


def _writes_input(runner: Runner, x: Tensor) -> bool:
    given = x.clone()
    version = given._version
    replace(runner, protect=False)(given)
    return given._version != version or not torch.equal(given, x)


def _has_gradient(scoring: Scoring, x: Tensor) -> bool:
    """Zero at every probe means rounding or thresholds, unless the matrices show that it is only dead units."""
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
    most = max(1, _ACCELERATOR_ELEMENTS // widest)
    return min(most, max(_FEWEST_ROWS, _CPU_ELEMENTS // widest)) if device.type == "cpu" else most


def _with_two_scores(dense: DenseNetwork | None) -> DenseNetwork | None:
    if dense is None or dense.outputs > 1:
        return dense
    weight, bias = (np.concatenate([np.zeros_like(last), last]) for last in (dense.weights[-1], dense.biases[-1]))
    return DenseNetwork((*dense.weights[:-1], weight), (*dense.biases[:-1], bias))
