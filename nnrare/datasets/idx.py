"""The IDX format of MNIST and its relatives: a type, some big-endian sizes, and the values."""

import math
import re
from pathlib import Path

import numpy as np

from nnrare.datasets.dataset import ArraySource, Options, Source
from nnrare.datasets.files import contents
from nnrare.datasets.labels import attach_labels
from nnrare.errors import InputError

_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_IMAGES = re.compile(r"images([-._])idx\d")
_SPLITS = {"test": re.compile(r"t10k|test"), "train": re.compile(r"train")}


def is_idx(start: bytes) -> bool:
    return len(start) >= 4 and start[:2] == b"\0\0" and start[2] in _TYPES and start[3] > 0


def read_idx(path: Path) -> np.ndarray:
    data = contents(path)
    if not is_idx(data):
        raise InputError(f"{path} is not an IDX file; download or copy it again")
    dtype, header = np.dtype(_TYPES[data[2]]), 4 + 4 * data[3]
    shape = [int.from_bytes(data[start : start + 4]) for start in range(4, header, 4)]
    expected = header + math.prod(shape) * dtype.itemsize
    if len(data) != expected:
        raise InputError(
            f"{path} is truncated or damaged ({len(data):,} bytes where its header promises {expected:,}); "
            "download or copy it again"
        )
    return np.frombuffer(data, dtype, offset=header).reshape(shape)


def load_idx(path: Path, options: Options) -> Source:
    """An images file, with the labels file that lies beside it."""
    inputs = read_idx(path)
    if inputs.ndim == 1:
        raise InputError(f"{path} holds labels; pass the images file, or the folder that holds both")
    # One grey channel, as torchvision gives it.
    source = ArraySource(inputs[:, None] if inputs.ndim == 3 else inputs, path)
    stem = _IMAGES.sub(r"labels\1idx1", path.name).removesuffix(".gz")
    beside = [file for file in (path.with_name(stem), path.with_name(f"{stem}.gz")) if file.is_file()]
    if beside and _IMAGES.search(path.name) and options.labels is None:
        attach_labels(source, read_idx(beside[0]), beside[0])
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
