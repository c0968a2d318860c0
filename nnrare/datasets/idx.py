"""The IDX format of MNIST and its relatives: a type, some big-endian sizes, and the values."""

import math
import os
import re
from pathlib import Path

import numpy as np

from nnrare.datasets.gzipped import CHUNK_BYTES, is_gzipped, unpacked
from nnrare.datasets.labels import attach_labels
from nnrare.datasets.source import ArraySource, Options, Source, check_shape
from nnrare.support import limits
from nnrare.support.errors import InputError
from nnrare.support.files import readable_file, unreadable

_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_IMAGES = re.compile(r"images([-._])idx\d")
_SPLITS = {"test": re.compile(r"t10k|test"), "train": re.compile(r"train")}
# Far above any data set's, and within what NumPy allows.
_MOST_AXES = 32
_AGAIN = "download or copy it again"


def is_idx(path: Path) -> bool:
    with unpacked(path) as file:
        start = file.read(4)
    return len(start) == 4 and start[:2] == b"\0\0" and start[2] in _TYPES and 0 < start[3] <= _MOST_AXES


def read_idx(path: Path) -> np.ndarray:
    """The array, which is mapped from the file unless that is gzipped."""
    if not is_idx(path):
        raise unreadable(path, "an IDX file", _AGAIN)
    with unpacked(path) as file:
        _, _, kind, axes = file.read(4)
        sizes, dtype = file.read(4 * axes), np.dtype(_TYPES[kind])
        if len(sizes) < 4 * axes:
            raise InputError(f"{path} is truncated within its header; {_AGAIN}")
        shape = tuple(np.frombuffer(sizes, ">u4").tolist())
        # A vector holds labels, each of which belongs to an input.
        check_shape((*shape, 1) if axes == 1 else shape, path)
        size = math.prod(shape) * dtype.itemsize
        if not is_gzipped(path):
            _require_size(path.stat().st_size - file.tell(), size, path)
            return np.asarray(np.memmap(path, dtype, "r", file.tell(), shape))
        limits.ARRAY_BYTES.check(size, f"{path} unpacks to", "unpack it with gunzip, and it may have any size")
        values = bytearray()
        # Memory grows with what the file holds, not with what it promises. One byte too many shows a wrong header.
        while chunk := file.read(min(CHUNK_BYTES, size + 1 - len(values))):
            values += chunk
    _require_size(len(values), size, path)
    return np.frombuffer(values, dtype).reshape(shape)


def _require_size(present: int, promised: int, path: Path) -> None:
    if present != promised:
        found = f"{present:,} bytes where its header promises" if present < promised else "more bytes than the promised"
        raise InputError(f"{path} is truncated or damaged ({found} {promised:,}); {_AGAIN}")


def load_idx(path: Path, options: Options) -> Source:
    """An images file, with the labels file that lies beside it."""
    inputs = read_idx(path)
    if inputs.ndim == 1:
        raise InputError(f"{path} holds labels; pass the images file, or the folder that holds both")
    # One grey channel, as torchvision gives it.
    source = ArraySource(inputs[:, None] if inputs.ndim == 3 else inputs, path)
    stem = _IMAGES.sub(r"labels\1idx1", path.name).removesuffix(".gz")
    beside = [file for file in (path.with_name(stem), path.with_name(f"{stem}.gz")) if os.path.lexists(file)]
    if beside and _IMAGES.search(path.name) and options.labels is None:
        attach_labels(source, read_idx(readable_file(options.home.admit(beside[0]))), beside[0], options.targets)
    return source


def find_split(folder: Path, split: str = "test") -> Path | None:
    """A split's images file, in the folder or where torchvision puts it. None if there are no IDX files."""
    for pattern in ("*idx*", "raw/*idx*", "*/raw/*idx*", "*idx*/*idx*"):
        files = [file for file in sorted(folder.glob(pattern), reverse=True) if _IMAGES.search(file.name)]
        # The reverse order lets an unpacked file replace its archive.
        found = {str(file).removesuffix(".gz"): file for file in files if file.is_file() and file.name[0] != "."}
        chosen = [file for file in found.values() if _SPLITS[split].search(file.name)]
        if len(chosen) == 1:
            return chosen[0]
        if found:
            names = ", ".join(str(file.relative_to(folder)) for file in reversed(chosen or list(found.values())))
            raise InputError(f"{folder} has no single {split} split; pass one of its images files ({names})")
    return None
