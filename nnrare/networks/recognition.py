"""Recognising a dense ReLU network in a trace, and folding it into matrices.

A guarantee rests on the result, so nothing is inferred from sampled values. The trace must be a single chain in
which every operation is known to be affine or a ReLU, and anything else, used or not, means "not dense".
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnrare.networks.dense import DenseNetwork
from nnrare.networks.heads import HEADS, removable
from nnrare.networks.tracing import Operation, Trace, Value
from nnrare.support.arrays import Array, to_array

_KEEP_ORDER = frozenset(
    {"view", "unsafe_view", "reshape_alias", "squeeze", "unsqueeze", "alias", "detach", "clone", "to_copy"}
)
_REORDER = frozenset({"t", "transpose", "permute", "slice", "select", "expand", "flip"})
_ARITHMETIC = frozenset({"add", "sub", "rsub", "mul", "div", "neg"})
_PRODUCTS = {"mm": ("self", "mat2"), "bmm": ("self", "mat2"), "addmm": ("mat1", "mat2")}
_BATCH_NORMS = frozenset({"native_batch_norm", "native_batch_norm_legit_no_training", "cudnn_batch_norm"})
_AFFINE = _KEEP_ORDER | _REORDER | _ARITHMETIC | _PRODUCTS.keys() | _BATCH_NORMS


@dataclass(frozen=True)
class Recognised:
    """A model that computes `heads` in turn on the scores of `dense`."""

    dense: DenseNetwork
    heads: tuple[str, ...]
    floored: bool


class _NotDense(Exception):
    pass


def final_heads(trace: Trace) -> tuple[str, ...]:
    """The head functions that the trace ends with, first to last."""
    heads: list[str] = []
    current = trace.output
    for operation in reversed(trace.operations):
        name = _kind(operation)
        if operation.result != current or (name not in HEADS and name not in _KEEP_ORDER):
            break
        if name in HEADS:
            heads.insert(0, name)
        current = operation.arguments["self"]
    return tuple(heads)


def ends_in_layer(trace: Trace) -> bool:
    """Whether the output comes straight from a linear layer or a convolution."""
    kinds = [kind for kind in map(_kind, trace.operations) if kind not in _KEEP_ORDER and kind != "add"]
    return bool(kinds) and kinds[-1] in (*_PRODUCTS, "mv", "convolution")


def recognise(trace: Trace) -> Recognised | None:
    """The dense ReLU network that a trace of one input computes, if it does."""
    if not trace.complete or trace.output is None or not _is_chain(trace):
        return None
    heads = final_heads(trace)
    count, floored = removable(heads, math.prod(trace.output.shape))
    body = list(trace.operations)
    for _ in range(count):
        while _kind(body.pop()) not in HEADS:
            pass
    if not all(_kind(operation) in _AFFINE or _kind(operation) == "relu" for operation in body):
        return None
    layers = [_Affine(math.prod(trace.input.shape))]
    try:
        for operation in body:
            if _kind(operation) == "relu":
                layers.append(_Affine(len(layers[-1].bias)))
            else:
                _fold(layers[-1], operation)
        dense = DenseNetwork(tuple(layer.matrix() for layer in layers), tuple(layer.bias for layer in layers))
    except _NotDense:
        return None
    if not all(np.isfinite(array).all() for array in dense.weights + dense.biases):
        return None
    return Recognised(dense, heads[len(heads) - count :], floored)


def _kind(operation: Operation) -> str:
    name, arguments = operation.name.strip("_"), operation.arguments
    if name in ("clamp", "clamp_min") and arguments.get("max") is None:
        floor = arguments.get("min")
        if isinstance(floor, int | float | Tensor) and _array(floor).ravel().tolist() == [0]:
            return "relu"
    return name


def _is_chain(trace: Trace) -> bool:
    """Whether each operation reads the previous one's result, once, and nothing else that depends on the input."""
    current = trace.input
    for operation in trace.operations:
        read = [value for value in operation.arguments.values() if isinstance(value, Value)]
        result = operation.result
        if read != [current] or result is None or result.dtype not in (torch.float32, torch.float64):
            return False
        # Writing into a constant would make its other views depend on the input.
        if operation.function._schema.is_mutable and result.storage != current.storage:
            return False
        current = result
    return current == trace.output


class _Affine:
    """An affine map of a layer's inputs. Until a matrix is met, each output is one input, scaled and shifted."""

    # A ReLU straight on an image would need a square matrix of its pixels: 128 MB at this many elements.
    _LARGEST_DIAGONAL = 2**24

    def __init__(self, inputs: int) -> None:
        self.inputs = inputs
        self.bias: Array = np.zeros(inputs)
        self._source = np.arange(inputs)
        self._scale: Array = np.ones(inputs)
        self._weight: Array | None = None

    def select(self, rows: np.ndarray) -> None:
        self.bias = self.bias[rows]
        if self._weight is None:
            self._source, self._scale = self._source[rows], self._scale[rows]
        else:
            self._weight = self._weight[rows]

    def rescale(self, scale: Array, shift: Array) -> None:
        self.bias = self.bias * scale + shift
        if self._weight is None:
            self._scale = self._scale * scale
        else:
            self._weight = self._weight * scale[:, None]

    def multiply(self, matrix: Array) -> None:
        if self._weight is not None:
            self._weight = matrix @ self._weight
        elif np.array_equal(self._source, np.arange(self.inputs)):
            self._weight = matrix * self._scale
        else:
            self._weight = np.zeros((len(matrix), self.inputs))
            np.add.at(self._weight.T, self._source, (matrix * self._scale).T)
        self.bias = matrix @ self.bias

    def matrix(self) -> Array:
        if self._weight is not None:
            return np.ascontiguousarray(self._weight)
        if len(self.bias) * self.inputs > self._LARGEST_DIAGONAL:
            raise _NotDense
        weight = np.zeros((len(self.bias), self.inputs))
        weight[np.arange(len(weight)), self._source] = self._scale
        return weight


def _array(constant: Any) -> Array:
    if isinstance(constant, Tensor):
        if constant.layout != torch.strided:
            raise _NotDense
        return to_array(constant)
    return np.asarray(constant, dtype=np.float64)


def _fold(layer: _Affine, operation: Operation) -> None:
    kind, arguments = _kind(operation), operation.arguments
    role, value = next((name, value) for name, value in arguments.items() if isinstance(value, Value))
    assert operation.result is not None
    shape = operation.result.shape

    def broadcast(constant: Any) -> Array:
        return np.broadcast_to(_array(constant), shape).reshape(-1)

    if kind in _KEEP_ORDER:
        if "view" in kind and operation.result.dtype != value.dtype:
            raise _NotDense
    elif kind in _REORDER:
        positions = torch.arange(len(layer.bias), device="cpu").reshape(value.shape)
        rest = {name: argument for name, argument in arguments.items() if name != role}
        layer.select(operation.function(positions, **rest).reshape(-1).numpy())
    elif kind in _ARITHMETIC:
        if math.prod(shape) != len(layer.bias):
            raise _NotDense
        layer.rescale(*map(broadcast, _scale_and_shift(kind, role, arguments)))
    elif kind in _PRODUCTS:
        left, right = _PRODUCTS[kind]
        if role not in (left, right) or math.prod(value.shape) != value.shape[-1 if role == left else -2]:
            raise _NotDense
        matrix = _array(arguments[right if role == left else left])
        matrix = matrix.reshape(matrix.shape[-2:])
        layer.multiply(matrix.T if role == left else matrix)
        if kind == "addmm":
            layer.rescale(broadcast(arguments.get("alpha", 1)), arguments.get("beta", 1) * broadcast(arguments["self"]))
    else:
        if role != "input" or arguments.get("training") or arguments["running_mean"] is None:
            raise _NotDense
        gain, offset = arguments["weight"], arguments["bias"]
        variance = _array(arguments["running_var"]) + arguments["eps" if "eps" in arguments else "epsilon"]
        scale = _array(1 if gain is None else gain) / np.sqrt(variance)
        shift = _array(0 if offset is None else offset) - scale * _array(arguments["running_mean"])
        layer.rescale(*(broadcast(vector.reshape(-1, *[1] * (len(shape) - 2))) for vector in (scale, shift)))


def _scale_and_shift(kind: str, role: str, arguments: dict[str, Any]) -> tuple[Any, Any]:
    if kind == "neg":
        return -1, 0
    constant = _array(arguments["other" if role == "self" else "self"])
    if kind == "mul":
        return constant, 0
    if kind == "div":
        if role != "self" or arguments.get("rounding_mode") is not None or not constant.all():
            raise _NotDense
        return 1 / constant, 0
    alpha = arguments.get("alpha", 1)
    on_self, on_other = {"add": (1, alpha), "sub": (1, -alpha), "rsub": (-alpha, 1)}[kind]
    return (on_self, on_other * constant) if role == "self" else (on_other, on_self * constant)
