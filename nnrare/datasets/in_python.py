"""Data that is already in Python: an array with one input a row, or a torch `Dataset`."""

import hashlib
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import data as torch_data

from nnrare.datasets.images.photographs import Photographs
from nnrare.datasets.labels import attach_labels
from nnrare.datasets.source import ArraySource, Source
from nnrare.datasets.tables import is_label_name
from nnrare.support.errors import InputError
from nnrare.support.text import cause

# The items that are read to judge a data set's kind and to hash it. Reading all could take hours.
_JUDGED, _HASHED = 8, 256
_INPUT_KEYS = ("image", "img", "pixel_values", "x", "input", "inputs", "features")


def is_torch_dataset(data: Any) -> bool:
    """Hugging Face's has the same two methods, but is no subclass."""
    return isinstance(data, torch_data.Dataset | torch_data.DataLoader) or hasattr(data, "features")


def from_array(data: Any, labels: Any, targets: bool) -> Source:
    try:
        source = ArraySource(_array(data), Path("data"))
        source.labels = None if labels is None else _array(labels)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"data must be an array with one input a row, a path, a torch Dataset, or load_data's result: {error}"
        ) from None
    if source.labels is not None and targets:
        attach_labels(source, source.labels, Path("labels"), targets)
    if source.labels is not None and (source.labels.shape != (len(source),) or source.labels.dtype.kind not in "iu"):
        raise InputError(
            f"labels must be {len(source)} whole numbers, the class of each input; for a regressor's targets, "
            "pass fails='error:T'"
        )
    if source.labels is not None and set(np.unique(source.labels)) == {-1, 1}:
        attach_labels(source, source.labels, Path("labels"))
    return source


def from_torch(data: Any, targets: bool) -> Source:
    """Items are read as they are needed. Each is an input, an input and its label, or a mapping that holds them."""
    data = data.dataset if isinstance(data, torch_data.DataLoader) else data
    if isinstance(data, torch_data.IterableDataset) or not hasattr(data, "__len__") or not len(data):
        raise InputError(f"this {type(data).__name__} has no items that an index can choose; give a map-style Dataset")
    first, label = _item(data, 0)
    # A transform that is random must not have moved the caller's generator.
    with torch.random.fork_rng(devices=[]):
        again = [_item(data, 0)[0] for _ in range(_JUDGED)]
    if not all(np.array_equal(_array(first), _array(each), equal_nan=True) for each in again):
        raise InputError("this Dataset gives another input each time; take the random steps out of its transform")
    source = _TorchImages(data) if hasattr(first, "getbands") else _TorchArrays(data)
    if label is not None and (targets or isinstance(label, str) or np.size(_array(label)) > 1):
        labels = np.stack([_array(_item(data, index)[1]) for index in range(len(data))])
        attach_labels(source, labels, Path(type(data).__name__), targets)
    elif label is not None:
        source.reads_labels, source.class_names = True, _class_names(data)
    return source


class _TorchItems(Source):
    reads_labels = False

    def __init__(self, data: Any) -> None:
        self._data, self._labels = data, dict[int, int]()

    def __len__(self) -> int:
        return len(self._data)

    @property
    def labelled(self) -> bool:
        return self.reads_labels or super().labelled

    def label(self, index: int) -> int | None:
        if not self.reads_labels:
            return super().label(index)
        if index not in self._labels:
            listed = self._listed_labels
            label = _array(_item(self._data, index)[1] if listed is None else listed[index]).item()
            if not (isinstance(label, int | float) and label >= 0 and float(label).is_integer()):
                raise InputError(
                    f"item {index} has the label {label!r}; number the classes from 0, or pass fails='error:T'"
                )
            self._labels[index] = int(label)
        return self._labels[index]

    def digest(self) -> bytes:
        digest = hashlib.sha256(str(len(self)).encode())
        for index in self._spread(_HASHED):
            try:
                digest.update(
                    b"".join(
                        np.ascontiguousarray(_array(part)).data for part in _item(self._data, index) if part is not None
                    )
                )
            except InputError:
                digest.update(b"unreadable")
        return digest.digest()

    @cached_property
    def _listed_labels(self) -> Any:
        """torchvision's data sets list their labels, which saves decoding an image for each."""
        is_torchvision = type(self._data).__module__.startswith("torchvision.")
        return getattr(self._data, "targets", None) if is_torchvision and not self._data.target_transform else None

    def _spread(self, count: int) -> list[int]:
        return np.unique(np.linspace(0, len(self) - 1, count).astype(int)).tolist()


class _TorchArrays(_TorchItems):
    def __init__(self, data: Any) -> None:
        super().__init__(data)
        first = np.atleast_1d(_array(_item(data, 0)[0]))
        self._first = ArraySource(first[None], Path(type(data).__name__))
        self.shape, self.pixels = first.shape, self._first.pixels and first.dtype == np.uint8

    def read(self, index: int) -> np.ndarray:
        values = np.atleast_1d(_array(_item(self._data, index)[0]))
        if values.shape != self.shape:
            raise InputError(f"item {index} has the shape {values.shape}, and item 0 {self.shape}; give them one size")
        return values

    @property
    def exceeds_float32(self) -> bool:
        return self._first.exceeds_float32


class _TorchImages(_TorchItems, Photographs):
    pixels = True

    def __init__(self, data: Any) -> None:
        super().__init__(data)
        self.find_shape()

    def decoded(self, index: int) -> np.ndarray:
        image = _item(self._data, index)[0]
        if image.mode.startswith(("I", "F")):
            raise InputError(f"item {index} has more than 8 bits a pixel; have the transform give a tensor in 0..1")
        return np.atleast_3d(np.asarray(image.convert("L" if image.mode in ("1", "L", "LA") else "RGB"))).transpose(
            2, 0, 1
        )

    def place(self, index: int) -> str:
        return f"item {index}"


def _item(data: Any, index: int) -> tuple[Any, Any]:
    """An input, and its label or None."""
    try:
        item = data[index]
    except Exception as error:
        raise InputError(f"item {index} of the Dataset raised {type(error).__name__}: {cause(error)}") from error
    if isinstance(item, Mapping):
        if (key := next((key for key in _INPUT_KEYS if key in item), None)) is None:
            raise InputError(
                f"the Dataset's items have the keys {', '.join(map(str, item))}; give pairs (input, label)"
            )
        return item[key], next((item[name] for name in item if name == "y" or is_label_name(str(name))), None)
    if isinstance(item, tuple) or (isinstance(item, list) and hasattr(item[0], "shape")):
        return item[0], item[1] if len(item) > 1 else None
    return item, None


def _class_names(data: Any) -> list[str] | None:
    while isinstance(data, torch_data.Subset):
        data = data.dataset
    features = getattr(data, "features", None)
    names = getattr(features.get("label"), "names", None) if isinstance(features, Mapping) else None
    if names is None and not getattr(data, "target_transform", None):
        names = getattr(data, "classes", None)
    # torchvision's ImageNet gives each class its synonyms.
    return [str(name[0] if isinstance(name, tuple) else name) for name in names] if isinstance(names, list) else None


def _array(values: Any) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)
