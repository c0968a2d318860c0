"""What a perturbation knows of the inputs: their shape, their elements' names, and their clip range."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from nnrare.datasets.columns import read_element_values
from nnrare.datasets.source import is_picture_size
from nnrare.networks.layout import dimensions
from nnrare.support.arrays import Array, DeviceArray
from nnrare.support.checks import numbers
from nnrare.support.errors import InputError

#: The low and the high end: two numbers, or two arrays [elements].
Clip = tuple[Any, Any]

# Grey, grey with alpha, RGB and RGBA.
_MOST_COLOURS = 4


class ImageAxes(NamedTuple):
    channels: int
    height: int
    width: int
    channels_last: bool = False

    def unflatten(self, x: Tensor) -> Tensor:
        """Map flat rows to [n, channels, height, width]."""
        if self.channels_last:
            return x.reshape(len(x), self.height, self.width, self.channels).permute(0, 3, 1, 2)
        return x.reshape(len(x), self.channels, self.height, self.width)

    def flatten(self, images: Tensor) -> Tensor:
        return (images.permute(0, 2, 3, 1) if self.channels_last else images).flatten(1)


@dataclass(frozen=True, eq=False)
class InputSpace:
    """Make one from a user's arguments with `checked`."""

    shape: tuple[int, ...]
    columns: tuple[str, ...] | None = None
    clip: Clip | None = None

    @classmethod
    def checked(cls, shape: Sequence[int], columns: Any = None, clip: Any = None) -> "InputSpace":
        space = cls(tuple(shape))
        if columns is not None:
            names = tuple(map(str, np.ravel(columns)))
            if len(names) != space.size:
                raise InputError(f"columns has {len(names)} names, for {space.size} elements; give one for each")
            space = cls(space.shape, names)
        return space if clip is None else cls(space.shape, space.columns, _checked_clip(clip, space))

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def image(self) -> ImageAxes | None:
        """How the elements lie in an image, if they can. A flat row is a square one, with its channels first."""
        match [side for side in self.shape if side != 1]:
            case [height, width, channels] if channels <= _MOST_COLOURS and channels < height:
                return ImageAxes(channels, height, width, channels_last=True)
            case [channels, height, width]:
                return ImageAxes(channels, height, width)
            case [height, width]:
                return ImageAxes(1, height, width)
            case [size] if is_picture_size(size):
                channels = 1 if math.isqrt(size) ** 2 == size else 3
                return ImageAxes(channels, math.isqrt(size // channels), math.isqrt(size // channels))
        return None

    def require_image(self, stage: str) -> ImageAxes:
        if self.image is None:
            raise InputError(
                f"{stage} needs images, and these inputs have the shape {dimensions(self.shape)}; "
                "give the data as rows by columns, or choose a noise that acts on each element, such as gaussian"
            )
        return self.image

    @cached_property
    def ends(self) -> DeviceArray:
        """The clip range, or else 0 and 1, as [2, 1] or [2, elements]."""
        return DeviceArray(np.reshape(self.clip or (0, 1), (2, -1)))

    def clipped(self, x: Tensor) -> Tensor:
        """Flat rows, held to the clip range."""
        return x if self.clip is None else x.clamp(*self.ends.like(x))

    def name(self, element: int) -> str:
        if self.columns and self.columns[element]:
            return self.columns[element]
        sides = [side for side in self.shape if side != 1] or [1]
        return f"{'pixel' if self.image else 'element'} {','.join(map(str, np.unravel_index(element, sides)))}"


def _checked_clip(clip: Any, space: InputSpace) -> Clip:
    if isinstance(clip, str) and clip.startswith("@"):
        low, high = read_element_values(clip[1:]).arranged(
            ("the low ends", "the high ends"), space.shape, space.columns
        )
        low, high = np.where(np.isnan(low), -math.inf, low), np.where(np.isnan(high), math.inf, high)
    else:
        low, high = _ends(clip, space)
    if not low.ndim:
        return float(low), float(high)
    if len(wrong := np.flatnonzero(low > high)):
        first = wrong[0]
        raise InputError(f"{space.name(first)} is clipped to {low[first]:g},{high[first]:g}; give the lower end first")
    return low, high


def _ends(clip: Any, space: InputSpace) -> tuple[Array, Array]:
    with suppress(TypeError, ValueError):
        low, high = (numbers("clip", end, infinite=True) for end in clip)
        if low.ndim or high.ndim:
            return np.broadcast_to(low.ravel(), space.size), np.broadcast_to(high.ravel(), space.size)
        if low < high:
            return low, high
    raise InputError(
        f"clip must be two numbers, the lower first, such as 0,1, or two arrays with a value for each of the "
        f"{space.size:,} elements, or @FILE; got {str(clip)[:80]}"
    )
