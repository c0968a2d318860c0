"""Convolution, pooling and resizing, over one to three spatial axes."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from nnrare.networks.formats.onnx.operators.shapes import integers

#: The attributes that convolution and pooling share. Their functions take them together, as `placement`.
PLACEMENT = ("auto_pad", "dilations", "pads", "strides")
Placement = dict[str, Any]

_CONVOLUTIONS = (functional.conv1d, functional.conv2d, functional.conv3d)
_MAX_POOLS: tuple[Callable[..., Tensor], ...] = (torch.max_pool1d, torch.max_pool2d, torch.max_pool3d)
_AVERAGE_POOLS = (functional.avg_pool1d, functional.avg_pool2d, functional.avg_pool3d)


class _Window:
    """A kernel's steps and its padding before and after each spatial axis of `x`."""

    def __init__(self, x: Tensor, kernel: list[int], placement: Placement) -> None:
        strides, dilations, pads = (placement.get(name) for name in ("strides", "dilations", "pads"))
        auto = placement.get("auto_pad", "NOTSET")
        self.kernel, self.rank = kernel, len(kernel)
        self.strides, self.dilations = strides or [1] * self.rank, dilations or [1] * self.rank
        if auto.startswith("SAME"):
            totals = [
                max(0, (math.ceil(size / stride) - 1) * stride + (width - 1) * dilation + 1 - size)
                for size, width, stride, dilation in zip(x.shape[2:], kernel, self.strides, self.dilations, strict=True)
            ]
            less, more = [total // 2 for total in totals], [total - total // 2 for total in totals]
            pads = less + more if auto == "SAME_UPPER" else more + less
        pads = pads if pads and auto != "VALID" else [0] * 2 * self.rank
        self.before, self.after = pads[: self.rank], pads[self.rank :]

    @property
    def suits_pooling(self) -> bool:
        """Whether torch's pooling can do the padding itself, which saves a copy."""
        return self.before == self.after and all(2 * p <= k for p, k in zip(self.before, self.kernel, strict=True))

    def padded(self, x: Tensor, value: float = 0.0) -> Tensor:
        widths = [amount for axis in reversed(range(self.rank)) for amount in (self.before[axis], self.after[axis])]
        return functional.pad(x, widths, value=value)


def convolution(
    x: Tensor, weight: Tensor, bias: Tensor | None = None, *, group: int = 1, placement: Placement
) -> Tensor:
    window = _Window(x, list(weight.shape[2:]), placement)
    x, padding = (x, window.before) if window.before == window.after else (window.padded(x), [0] * window.rank)
    return _CONVOLUTIONS[window.rank - 1](x, weight, bias, window.strides, padding, window.dilations, group)


def max_pool(x: Tensor, *, kernel_shape: list[int], ceil_mode: int = 0, placement: Placement) -> Tensor:
    window = _Window(x, kernel_shape, placement)
    x, padding = (x, window.before) if window.suits_pooling else (window.padded(x, -math.inf), [0] * window.rank)
    return _MAX_POOLS[window.rank - 1](x, kernel_shape, window.strides, padding, window.dilations, bool(ceil_mode))


def average_pool(
    x: Tensor, *, kernel_shape: list[int], ceil_mode: int = 0, count_include_pad: int = 0, placement: Placement
) -> Tensor:
    window = _Window(x, kernel_shape, placement)
    if max(window.dilations) > 1:
        raise NotImplementedError("dilation")
    pool = _AVERAGE_POOLS[window.rank - 1]
    if window.suits_pooling:
        return pool(x, kernel_shape, window.strides, window.before, bool(ceil_mode), bool(count_include_pad))

    def average(values: Tensor) -> Tensor:
        return pool(window.padded(values), kernel_shape, window.strides, 0, bool(ceil_mode))

    return average(x) if count_include_pad else average(x) / average(x.new_ones(1, 1, *x.shape[2:]))


def resize(
    x: Tensor,
    roi: Tensor | None = None,
    scales: Tensor | None = None,
    sizes: Tensor | None = None,
    *,
    mode: str = "nearest",
    coordinate_transformation_mode: str = "half_pixel",
    nearest_mode: str = "round_prefer_floor",
    antialias: int = 0,
    cubic_coeff_a: float = -0.75,
    exclude_outside: int = 0,
) -> Tensor:
    """The forms that torch's own interpolation exports to."""
    del roi  # only a crop has one, and those coordinates are declined
    coordinates = coordinate_transformation_mode
    if scales is None and sizes is None:
        raise NotImplementedError("opset 10")
    if sizes is not None and sizes.numel():
        batch, channels, *lengths = integers(sizes)
        # A graph that was exported for one input states a batch of one.
        spatial = batch in (1, len(x)) and channels == x.shape[1]
        target: dict[str, Any] = {"size": lengths}
    else:
        batch, channels, *factors = [] if scales is None else scales.tolist()
        lengths = [size * factor for size, factor in zip(x.shape[2:], factors, strict=True)]
        spatial, target = batch == channels == 1, {"scale_factor": factors}
    if not spatial:
        raise NotImplementedError("resizing the batch or the channels")
    # torch only copies an axis whose rounded length is unchanged, and aligns corners by the rounded length.
    same_length = any(size < length < size + 1 for size, length in zip(x.shape[2:], lengths, strict=True))
    if same_length or (coordinates == "align_corners" and any(length % 1 for length in lengths)):
        raise NotImplementedError("a scale that gives no whole length")
    if (mode, coordinates, nearest_mode, antialias) == ("nearest", "asymmetric", "floor", 0):
        return functional.interpolate(x, **target)
    centred = coordinates == "half_pixel" or (coordinates == "pytorch_half_pixel" and min(lengths) >= 2)
    if mode == "nearest" or not (centred or (coordinates == "align_corners" and not antialias)):
        raise NotImplementedError(f"{mode} sampling at {coordinates} coordinates")
    # With antialiasing torch has Pillow's kernel and edges. Plain linear sampling reads nothing outside.
    if mode == "cubic" and cubic_coeff_a != (-0.5 if antialias else -0.75):
        raise NotImplementedError(f"cubic_coeff_a={cubic_coeff_a:g}")
    if (antialias or mode == "cubic") and bool(exclude_outside) != bool(antialias):
        raise NotImplementedError(f"exclude_outside={exclude_outside}")
    kind = ("", "bi", "tri")[x.ndim - 3] + mode
    return functional.interpolate(x, **target, mode=kind, align_corners=not centred, antialias=bool(antialias))


OPERATORS: dict[str, Callable[..., Any]] = {
    "AveragePool": average_pool,
    "Conv": convolution,
    "GlobalAveragePool": lambda x: x.mean(list(range(2, x.ndim)), keepdim=True),
    "GlobalMaxPool": lambda x: x.amax(list(range(2, x.ndim)), keepdim=True),
    "MaxPool": max_pool,
    "Resize": resize,
}
