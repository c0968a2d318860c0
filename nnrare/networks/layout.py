"""How a flat input, in the data's order, is arranged for a model."""

import math
from dataclasses import dataclass

from torch import Tensor

from nnrare.support.errors import InputError

Shape = tuple[int, ...]
OpenShape = tuple[int | None, ...]

# Grey with alpha, RGB and RGBA.
_COLOUR_CHANNELS = (2, 3, 4)
_CHANNELS_FIRST = (0, 3, 1, 2)
_CHANNELS_LAST = (0, 2, 3, 1)


@dataclass(frozen=True)
class Layout:
    """Read each row as `data`, permute the batch's axes by `axes` if given, and pass it on as `model`.

    Attributes:
        time_first: the batch becomes the second axis, as torch's sequence layers take it by default.
    """

    data: Shape
    model: Shape
    axes: Shape | None = None
    time_first: bool = False

    def __call__(self, x: Tensor) -> Tensor:
        if self.axes is not None:
            x = x.reshape(len(x), *self.data).permute(self.axes).contiguous()
        x = x.reshape(len(x), *self.model)
        return x.transpose(0, 1).contiguous() if self.time_first else x

    @property
    def assumption(self) -> str | None:
        """What had to be assumed about the order of the values, if anything."""
        data, model = _squeezed(self.data), _squeezed(self.model)
        if self.time_first:
            return (
                f"the model takes the batch as its second axis, as with batch_first=False, so each input is given as "
                f"{self.model[0]} steps of shape {dimensions(self.model[1:])}"
            )
        if self.axes is not None:
            return f"inputs of shape {dimensions(self.data)} are transposed to the model's {dimensions(self.model)}"
        if len(data) == 1 and len(model) > 2:
            return f"rows of {data[0]} values are read in the model's own order, {dimensions(self.model)}"
        if len(model) == 1 and _is_channels_last(data):
            return (
                f"inputs of shape {dimensions(self.data)} are flattened with their channels last; "
                "if the model was trained with channels first, transpose the data"
            )
        return None


def candidate_layouts(data: Shape, wanted: OpenShape | None) -> list[Layout]:
    """The arrangements that keep the data's meaning, likeliest first.

    Args:
        data: one input's shape, as the data gives it.
        wanted: the shape that the model declares, with None for a free size; None if it declares nothing.
    """
    core, features = _squeezed(data), math.prod(data)
    layouts = [Layout(data, data), Layout(data, core)]
    if len(core) == 3:
        first, second, third = core
        if third in _COLOUR_CHANNELS:
            layouts.append(Layout(core, (third, first, second), _CHANNELS_FIRST))
        if first in _COLOUR_CHANNELS:
            layouts.append(Layout(core, (second, third, first), _CHANNELS_LAST))
    layouts += [Layout(data, shape) for shape in ((1, *core), (features,), (*core, 1))]
    if len(core) == 1:
        for channels in (1, 3):
            side = math.isqrt(features // channels)
            if channels * side * side == features:
                layouts += [Layout(data, (channels, side, side)), Layout(data, (side, side, channels))]
        if math.isqrt(features) ** 2 == features:
            layouts.append(Layout(data, (math.isqrt(features),) * 2))
    if wanted is not None:
        return list(dict.fromkeys(_fitting(layouts, data, wanted)))
    sequences = [Layout(data, shape, time_first=True) for shape in (data, core, (*core, 1)) if len(shape) > 1]
    return list(dict.fromkeys(layouts + sequences))


def _fitting(layouts: list[Layout], data: Shape, wanted: OpenShape) -> list[Layout]:
    fixed = tuple(size for size in wanted if size is not None)
    if len(fixed) < len(wanted):
        layouts = [
            layout
            for layout in layouts
            if len(layout.model) == len(wanted)
            and all(size in (None, given) for size, given in zip(wanted, layout.model, strict=True))
        ]
    elif len(_squeezed(data)) == 1 and math.prod(data) == math.prod(fixed):
        layouts = [Layout(data, fixed)]
    else:
        layouts = [Layout(each.data, fixed, each.axes) for each in layouts if _squeezed(each.model) == _squeezed(fixed)]
    if not layouts:
        to_grey = len(data) == 3 and data[0] == 3 and _squeezed(fixed) in (data[1:], (math.prod(data[1:]),))
        remedy = "convert the images to greyscale" if to_grey else "pass data of the model's shape with --data"
        raise InputError(
            f"the model takes inputs of shape {dimensions(wanted)}, but the data's have shape {dimensions(data)}; "
            f"{remedy}"
        )
    return layouts


def dimensions(shape: OpenShape) -> str:
    """A shape as messages write it, such as 3x?x?."""
    return "x".join("?" if size is None else str(size) for size in shape) or "1"


def _squeezed(shape: Shape) -> Shape:
    return tuple(size for size in shape if size != 1) or (1,)


def _is_channels_last(shape: Shape) -> bool:
    return len(shape) == 3 and shape[2] in _COLOUR_CHANNELS and shape[0] not in _COLOUR_CHANNELS
