"""`Source`, which each file format implements, and the one for an array."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnrare.support import limits
from nnrare.support.errors import InputError
from nnrare.support.files import Home

WHITE = 255
# Float32 holds every integer up to this.
FLOAT32_INTEGERS = 2**24
# Enough rows to judge the range of a source without reading all of a large one.
_RANGE_VALUES = 2**21
# Smaller grids are more often tables or short sequences than pictures.
_SMALLEST_SIDE = 8
# A mapped array is gone through in parts of this size.
_PART_BYTES = 2**24


@dataclass(frozen=True)
class Options:
    """What the user said about a source. With `targets`, numbers among the labels are real ones, and not classes."""

    home: Home
    label_column: str | int | None = None
    labels: Path | None = None
    targets: bool = False


class Source(ABC):
    """Inputs as they are stored.

    Attributes:
        labels: a class number for each input, or None.
        sorted_in: the file or folder whose class names got their numbers from the alphabet, if they did.
        targets: [inputs, outputs], if the labels were read as real numbers instead.
        columns: the name of each element, where a table has a header.
        pixels: the values are an image's, in 0..255.
        white: what the file stores for a pixel of 255.
        unit: what each label belongs to, in the user's terms.
    """

    shape: tuple[int, ...]
    labels: np.ndarray | None = None
    targets: np.ndarray | None = None
    class_names: list[str] | None = None
    sorted_in: str | None = None
    columns: list[str] | None = None
    names: list[str] | None = None
    pixels: bool = False
    white: int = WHITE
    unit: str = "input"

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def read(self, index: int) -> np.ndarray:
        """One input, or InputError if it alone is unusable."""

    @abstractmethod
    def digest(self) -> bytes:
        """A hash of the inputs."""

    def label(self, index: int) -> int | None:
        return None if self.labels is None else int(self.labels[index])

    def reshape(self, shape: tuple[int, ...]) -> None:
        """Read each input's values in this shape."""
        if math.prod(shape) != math.prod(self.shape):
            raise InputError(
                f"--shape {'x'.join(map(str, shape))} takes {math.prod(shape):,} values, and each input has "
                f"{math.prod(self.shape):,}; give sides whose product is that"
            )
        self.shape = shape

    @property
    def labelled(self) -> bool:
        return self.labels is not None or self.targets is not None

    @property
    def exceeds_float32(self) -> bool:
        """Whether float32 may lose digits of some input."""
        return False

    @property
    def at_hand(self) -> int:
        """How many of the first inputs can be read without a download."""
        return len(self)


class ArraySource(Source):
    """One input a row of an array, which may be memory-mapped."""

    def __init__(self, inputs: np.ndarray, path: Path) -> None:
        if inputs.dtype.kind not in "biuf":
            raise InputError(f"{path} holds values of type {inputs.dtype}; save the inputs as real numbers")
        check_shape(inputs.shape, path)
        self.inputs = inputs[None] if inputs.ndim == 1 else inputs
        self.shape = self.inputs.shape[1:]
        self.pixels = _are_pixels(self.inputs, self.shape)
        self.faults: dict[int, str] = {}

    def __len__(self) -> int:
        return len(self.inputs)

    def read(self, index: int) -> np.ndarray:
        if index in self.faults:
            raise InputError(self.faults[index])
        return self.inputs[index]

    def reshape(self, shape: tuple[int, ...]) -> None:
        super().reshape(shape)
        self.pixels = _are_pixels(self.inputs, shape)

    @property
    def exceeds_float32(self) -> bool:
        if np.can_cast(self.inputs.dtype, np.float32):
            return False
        return self.inputs.dtype.kind == "f" or any(
            part.max() > FLOAT32_INTEGERS or int(part.min()) < -FLOAT32_INTEGERS for part in self._parts()
        )

    def digest(self) -> bytes:
        digest = hashlib.sha256(self.inputs.dtype.str.encode())
        for part in self._parts():
            digest.update(part.tobytes())
        return digest.digest()

    def _parts(self) -> Iterator[np.ndarray]:
        step = max(1, _PART_BYTES // self.inputs[0].nbytes)
        return (self.inputs[start : start + step] for start in range(0, len(self), step))


def check_shape(shape: tuple[int, ...], path: Path) -> None:
    """Refuse an array of inputs that is empty or too large. A vector is one input."""
    if not shape or 0 in shape:
        raise InputError(f"{path} holds no inputs (its shape is {shape}); save one input a row")
    rows, *one = shape if len(shape) > 1 else (1, *shape)
    limits.check_input_size(math.prod(one), str(path))
    limits.INPUTS.check(rows, f"{path} has", "save the ones to audit by themselves")


def is_picture_size(values: int) -> bool:
    """Whether this many values make a square image, in grey or in colour."""
    sides = {channels: math.isqrt(values // channels) for channels in (1, 3)}
    return any(side >= _SMALLEST_SIDE and channels * side * side == values for channels, side in sides.items())


def _are_pixels(inputs: np.ndarray, one: tuple[int, ...]) -> bool:
    """Whether these are images in 0..255. Measurements that happen to be large must keep their units."""
    shape = [size for size in one if size != 1]
    colour = len(shape) == 3 and min(shape[0], shape[2]) <= 4
    grid = colour or (len(shape) == 2 and min(shape) >= _SMALLEST_SIDE)
    if not grid and not (len(shape) == 1 and is_picture_size(shape[0])):
        return False
    rows = np.linspace(0, len(inputs) - 1, min(len(inputs), 1 + _RANGE_VALUES // math.prod(shape))).astype(int)
    sample = np.asarray(inputs[rows])
    sample = sample[np.isfinite(sample)]
    if sample.size == 0 or sample.min() < 0 or not 1 < sample.max() <= WHITE:
        return False
    if grid and inputs.dtype == np.uint8:
        return True
    # Resizing leaves fractions in colour images. Counts and grey levels in 0..16 never get bright.
    return bool(sample.max() > WHITE / 2 and (colour or (sample == sample.round()).all()))
