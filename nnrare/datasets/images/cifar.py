"""CIFAR-10 and CIFAR-100 as they are published: pickled or binary batches, unpacked or in their archive.

A pickle is read with inert stand-ins for the few NumPy names that it holds, so none of its code can run.
"""

import io
import math
import pickle
import re
import tarfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from nnrare.datasets.class_names import CIFAR_10, CIFAR_100
from nnrare.datasets.labels import attach_labels
from nnrare.datasets.notices import notify
from nnrare.datasets.source import ArraySource, Options, Source
from nnrare.support import limits
from nnrare.support.errors import InputError
from nnrare.support.files import kind_of, start_of, unreadable

_SHAPE = (3, 32, 32)
_KIND = "a CIFAR batch"
_TEST = ("test_batch", "test_batch.bin", "test", "test.bin")
_BINARY = re.compile(r"(test_batch|data_batch_\d|test|train)\.bin")
_ARCHIVE = re.compile(r"cifar-?100?\b.*\.(tar\.gz|tgz)", re.IGNORECASE)
_FOLDERS = ("", "cifar-10-batches-py", "cifar-10-batches-bin", "cifar-100-python", "cifar-100-binary")
_NUMPY_NAMES = {"_reconstruct", "_frombuffer", "ndarray", "dtype"}


class _Stored:
    """What a NumPy array or type would have been built from."""

    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def array(self) -> np.ndarray:
        if self.state is None:
            data, kind, shape, order = self.arguments[:4]
        else:
            _, shape, kind, is_fortran, data = self.state
            order = "F" if is_fortran else "C"
        code = _text(kind.state[1]) + _text(kind.arguments[0])
        if not re.fullmatch(r"[<>|=][iu][1248]", code):
            raise ValueError("no whole numbers")
        return np.frombuffer(data, code).reshape(shape, order=order)


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "numpy" and name in _NUMPY_NAMES:
            return _Stored
        if (module, name) == ("_codecs", "encode"):  # how Python 3 writes bytes in protocol 2
            return lambda text, _: str.encode(text, "latin1")
        raise InputError(f"Python objects ({module}.{name})")


def is_batch(path: Path) -> bool:
    named = _BINARY.fullmatch(path.name) or _ARCHIVE.fullmatch(path.name)
    return bool(named) or kind_of(start_of(path)) == "a Python pickle"


def find_test_batch(folder: Path) -> Path | None:
    """In the folder itself, or in torchvision's root."""
    files = (folder / inner / name for inner in _FOLDERS for name in _TEST)
    return next((file for file in files if file.is_file() and is_batch(file)), None)


def load_batch(path: Path, options: Options) -> Source:
    try:
        name, data = _from_archive(path) if _ARCHIVE.fullmatch(path.name) else (path.name, _contents(path))
        read: Callable[..., tuple[np.ndarray, np.ndarray, bool]] = _binary if name.endswith(".bin") else _pickled
        rows, labels, is_fine = read(data, name, path)
        source = ArraySource(rows.reshape(len(rows), *_SHAPE), path)
    except InputError:
        raise
    except Exception as error:  # a damaged pickle or archive has many ways to fail
        raise unreadable(path, _KIND, "copy it again, or save other data as .npy or .npz") from error
    attach_labels(source, labels, path)
    names = CIFAR_100 if is_fine else CIFAR_10
    source.class_names = list(names) if labels.max() < len(names) else None
    return source


def _contents(path: Path) -> bytes:
    limits.ARRAY_BYTES.check(path.stat().st_size, f"{path} holds", limits.AS_NPY)
    return path.read_bytes()


def _from_archive(path: Path) -> tuple[str, bytes]:
    with tarfile.open(path, "r|gz") as archive:
        for member in archive:
            limits.ARRAY_BYTES.check(member.offset_data + member.size, f"{path} holds at least", limits.AS_NPY)
            if member.isfile() and (name := PurePosixPath(member.name).name) in _TEST:
                notify(f"using {name} in {path.name}, and no other batch")
                return name, archive.extractfile(member).read()  # type: ignore[union-attr]
    raise InputError(f"{path} holds no test batch; unpack it, and pass one of its batches")


def _binary(data: bytes, name: str, path: Path) -> tuple[np.ndarray, np.ndarray, bool]:
    """A record is its label and then its pixels. CIFAR-100 puts a coarse label first."""
    start = 1 if "batch" in name else 2
    records = np.frombuffer(data, np.uint8).reshape(-1, start + math.prod(_SHAPE))
    return records[:, start:], records[:, start - 1], start == 2


def _pickled(data: bytes, name: str, path: Path) -> tuple[np.ndarray, np.ndarray, bool]:
    try:
        batch = {_text(key): value for key, value in _Unpickler(io.BytesIO(data), encoding="bytes").load().items()}
    except InputError as error:
        raise InputError(f"{path} holds {error}, which could run code; save the data as .npy or .npz") from None
    labels = batch["fine_labels" if "fine_labels" in batch else "labels"]
    labels = labels.array() if isinstance(labels, _Stored) else np.fromiter(labels, np.int64)
    return batch["data"].array(), labels, "fine_labels" in batch


def _text(value: Any) -> str:
    return value.decode("latin1") if isinstance(value, bytes) else str(value)
