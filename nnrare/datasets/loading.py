"""Choosing the reader for a data source."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from nnrare.datasets import arrays, idx, tables
from nnrare.datasets.dataset import WHITE, Dataset, Options, Source
from nnrare.datasets.labels import attach_labels
from nnrare.datasets.mnist import MnistTest
from nnrare.datasets.notices import notify
from nnrare.support.errors import InputError
from nnrare.support.files import Home, kind_of, readable_file, start_of

_READERS: dict[str, Callable[[Path, Options], Source]] = {
    ".npy": arrays.load_npy,
    ".npz": arrays.load_npz,
    **dict.fromkeys(tables.SUFFIXES, tables.load_table),
}


def load_data(
    source: str | Path | None = None,
    *,
    rescale: bool = True,
    label_column: str | int | None = None,
    labels: str | Path | None = None,
    targets: bool = False,
    trust: bool = False,
) -> Dataset:
    """Read inputs, and their labels where the source has them.

    Args:
        source: an IDX, .npy, .npz, CSV or image file, or a folder of IDX files or images. None is MNIST's test set.
        rescale: divide images in 0..255 by 255. Other data keeps its units either way.
        label_column: in a table, the label's name, its position from 0, "first", "last" or "none".
        labels: a .npy, IDX or text file with one label for each input, in place of the source's own.
        targets: read labels as a regressor's real numbers, one or several for each input.
        trust: follow links that lead out of the source's folder.

    Raises:
        InputError: the source is missing, damaged, too large or ambiguous.
    """
    if source is None:
        if label_column is not None or labels is not None:
            raise InputError("--labels and --label-column describe your own data; pass it with --data")
        return Dataset(MnistTest(), rescale)
    path = Path(os.path.expanduser(source))
    reader = _load_folder if os.path.isdir(path) else _reader(readable_file(path))
    options = Options(Home(path, trust), label_column, None if labels is None else readable_file(labels), targets)
    if label_column is not None and reader is not tables.load_table:
        raise InputError(f"--label-column applies to CSV files, and {path} is not one; use --labels FILE instead")
    stored = reader(path, options)
    if options.labels is not None:
        attach_labels(stored, _read_labels(options.labels, stored), options.labels, targets)
    if rescale and stored.pixels:
        otherwise = "keeps them" if stored.white == WHITE else "gives 0..255"
        notify(
            f"the pixels in {path.name or path} are rescaled from 0..{stored.white} to 0..1; --no-rescale {otherwise}"
        )
    return Dataset(stored, rescale)


def _reader(path: Path) -> Callable[[Path, Options], Source]:
    from nnrare.datasets import images, pages  # the default audit does without Pillow

    # IDX files have no suffix of their own.
    if idx.is_idx(path):
        return idx.load_idx
    reader = _READERS.get(Path(path.name.lower().removesuffix(".gz")).suffix)
    if reader is None and path.name.lower().endswith(pages.image_suffixes()):
        return images.load_image
    if reader is None and "idx" in path.name:
        return idx.load_idx
    if reader is None:
        with suppress(InputError):
            pages.read_contents(path)
            return images.load_image
    if reader is None or (path.suffix == ".gz" and reader is not tables.load_table):
        kind = kind_of(start_of(path))
        raise InputError(
            f"{path} {f'is {kind}, and ' if kind else ''}has no suffix that nnrare reads data from; "
            "pass a .npy, .npz, .csv, IDX or image file"
        )
    return reader


def _load_folder(folder: Path, options: Options) -> Source:
    from nnrare.datasets import folders

    if file := idx.find_split(folder):
        notify(f"using the images in {file}, and no others in that folder")
        return idx.load_idx(readable_file(options.home.admit(file)), options)
    source = folders.load_image_folder(folder, options)
    if source is None:
        raise InputError(f"{folder} holds no images and no IDX files; pass such a folder, or a data file itself")
    return source


def _read_labels(path: Path, source: Source) -> np.ndarray:
    if path.suffix.lower() == ".npy":
        return arrays.read_npy(path)
    return idx.read_idx(path) if idx.is_idx(path) else tables.read_label_table(path, source.names)
