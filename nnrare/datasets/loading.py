"""Choosing the reader for a data source."""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from nnrare.datasets import arrays, idx, images, tables
from nnrare.datasets.dataset import Dataset, Options, Source
from nnrare.datasets.files import contents
from nnrare.datasets.labels import attach_labels
from nnrare.datasets.mnist import MnistTest
from nnrare.errors import InputError, NnrareWarning

_READERS: dict[str, Callable[[Path, Options], Source]] = {
    ".npy": arrays.load_npy,
    ".npz": arrays.load_npz,
    **dict.fromkeys(images.SUFFIXES, images.load_image),
    **dict.fromkeys(tables.SUFFIXES, tables.load_table),
}


def load_data(
    source: str | Path | None = None,
    *,
    rescale: bool = True,
    label_column: str | int | None = None,
    labels: str | Path | None = None,
) -> Dataset:
    """Read inputs, and their labels where the source has them.

    Args:
        source: an IDX, .npy, .npz, CSV or image file, or a folder of IDX files or images. None is MNIST's test set.
        rescale: divide images in 0..255 by 255. Other data keeps its units either way.
        label_column: in a table, the label's name, its position from 0, "first", "last" or "none".
        labels: a .npy, IDX or text file with one label for each input, in place of the source's own.

    Raises:
        InputError: the source is missing, damaged or ambiguous.
    """
    if source is None:
        if label_column is not None or labels is not None:
            raise InputError("--labels and --label-column describe your own data; pass it with --data")
        return Dataset(MnistTest(), rescale)
    path = _existing(source)
    options = Options(label_column, None if labels is None else _existing(labels))
    reader = _load_folder if path.is_dir() else _reader(path)
    if label_column is not None and reader is not tables.load_table:
        raise InputError(f"--label-column applies to CSV files, and {path} is not one; use --labels FILE instead")
    stored = reader(path, options)
    if options.labels is not None:
        attach_labels(stored, _read_labels(options.labels), options.labels)
    if rescale and stored.pixels:
        message = f"the pixels in {path.name or path} are rescaled from 0..255 to 0..1; --no-rescale keeps them"
        warnings.warn(message, NnrareWarning, stacklevel=2)
    return Dataset(stored, rescale)


def _existing(source: str | Path) -> Path:
    path = Path(source).expanduser()
    if not path.exists():
        raise InputError(f"there is no file or folder {path}; check the path")
    if path.is_file() and path.stat().st_size == 0:
        raise InputError(f"{path} is empty; save or copy it again")
    return path


def _reader(path: Path) -> Callable[[Path, Options], Source]:
    # IDX files have no suffix of their own.
    if idx.is_idx(contents(path, 4)):
        return idx.load_idx
    reader = _READERS.get(Path(path.name.lower().removesuffix(".gz")).suffix)
    if reader is None and "idx" in path.name:
        return idx.load_idx
    if reader is None or (path.suffix == ".gz" and reader is not tables.load_table):
        raise InputError(f"{path} is in no format that nnrare reads; save it as .npy, .npz, CSV, IDX or an image")
    return reader


def _load_folder(folder: Path, options: Options) -> Source:
    if file := idx.find_split(folder):
        return idx.load_idx(file, options)
    source = images.load_image_folder(folder)
    if source is None:
        raise InputError(f"{folder} holds no images and no IDX files; pass such a folder, or a data file itself")
    return source


def _read_labels(path: Path) -> np.ndarray:
    if path.suffix.lower() == ".npy":
        return np.array(arrays.read_npy(path))
    return idx.read_idx(path) if idx.is_idx(contents(path, 4)) else tables.read_label_table(path)
