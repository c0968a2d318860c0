"""Element-wise operators, activations and reductions."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from nnrare.networks.formats.onnx.operators.shapes import Integers, flatten, integers

# torch has these under the same names, in lower case.
_CONTINUOUS = ("Abs", "Cos", "Erf", "Exp", "Log", "Neg", "Reciprocal", "Sigmoid", "Sin", "Sqrt", "Tanh")
_DISCRETE = ("Ceil", "Floor", "IsNaN", "Round", "Sign")
_BINARY: dict[str, Callable[..., Tensor]] = {
    "Add": torch.add,
    "And": torch.logical_and,
    "Equal": torch.eq,
    "Greater": torch.gt,
    "GreaterOrEqual": torch.ge,
    "Less": torch.lt,
    "LessOrEqual": torch.le,
    "Mul": torch.mul,
    "Or": torch.logical_or,
    "Sub": torch.sub,
}
_REDUCTIONS: dict[str, Callable[..., Tensor]] = {
    "ReduceL1": functools.partial(torch.linalg.vector_norm, ord=1),
    "ReduceL2": torch.linalg.vector_norm,
    "ReduceLogSumExp": lambda x, dim, keepdim: _widened(x).logsumexp(dim, keepdim).to(x.dtype),
    "ReduceMax": torch.amax,
    "ReduceMean": torch.mean,
    "ReduceMin": torch.amin,
    "ReduceProd": lambda x, dim, keepdim: _product(x, dim, keepdim),
    "ReduceSum": torch.sum,
    "ReduceSumSquare": lambda x, dim, keepdim: x.square().sum(dim, keepdim),
}


def _unary(function: Callable[..., Tensor]) -> Callable[[Tensor], Tensor]:
    """torch's built-in functions have no signature to check a node against."""
    return lambda x: function(x)


def _binary(function: Callable[..., Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda first, second: function(first, second)


def _reduction(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def reduce(x: Tensor, axes: Integers | None = None, *, keepdims: int = 1, noop_with_empty_axes: int = 0) -> Tensor:
        chosen = integers(axes)
        if not chosen and noop_with_empty_axes:
            # Each value is still squared, or made positive, as in a reduction over an axis of one.
            return function(x.unsqueeze(0), dim=[0], keepdim=False)
        return function(x, dim=chosen or list(range(x.ndim)), keepdim=bool(keepdims))

    return reduce


def _widened(x: Tensor) -> Tensor:
    """A long sum overflows half precision."""
    return x.to(torch.promote_types(x.dtype, torch.float32))


def _product(x: Tensor, axes: list[int], keep: bool) -> Tensor:
    for axis in axes:
        x = x.prod(axis, keepdim=True)
    return x if keep else x.squeeze(axes)


def _normaliser(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def normalise(x: Tensor, *, axis: int | None = None, opset: int) -> Tensor:
        if opset >= 13:
            return function(x, dim=-1 if axis is None else axis)
        # Until opset 13 it ran over all the axes from `axis` on.
        return function(flatten(x, axis=1 if axis is None else axis), dim=1).reshape(x.shape)

    return normalise


def clip(x: Tensor, min: Tensor | float | None = None, max: Tensor | float | None = None) -> Tensor:
    low, high = (None if bound is None else float(bound) for bound in (min, max))
    if not x.is_floating_point():
        return x.clamp(min, max)  # type: ignore[arg-type]
    # Exporters write the largest float for "no bound".
    if high is None or high >= torch.finfo(x.dtype).max:
        return x if low is None else x.clamp_min(low)
    return functional.hardtanh(x, -math.inf if low is None else low, high)


def selu(x: Tensor, *, alpha: float = 1.6732632423543772, gamma: float = 1.0507009873554805) -> Tensor:
    return gamma * functional.elu(x, alpha)


OPERATORS: dict[str, Callable[..., Any]] = {
    **{operator: _unary(getattr(torch, operator.lower())) for operator in _CONTINUOUS + _DISCRETE},
    **{operator: _binary(function) for operator, function in _BINARY.items()},
    **{operator: _reduction(function) for operator, function in _REDUCTIONS.items()},
    "Celu": lambda x, *, alpha=1.0: functional.celu(x, alpha),
    "Clip": clip,
    "Div": lambda x, y: torch.div(x, y, rounding_mode=None if x.is_floating_point() else "trunc"),
    "Elu": lambda x, *, alpha=1.0: functional.elu(x, alpha),
    "Gelu": lambda x, *, approximate="none": functional.gelu(x, approximate=approximate),
    "HardSigmoid": lambda x, *, alpha=0.2, beta=0.5: functional.hardtanh(alpha * x + beta, 0.0, 1.0),
    "HardSwish": lambda x: functional.hardswish(x),
    "LeakyRelu": lambda x, *, alpha=0.01: functional.leaky_relu(x, alpha),
    "LogSoftmax": _normaliser(torch.log_softmax),
    # Written as a clamp, the maximum with a constant zero is recognised as a ReLU.
    "Max": lambda *parts: functools.reduce(torch.clamp_min, parts),
    "Mean": lambda *parts: functools.reduce(torch.add, parts) / len(parts),
    "Min": lambda *parts: functools.reduce(torch.minimum, parts),
    "Mish": lambda x: functional.mish(x),
    "Mod": lambda x, y, *, fmod=0: torch.fmod(x, y) if fmod else torch.remainder(x, y),
    "Not": _unary(torch.logical_not),
    "PRelu": lambda x, slope: torch.where(x < 0, slope * x, x),
    "Pow": lambda x, exponent: torch.pow(x, exponent).to(x.dtype),
    "Relu": lambda x, *, inplace=False: torch.relu_(x) if inplace else torch.relu(x),
    "Selu": selu,
    "Softmax": _normaliser(torch.softmax),
    "Softplus": lambda x: functional.softplus(x),
    "Softsign": lambda x: functional.softsign(x),
    "Sum": lambda *parts: functools.reduce(torch.add, parts),
    "Swish": lambda x, *, alpha=1.0: x * torch.sigmoid(alpha * x),
    "Where": lambda condition, x, y: torch.where(condition, x, y),
}
