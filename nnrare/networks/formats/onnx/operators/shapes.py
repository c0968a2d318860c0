"""Operators that make, cast, cut and rearrange tensors."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

Integers = Tensor | Sequence[int]

# By their numbers in TensorProto.DataType.
DTYPES = {
    1: torch.float32,
    2: torch.uint8,
    3: torch.int8,
    5: torch.int16,
    6: torch.int32,
    7: torch.int64,
    9: torch.bool,
    10: torch.float16,
    11: torch.float64,
    16: torch.bfloat16,
}
_PAD_MODES = {"constant": "constant", "reflect": "reflect", "edge": "replicate", "wrap": "circular"}


def integers(values: Integers | None) -> list[int]:
    return values.reshape(-1).tolist() if isinstance(values, Tensor) else list(values or ())


def constant(
    *,
    value: Tensor | None = None,
    value_float: float | None = None,
    value_floats: list[float] | None = None,
    value_int: int | None = None,
    value_ints: list[int] | None = None,
) -> Tensor:
    given = (value, value_float, value_floats, value_int, value_ints)
    return torch.as_tensor(next(each for each in given if each is not None))


def constant_of_shape(shape: Tensor, *, value: Tensor | None = None) -> Tensor:
    if value is None:
        return torch.zeros(integers(shape), device=shape.device)
    return torch.full(integers(shape), value.item(), dtype=value.dtype, device=shape.device)


def arange(start: Tensor, limit: Tensor, delta: Tensor) -> Tensor:
    return torch.arange(start.item(), limit.item(), delta.item(), dtype=start.dtype, device=start.device)


def shape_of(x: Tensor, *, start: int = 0, end: int | None = None) -> Tensor:
    return torch.tensor(x.shape[start:end], dtype=torch.int64, device=x.device)


def reshape(x: Tensor, shape: Integers, *, allowzero: int = 0, keep_batch: bool = False) -> Tensor:
    sizes = [x.shape[axis] if size == 0 and not allowzero else size for axis, size in enumerate(integers(shape))]
    return x.reshape([len(x), *sizes[1:]] if keep_batch else sizes)


def flatten(x: Tensor, *, axis: int = 1) -> Tensor:
    return x.reshape(math.prod(x.shape[:axis]), math.prod(x.shape[axis:]))


def unsqueeze(x: Tensor, axes: Integers) -> Tensor:
    added = integers(axes)
    for axis in sorted(axis % (x.ndim + len(added)) for axis in added):
        x = x.unsqueeze(axis)
    return x


def split(
    x: Tensor, split: Integers | None = None, *, axis: int = 0, num_outputs: int | None = None, outputs: int
) -> tuple[Tensor, ...]:
    return tuple(x.split(integers(split) or math.ceil(x.shape[axis] / (num_outputs or outputs)), dim=axis))


def slice_of(
    x: Tensor, starts: Integers, ends: Integers, axes: Integers | None = None, steps: Integers | None = None
) -> Tensor:
    count = len(integers(starts))
    cuts = zip(integers(starts), integers(ends), integers(steps) or [1] * count, strict=True)
    for axis, cut in zip(integers(axes) or range(count), cuts, strict=True):
        start, end, step = slice(*cut).indices(x.shape[axis])
        if step < 0:
            # torch slices only forwards.
            x, start, end, step = x.flip(axis), x.shape[axis] - 1 - start, x.shape[axis] - 1 - end, -step
        x = x[(slice(None),) * (axis % x.ndim) + (slice(start, end, step),)]
    return x


def gather(x: Tensor, indices: Tensor | int, *, axis: int = 0) -> Tensor:
    if isinstance(indices, int) or indices.ndim == 0:
        return x.select(axis, int(indices))
    axis %= x.ndim
    chosen = x.index_select(axis, indices.flatten() % x.shape[axis])
    return chosen.reshape(*x.shape[:axis], *indices.shape, *x.shape[axis + 1 :])


def expand(x: Tensor, shape: Integers) -> Tensor:
    sizes = integers(shape)
    sizes = [1] * (x.ndim - len(sizes)) + sizes
    own = [1] * (len(sizes) - x.ndim) + list(x.shape)
    return x.expand([have if want == 1 else want for have, want in zip(own, sizes, strict=True)])


def pad(
    x: Tensor,
    pads: Integers,
    value: Tensor | float | None = None,
    axes: Integers | None = None,
    *,
    mode: str = "constant",
) -> Tensor:
    amounts = integers(pads)
    padded = [axis % x.ndim for axis in integers(axes)] or range(x.ndim)
    sides = dict(zip(padded, zip(amounts[: len(padded)], amounts[len(padded) :], strict=True), strict=True))
    first = min((axis for axis, pair in sides.items() if any(pair)), default=None)
    if first is None:
        return x
    if mode != "constant" and min(amounts) < 0:
        raise NotImplementedError(f"cropping in {mode} mode")
    # torch's other modes pad every axis after the channels.
    first = first if mode == "constant" else min(first, 2)
    widths = [amount for axis in reversed(range(first, x.ndim)) for amount in sides.get(axis, (0, 0))]
    return functional.pad(x, widths, _PAD_MODES[mode], None if value is None or mode != "constant" else float(value))


def dropout(x: Tensor, ratio: Tensor | None = None, training_mode: Tensor | None = None) -> Tensor:
    if training_mode is not None and training_mode and (ratio is None or ratio):
        raise NotImplementedError("training mode")
    return x


OPERATORS: dict[str, Callable[..., Any]] = {
    "Cast": lambda x, *, to: x.to(DTYPES[to]),
    "CastLike": lambda x, like: x.to(like.dtype),
    "Concat": lambda *parts, axis: torch.cat(parts, dim=axis),
    "Constant": constant,
    "ConstantOfShape": constant_of_shape,
    "Dropout": dropout,
    "Expand": expand,
    "Flatten": flatten,
    "Gather": gather,
    "Identity": lambda x: x,
    "Pad": pad,
    "Range": arange,
    "Reshape": reshape,
    "Shape": shape_of,
    "Size": lambda x: torch.tensor(x.numel(), device=x.device),
    "Slice": slice_of,
    "Split": split,
    "Squeeze": lambda x, axes=None: x.squeeze() if axes is None else x.squeeze(integers(axes)),
    "Tile": lambda x, repeats: x.repeat(integers(repeats)),
    "Transpose": lambda x, *, perm=None: x.permute(perm or list(reversed(range(x.ndim)))),
    "Trilu": lambda x, k=None, *, upper=1: (torch.triu if upper else torch.tril)(x, 0 if k is None else int(k)),
    "Unsqueeze": unsqueeze,
}
