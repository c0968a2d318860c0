"""`Dataset`, the common interface to all data, and `Source`, which each file format implements."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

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
        self.pixels = _are_pixels(self.inputs)
        self.faults: dict[int, str] = {}

    def __len__(self) -> int:
        return len(self.inputs)

    def read(self, index: int) -> np.ndarray:
        if index in self.faults:
            raise InputError(self.faults[index])
        return self.inputs[index]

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


class Dataset:
    """Inputs in the units that noise is added in. Make one with `load_data`.

    Attributes:
        shape: that of one input.
        class_names: the name of each class number, where the source has names.
        columns: the name of each element of an input, where the source has names.
        rescaled: stored values in 0..255 are divided by 255.
    """

    def __init__(self, source: Source, rescale: bool) -> None:
        self._source = source
        self.shape = tuple(source.shape)
        self.class_names = source.class_names
        self.columns = source.columns
        self.labelled = source.labels is not None or source.targets is not None
        self.rescaled = rescale and source.pixels

    def __len__(self) -> int:
        return len(self._source)

    def __repr__(self) -> str:
        return f"Dataset({len(self)} inputs, shape={self.shape}, labelled={self.labelled})"

    def input(self, index: int) -> Tensor:
        """One float32 input on the CPU. Raises InputError if this input cannot be used; the others still can."""
        return self._read(index, np.float32)

    def exact(self, index: int) -> Tensor:
        """The same input with all its stored digits.

        It is float64 for every input of a source that holds more than float32 can, and otherwise just `input(index)`.
        """
        return self._read(index, np.float64 if self.exact_dtype == torch.float64 else np.float32)

    @cached_property
    def exact_dtype(self) -> torch.dtype:
        return torch.float64 if self._source.exceeds_float32 else torch.float32

    def label(self, index: int) -> int | None:
        return self._source.label(self._checked(index))

    @property
    def has_targets(self) -> bool:
        """Whether its labels were read as real numbers, so that it has no classes."""
        return self._source.targets is not None

    def truth(self, index: int) -> int | np.ndarray | None:
        """What the model should answer: the label, or the targets [outputs] if it `has_targets`."""
        targets = self._source.targets
        return self.label(index) if targets is None else targets[self._checked(index)]

    def name(self, index: int) -> str | None:
        index = self._checked(index)
        return None if self._source.names is None else self._source.names[index]

    def spread(self, count: int) -> list[int]:
        """Up to `count` indices that need no download, in a fixed random order, since files are often sorted."""
        available = self._source.at_hand
        return np.random.default_rng(0).choice(available, min(count, available), replace=False).tolist()

    def fingerprint(self) -> str:
        """A SHA-256 of the inputs, their scale and their labels."""
        digest = hashlib.sha256(f"{self.shape} {self.rescaled}".encode() + self._source.digest())
        if self._source.labels is not None:
            digest.update(self._source.labels.astype("<i8").tobytes())
        if self._source.targets is not None:
            digest.update(self._source.targets.astype("<f8").tobytes())
        return digest.hexdigest()

    def _read(self, index: int, dtype: type[np.floating]) -> Tensor:
        stored = self._source.read(self._checked(index))
        with np.errstate(over="ignore"):
            values = np.array(stored, dtype=dtype, order="C")
        if not np.isfinite(values).all():
            if np.isfinite(stored).all():
                raise InputError(f"input {index} has values too large for {values.dtype}; give it in larger units")
            raise InputError(f"input {index} has missing or infinite values; fill them in, or leave this input out")
        return torch.from_numpy(values / dtype(WHITE) if self.rescaled else values)

    def _checked(self, index: int) -> int:
        if not 0 <= index < len(self):
            raise InputError(f"index {index} is out of range; choose an --index from 0 to {len(self) - 1}")
        return index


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


def _are_pixels(inputs: np.ndarray) -> bool:
    """Whether these are images in 0..255. Measurements that happen to be large must keep their units."""
    shape = [size for size in inputs.shape[1:] if size != 1]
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
