"""Resizing and cropping, as they are done before a model is trained or tested. They come before the noise."""

import math
import re
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from nnrare.support import limits
from nnrare.support.errors import InputError

#: Height and width.
Size = tuple[int, int]


@dataclass(frozen=True, kw_only=True)
class Framing:
    """A resize, and then a crop about the centre. Both round as torchvision's transforms of a Pillow image do.

    Attributes:
        resize: the length of the shorter side, or the height and the width.
        interpolation: the name of one of Pillow's filters.
        channels: 1 or 3, if the images must be made grey or colour.
    """

    resize: int | Size | None = None
    crop: Size | None = None
    interpolation: str = "bilinear"
    channels: int | None = None

    @classmethod
    def checked(cls, resize: Any, crop: Any) -> "Framing | None":
        """From a user's options, each a length, a pair, or a text such as "224" or "96x128"."""
        resize, crop = _size("resize", resize), _size("crop", crop)
        if resize is None and crop is None:
            return None
        framing = cls(resize=resize, crop=_pair(crop) if crop else None)
        if resize and crop and np.greater(_pair(crop), _pair(resize)).any() and not _may_fit(resize, _pair(crop)):
            raise InputError(f"images that are {framing} would be smaller than the crop; give a larger --resize")
        return framing

    def __str__(self) -> str:
        resize = f"{self.resize} on the shorter side" if isinstance(self.resize, int) else _text(self.resize)
        steps = [f"resized to {resize} ({self.interpolation})"] * bool(self.resize)
        return " and ".join(steps + [f"cropped to {_text(self.crop)}"] * bool(self.crop))

    @property
    def size(self) -> Size | None:
        """That of every result, if it is fixed."""
        return self.crop or (self.resize if isinstance(self.resize, tuple) else None)

    def __call__(self, pixels: np.ndarray, name: str) -> np.ndarray:
        """Frame one image [channels, height, width]. Bytes stay bytes."""
        if self.channels == 1 and len(pixels) == 3:
            from PIL import Image

            rgb = pixels.transpose(1, 2, 0)
            is_bytes = pixels.dtype == np.uint8
            pixels = (np.asarray(Image.fromarray(rgb).convert("L")) if is_bytes else rgb @ _LUMA)[None]
        if self.resize:
            pixels = self._resized(pixels, name)
        if self.crop:
            if (spare := np.subtract(pixels.shape[1:], self.crop)).min() < 0:
                raise InputError(
                    f"{name} is {_text(pixels.shape[1:])} pixels, too small to crop to {_text(self.crop)}; "
                    "pass a --resize that is at least as large"
                )
            top, left = (round(each / 2) for each in spare.tolist())
            pixels = pixels[:, top : top + self.crop[0], left : left + self.crop[1]]
        return np.broadcast_to(pixels, (3, *pixels.shape[1:])) if (self.channels, len(pixels)) == (3, 1) else pixels

    def _resized(self, pixels: np.ndarray, name: str) -> np.ndarray:
        from PIL import Image

        assert self.resize is not None
        sides, size = pixels.shape[1:], self.resize
        height, width = (size * side // min(sides) for side in sides) if isinstance(size, int) else size
        limits.INPUT_VALUES.check(len(pixels) * height * width, f"{name}, resized, has", "give a smaller --resize")
        method, values = Image.Resampling[self.interpolation.upper()], pixels
        if values.dtype != np.uint8:
            values = values.astype(np.float32)
        planes = [
            np.asarray(Image.fromarray(np.ascontiguousarray(plane)).resize((width, height), method)) for plane in values
        ]
        # A cubic filter overshoots at edges. Pillow holds bytes to their range, and other values are held to their own.
        return np.stack(planes) if values.dtype == np.uint8 else np.stack(planes).clip(values.min(), values.max())


# ITU-R 601, by which Pillow makes an image grey.
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


def read_sides(option: str, given: Any, form: str, most: float = math.inf) -> tuple[int, ...]:
    """From numbers, or a text such as "96x128". `form` says what is wanted."""
    sides = re.split(r"\s*[x×,]\s*", given.strip().lower()) if isinstance(given, str) else np.ravel(given).tolist()
    sides = [int(side) if isinstance(side, str) and side.isdecimal() and len(side) < 10 else side for side in sides]
    if not 0 < len(sides) <= most or not all(isinstance(side, Integral) and int(side) > 0 for side in sides):
        raise InputError(f"{option} must be {form}, not {given!r}")
    return tuple(map(int, sides))


def _size(option: str, given: Any) -> int | Size | None:
    if given is None:
        return None
    sides = read_sides(option, given, "a length such as 224, or HEIGHTxWIDTH such as 96x128", most=2)
    return sides[0] if len(sides) == 1 else (sides[0], sides[1])


def _may_fit(resize: int | Size, crop: Size) -> bool:
    """An oblong crop fits an image that is at least as oblong."""
    return isinstance(resize, int) and min(crop) <= resize


def _pair(size: int | Size) -> Size:
    return (size, size) if isinstance(size, int) else size


def _text(size: Any) -> str:
    return "x".join(map(str, size or ()))
