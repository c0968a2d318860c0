"""NumPy's .npy and .npz files. A header is checked before its values are read, and nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from nnrare.datasets.labels import attach_labels
from nnrare.datasets.notices import listed, notify
from nnrare.datasets.source import ArraySource, Options, Source, check_shape
from nnrare.support import limits
from nnrare.support.errors import InputError
from nnrare.support.files import NPY, NPZ, unreadable

_INPUTS = ("x", "images", "inputs", "data", "features")
_LABELS = ("y", "labels", "label", "targets", "target")
# The test split first, then names that have no split.
_SPLITS = ("{}_test", "test_{}", "{}test", "{}", "{}_val", "val_{}")


def read_npy(path: Path) -> np.ndarray:
    """The array, mapped from the file."""
    with _reading(path, NPY), path.open("rb") as file:
        _, size = _header(file, path.stat().st_size, path)
        file.seek(size, 1)
        _announce_trailing_bytes(file, path.name)
        return npy.open_memmap(path, mode="r")


class Archive:
    """The arrays of a .npz file. Make one with `open_npz`."""

    def __init__(self, file: zipfile.ZipFile, path: Path) -> None:
        self._file, self._path = file, path
        self._members = {each.filename[:-4]: each for each in file.infolist() if each.filename.endswith(".npy")}
        self.names = list(self._members)
        if not self.names:
            raise ValueError("no arrays")
        # Python unpacks the other kinds of compression without any bound.
        if any(each.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for each in file.infolist()):
            raise InputError(f"{path} is not compressed as NumPy does it; save it again with numpy.savez")

    def shape(self, name: str) -> tuple[int, ...]:
        return self._header(name)[0]

    def read(self, name: str) -> np.ndarray:
        limits.ARRAY_BYTES.check(self._header(name)[1], f"the array {name} in {self._path} takes", limits.AS_NPY)
        with self._file.open(self._members[name]) as file:
            values = npy.read_array(file, allow_pickle=False)
            _announce_trailing_bytes(file, f"{name} in {self._path.name}")
        return values

    def others(self, *used: str | None) -> list[str]:
        """The names of all else in the file, an earlier array of the same name included."""
        members = [self._members[name] for name in used if name is not None]
        return [each.filename.removesuffix(".npy") for each in self._file.infolist() if each not in members]

    def _header(self, name: str) -> tuple[tuple[int, ...], int]:
        with self._file.open(self._members[name]) as file:
            return _header(file, self._members[name].file_size, self._path)


@contextmanager
def open_npz(path: Path) -> Iterator[Archive]:
    with _reading(path, NPZ), zipfile.ZipFile(path) as file:
        yield Archive(file, path)


def load_npy(path: Path, options: Options) -> Source:
    return ArraySource(read_npy(path), path)


def load_npz(path: Path, options: Options) -> Source:
    with open_npz(path) as archive:
        inputs, labels = _by_name(archive.names) or _by_shape(archive, path)
        check_shape(archive.shape(inputs), path)
        values = archive.read(inputs)
        classes = None if labels is None or options.labels is not None else archive.read(labels)
        if others := archive.others(inputs, labels):
            labelled = "" if classes is None else f" and {labels} as the labels"
            notify(f"using {inputs} in {path.name} as the inputs{labelled}, and not {listed(others)}")
    source = ArraySource(values, path)
    if classes is not None:
        attach_labels(source, classes, path, options.targets)
    return source


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, Warning):
        raise
    except Exception as error:  # a damaged header reaches Python's own parser, which has many ways to fail
        raise unreadable(path, kind) from error


def _announce_trailing_bytes(file: IO[bytes], name: str) -> None:
    """Say so if anything follows an array's last value."""
    if (surplus := file.read(len(npy.MAGIC_PREFIX))) == npy.MAGIC_PREFIX:
        notify(f"{name} holds several arrays, one after another; only the first is read")
    elif surplus:
        notify(f"{name} goes on past the values that its header declares, and only those are read; save it again")


def _header(file: IO[bytes], stored: int, path: Path) -> tuple[tuple[int, ...], int]:
    """The shape, and the bytes that the values take, which must be among the `stored` ones."""
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise InputError(f"{path} holds Python objects; save a plain array of numbers instead")
    size, present = math.prod(shape) * dtype.itemsize, stored - file.tell()
    if not 0 <= size <= present:
        raise InputError(
            f"{path} is truncated or damaged ({present:,} bytes where its header promises {size:,}); "
            "save or copy it again"
        )
    return shape, size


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


def _by_shape(archive: Archive, path: Path) -> tuple[str, str | None]:
    if len(archive.names) == 1:
        return archive.names[0], None
    if len(archive.names) == 2:
        shapes = {name: archive.shape(name) or (1,) for name in archive.names}
        labels, inputs = sorted(shapes, key=lambda name: math.prod(shapes[name]))
        if math.prod(shapes[labels]) == shapes[inputs][0] < math.prod(shapes[inputs]):
            return inputs, labels
        if inputs.lower() in _INPUTS:
            return inputs, None
    raise InputError(
        f"it is not clear which arrays of {path} to use ({', '.join(archive.names)}); "
        "save the inputs as x and the labels as y"
    )
