"""`Dataset`, the common interface to all data."""

import copy
import hashlib
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nnrare.datasets.class_names import ClassNames, are_synsets
from nnrare.datasets.images.photographs import ImageArray, Photographs
from nnrare.datasets.notices import listed, notify
from nnrare.datasets.source import WHITE, Source
from nnrare.support.errors import InputError
from nnrare.support.framing import Framing

_NAMES_SHOWN = 6


class Dataset:
    """Inputs in the units that noise is added in. Make one with `load_data`.

    Attributes:
        shape: that of one input.
        title: what it is called in a result's record.
        class_names: the name of each class number, where there are names.
        has_model_names: those names are the model's, and not the source's own.
        framing: how its images are resized and cropped.
        columns: the name of each element of an input, where the source has names.
        rescaled: stored values in 0..255 are divided by 255.
    """

    def __init__(self, source: Source, rescale: bool, title: str = "") -> None:
        self._source = self._stored = source
        self._numbers: list[int] | None = None
        self.title = title or f"{len(source):,} inputs"
        self.framing: Framing | None = None
        self.has_model_names = False
        self.shape = tuple(source.shape)
        self.class_names = source.class_names
        self.columns = source.columns
        self.labelled = source.labelled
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
        label = self._source.label(self._checked(index))
        return self._numbers[label] if self._numbers and label is not None and label < len(self._numbers) else label

    @property
    def are_photographs(self) -> bool:
        """Whether the inputs are images that come at their own sizes, and not an array."""
        return isinstance(self._stored, Photographs)

    @property
    def renumbering(self) -> str | None:
        """A SHA-256 of the model's number for each of the source's classes, if they differ."""
        return hashlib.sha256(str(self._numbers).encode()).hexdigest() if self._numbers else None

    @property
    def label_names(self) -> list[str] | None:
        """The class names, if the labels got their numbers from those."""
        return None if self.has_model_names else self.class_names

    def framed(self, framing: Framing) -> "Dataset":
        """The same images, resized and cropped in this way only."""
        other, stored = copy.copy(self), self._stored
        other._source = (stored if isinstance(stored, Photographs) else ImageArray(stored)).framed(framing)
        other.framing, other.shape, other.columns = framing, other._source.shape, None
        vars(other).pop("exact_dtype", None)
        return other

    def named(self, model: ClassNames) -> "Dataset":
        """With the model's class names. Labels that are names get its numbers; InputError if it lacks some."""
        other, own = copy.copy(self), self._stored.class_names or []
        other.class_names, other.has_model_names, other._numbers = list(model.names), True, None
        numbers = model.numbers(own)
        # As many classes, in no other order, may be spelled differently or translated.
        if not own or (len(own) == len(model.names) and all(new in (old, None) for old, new in enumerate(numbers))):
            return other
        if unknown := [name for name, number in zip(own, numbers, strict=True) if number is None]:
            raise InputError(f"the model's classes do not include {listed(unknown)}; spell the labels as it does")
        other._numbers = [number for number in numbers if number is not None]
        return other

    def announce_order(self) -> "Dataset":
        """Say so if the classes' numbers are a guess."""
        if (where := self._stored.sorted_in) and (names := self.label_names):
            shown = ", ".join(f"{number} = {name}" for number, name in enumerate(names[:_NAMES_SHOWN]))
            shown += ", …" * (len(names) > _NAMES_SHOWN)
            remedy = "pass --class-names imagenet" if are_synsets(names) else "list its names in --class-names FILE"
            notify(
                f"the classes in {where} are numbered in alphabetical order ({shown}); "
                f"if the model's order differs, {remedy}, or name them by their numbers"
            )
        return self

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
        """A SHA-256 of the inputs, their scale and their labels, before any framing or renumbering."""
        digest = hashlib.sha256(f"{tuple(self._stored.shape)} {self.rescaled}".encode() + self._source.digest())
        if self._source.labels is not None:
            digest.update(self._source.labels.astype("<i8").tobytes())
        if self._source.targets is not None:
            digest.update(self._source.targets.astype("<f8").tobytes())
        return digest.hexdigest()

    def _read(self, index: int, dtype: type[np.floating]) -> Tensor:
        stored = self._source.read(self._checked(index))
        with np.errstate(over="ignore"):
            values = np.array(stored, dtype=dtype, order="C").reshape(self.shape)
        if not np.isfinite(values).all():
            if np.isfinite(stored).all():
                raise InputError(f"input {index} has values too large for {values.dtype}; give it in larger units")
            raise InputError(f"input {index} has missing or infinite values; fill them in, or leave this input out")
        return torch.from_numpy(values / dtype(WHITE) if self.rescaled else values)

    def _checked(self, index: int) -> int:
        if not 0 <= index < len(self):
            raise InputError(f"index {index} is out of range; choose an --index from 0 to {len(self) - 1}")
        return index
