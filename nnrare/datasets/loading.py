"""Choosing the reader for a data source."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nnrare.datasets import arrays, idx, parquet, tables
from nnrare.datasets.class_names import read_class_names
from nnrare.datasets.dataset import Dataset
from nnrare.datasets.images.mnist import MnistTest
from nnrare.datasets.in_python import from_torch, is_torch_dataset
from nnrare.datasets.labels import attach_labels
from nnrare.datasets.notices import notify
from nnrare.datasets.source import WHITE, Options, Source
from nnrare.support.errors import InputError
from nnrare.support.files import Home, kind_of, readable_file, start_of
from nnrare.support.framing import Framing, read_sides

_READERS: dict[str, Callable[[Path, Options], Source]] = {
    ".npy": arrays.load_npy,
    ".npz": arrays.load_npz,
    ".parquet": parquet.load_parquet,
    **dict.fromkeys(tables.SUFFIXES, tables.load_table),
}


def load_data(
    source: Any = None,
    *,
    rescale: bool = True,
    label_column: str | int | None = None,
    labels: str | Path | None = None,
    targets: bool = False,
    class_names: Any = None,
    shape: Any = None,
    resize: Any = None,
    crop: Any = None,
    trust: bool = False,
) -> Dataset:
    """Read inputs, and their labels where the source has them.

    Args:
        source: an IDX, .npy, .npz, CSV, Parquet, CIFAR or image file, a folder of such files, or a torch `Dataset`.
            None is MNIST's test set.
        rescale: divide images in 0..255 by 255. Other data keeps its units either way.
        label_column: in a table, the label's name, its position from 0, "first", "last" or "none".
        labels: a .npy, IDX or text file with one label for each input, in place of the source's own.
        targets: read labels as a regressor's real numbers, one or several for each input.
        class_names: in the model's order: a list, a file, or "imagenet", "cifar10", "cifar100" or "fashion-mnist".
        shape: that of one input, for flat rows. (32, 32, 3) has the channels last.
        resize: the length of an image's shorter side, or its (height, width).
        crop: the side of a square that is then cut from its centre, or (height, width).
        trust: follow links that lead out of the source's folder.

    Raises:
        InputError: the source is missing, damaged, too large or ambiguous.
    """
    views = {"class_names": class_names, "shape": shape, "resize": resize, "crop": crop}
    options = {"label_column": label_column, "labels": labels, "targets": targets, "trust": trust}
    return read_data(source, rescale=rescale, **options, **views).announce_order()


def read_data(
    source: Any,
    *,
    rescale: bool = True,
    class_names: Any = None,
    shape: Any = None,
    resize: Any = None,
    crop: Any = None,
    **options: Any,
) -> Dataset:
    """As `load_data`, for a caller that may yet learn the classes' order from the model."""
    framing, names = Framing.checked(resize, crop), read_class_names(class_names)
    stored, title = _source(source, **options)
    if shape is not None:
        stored.reshape(read_sides("shape", shape, "the sides of one input, as in 32x32x3"))
    if rescale and stored.pixels and source is not None:
        otherwise = "keeps them" if stored.white == WHITE else "gives 0..255"
        notify(
            f"the pixels in {Path(title).name or title} are rescaled from 0..{stored.white} to 0..1; "
            f"--no-rescale {otherwise}"
        )
    data = Dataset(stored, rescale, title)
    data = data.framed(framing) if framing else data
    return data.named(names) if names else data


def _source(
    source: Any, label_column: Any = None, labels: Any = None, targets: bool = False, trust: bool = False
) -> tuple[Source, str]:
    if not isinstance(source, str | os.PathLike):
        if label_column is not None or labels is not None:
            raise InputError("--labels and --label-column describe your own data; pass it with --data")
        if source is None:
            return MnistTest(), "the MNIST test set"
        if not is_torch_dataset(source):
            raise InputError(f"load_data takes a path or a torch Dataset, not a {type(source).__name__}")
        stored = from_torch(source, targets)
        return stored, f"a {type(source).__name__} of {len(stored):,} inputs"
    path = Path(os.path.expanduser(source))
    reader = _folder_reader(path) if os.path.isdir(path) else _reader(readable_file(path))
    options = Options(Home(path, trust), label_column, None if labels is None else readable_file(labels), targets)
    if label_column is not None and getattr(reader, "func", reader) not in (tables.load_table, parquet.load_parquet):
        raise InputError(
            f"--label-column applies to CSV files and Parquet, and {path} is neither; use --labels FILE instead"
        )
    stored = reader(path, options)
    if options.labels is not None:
        attach_labels(stored, _read_labels(options.labels, stored), options.labels, targets)
    return stored, str(source)


def _reader(path: Path) -> Callable[[Path, Options], Source]:
    from nnrare.datasets.images import cifar, files, pages  # the default audit does without Pillow

    # IDX files have no suffix of their own.
    if idx.is_idx(path):
        return idx.load_idx
    reader = _READERS.get(Path(path.name.lower().removesuffix(".gz")).suffix)
    if reader is None and cifar.is_batch(path):
        return cifar.load_batch
    if reader is None and path.name.lower().endswith(pages.image_suffixes()):
        return files.load_image
    if reader is None and "idx" in path.name:
        return idx.load_idx
    if reader is None:
        with suppress(InputError):
            pages.read_contents(path)
            return files.load_image
    if reader is None or (path.suffix == ".gz" and reader is not tables.load_table):
        kind = kind_of(start_of(path))
        raise InputError(
            f"{path} {f'is {kind}, and ' if kind else ''}has no suffix that nnrare reads data from; "
            "pass a .npy, .npz, .csv, .parquet, IDX or image file"
        )
    return reader


def _folder_reader(folder: Path) -> Callable[[Path, Options], Source]:
    shards = [] if idx.find_split(folder) else parquet.find_shards(folder)
    return partial(parquet.load_parquet, shards=shards) if shards else _load_folder


def _load_folder(folder: Path, options: Options) -> Source:
    from nnrare.datasets.images import cifar, folders

    for find, load in ((idx.find_split, idx.load_idx), (cifar.find_test_batch, cifar.load_batch)):
        if file := find(folder):
            notify(f"using the images in {file}, and no others in that folder")
            return load(readable_file(options.home.admit(file)), options)
    source = folders.load_image_folder(folder, options)
    if source is None:
        raise InputError(
            f"{folder} holds no images and no IDX, CIFAR or Parquet files; pass such a folder, or a data file itself"
        )
    return source


def _read_labels(path: Path, source: Source) -> np.ndarray:
    if path.suffix.lower() == ".npy":
        return arrays.read_npy(path)
    return idx.read_idx(path) if idx.is_idx(path) else tables.read_label_table(path, source.names)
