"""NumPy's .npy and .npz files."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from nnrare.datasets.dataset import ArraySource, Options, Source
from nnrare.datasets.labels import attach_labels
from nnrare.errors import InputError

_INPUTS = ("x", "images", "inputs", "data", "features")
_LABELS = ("y", "labels", "label", "targets", "target")
# The test split first, then names that have no split.
_SPLITS = ("{}_test", "test_{}", "{}test", "{}", "{}_val", "val_{}")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, EOFError, OSError, zipfile.BadZipFile, zlib.error) as error:
        if "object" in str(error).lower():
            raise InputError(f"{path} holds Python objects; save a plain array of numbers instead") from error
        raise InputError(f"{path} is truncated, or is not a NumPy file; save it again with numpy.save") from error


def read_npy(path: Path) -> np.ndarray:
    with _reading(path):
        return np.lib.format.open_memmap(path, mode="r")


def load_npy(path: Path, options: Options) -> Source:
    return ArraySource(read_npy(path), path)


def load_npz(path: Path, options: Options) -> Source:
    with _reading(path), path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
        inputs, labels = _by_name(archive.files) or _by_shape(archive, path)
        source = ArraySource(np.asarray(archive[inputs]), path)
        if labels is not None and options.labels is None:
            attach_labels(source, archive[labels], path)
    return source


def _by_name(names: list[str]) -> tuple[str, str | None] | None:
    spelled = {name.lower(): name for name in names}
    for split in _SPLITS:
        inputs, labels = (
            [spelled[split.format(word)] for word in words if split.format(word) in spelled]
            for words in (_INPUTS, _LABELS)
        )
        if len(inputs) == 1 and (labels or len(names) != 2):
            return inputs[0], labels[0] if labels else None
    return None


def _by_shape(archive: np.lib.npyio.NpzFile, path: Path) -> tuple[str, str | None]:
    if len(archive.files) == 1:
        return archive.files[0], None
    if len(archive.files) == 2:
        arrays = {name: np.atleast_1d(archive[name]) for name in archive.files}
        labels, inputs = sorted(arrays, key=lambda name: arrays[name].size)
        if arrays[labels].size == len(arrays[inputs]) < arrays[inputs].size:
            return inputs, labels
        if inputs.lower() in _INPUTS:
            return inputs, None
    raise InputError(
        f"it is not clear which arrays of {path} to use ({', '.join(archive.files) or 'it has none'}); "
        "save the inputs as x and the labels as y"
    )
