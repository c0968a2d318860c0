"""Images that are decoded one by one, and so may differ in size until they are framed."""

import copy
from abc import abstractmethod
from collections import Counter
from contextlib import suppress

import numpy as np

from nnrare.datasets.source import Source
from nnrare.support.errors import InputError
from nnrare.support.framing import Framing

# Images decoded to settle a source's size and colour.
_SURVEYED = 32


class Photographs(Source):
    """Channels first, as torchvision gives them: one if every surveyed image is grey, else red, green and blue."""

    _framing: Framing | None = None

    @abstractmethod
    def decoded(self, index: int) -> np.ndarray:
        """One image [channels, height, width], at its own size."""

    @abstractmethod
    def place(self, index: int) -> str:
        """Where it is, for a message."""

    def read(self, index: int) -> np.ndarray:
        values = self._framed(index)
        if values.shape[1:] != self.shape[1:]:
            remedy = (
                "give them one size with --crop" if self._framing else "give them one size with --resize and --crop"
            )
            raise InputError(
                f"{self.place(index)} is {values.shape[2]}x{values.shape[1]} pixels, but most of the images are "
                f"{self.shape[2]}x{self.shape[1]}; {remedy}"
            )
        if len(values) > self.shape[0] and (values != values[0]).any():
            raise InputError(
                f"{self.place(index)} is in colour, but the other images are grey; convert it to greyscale"
            )
        return np.broadcast_to(values[: self.shape[0]], self.shape)

    def reshape(self, shape: tuple[int, ...]) -> None:
        raise InputError("--shape is for rows of numbers; give images a size with --resize and --crop")

    def framed(self, framing: Framing) -> "Photographs":
        other = copy.copy(self)
        other._framing = framing
        other.find_shape()
        return other

    def find_shape(self) -> None:
        shapes = []
        for index in range(0, len(self), max(1, len(self) // _SURVEYED)):
            with suppress(InputError):
                shapes.append(self._framed(index).shape)
        shapes = shapes or [self._framed(0).shape]
        ((size, _),) = Counter(shape[1:] for shape in shapes).most_common(1)
        self.shape = (max(shape[0] for shape in shapes), *size)

    def _framed(self, index: int) -> np.ndarray:
        return self._framing(self.decoded(index), self.place(index)) if self._framing else self.decoded(index)


class ImageArray(Photographs):
    """Another source's inputs as images: grey, or with their channels first or last."""

    def __init__(self, source: Source) -> None:
        self._source, self._sides = source, [side for side in source.shape if side != 1]
        if len(self._sides) not in (2, 3):
            raise InputError(
                f"only images can be resized, and these inputs have the shape {'x'.join(map(str, source.shape))}; "
                "if each row is an image, give its --shape, as in 32x32x3"
            )
        self.labels, self.targets, self.class_names = source.labels, source.targets, source.class_names
        self.names, self.pixels, self.white = source.names, source.pixels, source.white

    def __len__(self) -> int:
        return len(self._source)

    def decoded(self, index: int) -> np.ndarray:
        values = self._source.read(index).reshape(self._sides)
        if values.ndim == 2:
            return values[None]
        return values.transpose(2, 0, 1) if values.shape[2] < values.shape[0] else values

    def place(self, index: int) -> str:
        return f"input {index}"

    def digest(self) -> bytes:
        return self._source.digest()

    def label(self, index: int) -> int | None:
        return self._source.label(index)

    @property
    def labelled(self) -> bool:
        return self._source.labelled

    @property
    def at_hand(self) -> int:
        return self._source.at_hand
