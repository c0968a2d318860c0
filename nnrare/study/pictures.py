"""An input and its example failures, packed small enough to keep in a result file."""

import base64
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnrare.core import Examples
from nnrare.datasets.source import is_picture_size
from nnrare.support.checks import numbers, whole
from nnrare.support.limits import INPUT_VALUES

# No page shows a picture larger than this, so larger images keep only every second or third pixel, and so on.
_LONGEST_SIDE = 256
# Smaller grids are more often tables than pictures.
_SMALLEST_SIDE = 8
_LEVELS = 255


@dataclass(frozen=True, kw_only=True)
class Pictures:
    """Arrays [height, width, channels] for an image, or [features] for anything else. All but `input` are offsets.

    Attributes:
        nearest, typical, mean: as in `Examples`, and None where no failure was found.
    """

    input: np.ndarray
    nearest: np.ndarray | None = None
    typical: np.ndarray | None = None
    mean: np.ndarray | None = None

    @classmethod
    def of(cls, x: np.ndarray, examples: Examples) -> "Pictures":
        offsets = {name: value for name, value in vars(examples).items() if value is not None}
        return cls(input=_arranged(x), **{name: _arranged(value.reshape(x.shape)) for name, value in offsets.items()})

    @property
    def is_image(self) -> bool:
        return self.input.ndim == 3

    @property
    def influence(self) -> np.ndarray | None:
        """The offset that best shows which elements matter.

        That is the mean failure, unless it averages so few draws that it is mostly noise, as a large norm shows.
        """
        if self.mean is None or self.nearest is None or not self.nearest.any():
            return self.nearest if self.mean is None else self.mean
        return self.mean if np.linalg.norm(self.mean) < 1.5 * np.linalg.norm(self.nearest) else self.nearest

    def to_dict(self) -> dict[str, Any]:
        """JSON values. An image keeps a byte for each value, and other inputs keep float32."""
        arrays = {name: _pack(value) for name, value in vars(self).items() if value is not None}
        return {"shape": list(self.input.shape), **arrays}

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> "Pictures":
        """Read what `to_dict` wrote."""
        shape = [whole("a side", side, INPUT_VALUES.most, least=0) for side in record["shape"]]
        if not (
            len(shape) == 1 or (len(shape) == 3 and max(shape) <= _LONGEST_SIDE and shape[2] in (1, 3) and all(shape))
        ):
            raise ValueError(f"no picture has the shape {shape}")
        names = [name for name in cls.__dataclass_fields__ if name in record]
        return cls(**{name: _unpack(record[name], math.prod(shape)).reshape(shape) for name in names})


def _arranged(values: np.ndarray) -> np.ndarray:
    grid = values.squeeze()
    if grid.ndim == 1 and is_picture_size(grid.size):
        channels = 1 if math.isqrt(grid.size) ** 2 == grid.size else 3
        grid = grid.reshape(channels, math.isqrt(grid.size // channels), -1).squeeze()
    if grid.ndim == 2:
        grid = grid[:, :, None]
    elif grid.ndim == 3 and grid.shape[0] == 3:
        grid = grid.transpose(1, 2, 0)
    if grid.ndim != 3 or grid.shape[2] not in (1, 3) or min(grid.shape[:2]) < _SMALLEST_SIDE:
        return values.ravel()
    step = math.ceil(max(grid.shape) / _LONGEST_SIDE)
    return grid[::step, ::step]


def _pack(values: np.ndarray) -> dict[str, Any]:
    values = np.nan_to_num(values.astype("<f4"))
    record: dict[str, Any] = {}
    if values.ndim == 3:
        low, high = record["range"] = [float(values.min()), float(values.max())]
        values = np.rint((values.astype(float) - low) * (_LEVELS / (high - low or 1))).astype(np.uint8)
    return {**record, "data": base64.b64encode(zlib.compress(values.tobytes())).decode()}


def _unpack(record: Mapping[str, Any], size: int) -> np.ndarray:
    # One byte more than float32 needs is enough to show that the data is too long.
    data = zlib.decompressobj().decompress(base64.b64decode(record["data"]), 4 * size + 1)
    if "range" not in record:
        return numbers("a picture", np.frombuffer(data, "<f4"))
    low, high = numbers("a range", record["range"])
    return low + np.frombuffer(data, np.uint8) * ((high - low) / _LEVELS)
