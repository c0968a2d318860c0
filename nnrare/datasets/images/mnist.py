"""The MNIST test set: its first images are bundled, and the rest are fetched when one is first asked for."""

import contextlib
import hashlib
import io
import os
import shutil
import tempfile
from functools import cached_property
from pathlib import Path

import numpy as np

from nnrare.datasets.idx import read_idx
from nnrare.datasets.source import Source
from nnrare.support.bundled import DATA
from nnrare.support.errors import InputError

BUNDLED_IMAGES = DATA / "t1k-images-idx3-ubyte.gz"
BUNDLED_LABELS = DATA / "t1k-labels-idx1-ubyte.gz"
_TEST_FILES = ("t10k-images-idx3-ubyte", "t10k-labels-idx1-ubyte")
_TEST_IMAGES = 10_000


class MnistTest(Source):
    shape = (1, 28, 28)
    pixels = True
    labels: np.ndarray

    def __init__(self) -> None:
        self._images = read_idx(BUNDLED_IMAGES)
        self.labels = read_idx(BUNDLED_LABELS)
        self._failure: InputError | None = None

    def __len__(self) -> int:
        return _TEST_IMAGES

    @property
    def at_hand(self) -> int:
        return len(self._images)

    def read(self, index: int) -> np.ndarray:
        return (self._images if index < self.at_hand else self._whole[0])[index].reshape(self.shape)

    def label(self, index: int) -> int:
        return int((self.labels if index < self.at_hand else self._whole[1])[index])

    def digest(self) -> bytes:
        # The rest never changes, so the bundled part identifies it.
        return hashlib.sha256(b"MNIST test set" + self._images.tobytes()).digest()

    @cached_property
    def _whole(self) -> list[np.ndarray]:
        # A run over many inputs must not wait for the network once for each.
        if self._failure is None:
            try:
                folder = fetch_mnist()
            except InputError as error:
                self._failure = error
            else:
                return [read_idx(folder / name) for name in _TEST_FILES]
        raise InputError(str(self._failure))


def fetch_mnist() -> Path:
    """The folder of MNIST's IDX files in the user's cache, filled through torchvision if it is not there yet."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "nnrare" / "mnist"
    if all((folder / name).is_file() for name in _TEST_FILES):
        return folder
    from torchvision import datasets

    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Files move in whole, so that neither an interruption nor a second process leaves half of one.
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
                datasets.MNIST(scratch, train=False, download=True)
            for file in sorted(Path(scratch).glob("MNIST/raw/*-ubyte"), reverse=True):
                shutil.move(file, folder / file.name)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"only the first 1,000 MNIST test images are bundled, and the rest could not be downloaded to {folder}; "
            "choose an --index below 1000, or pass a folder of MNIST's IDX files with --data"
        ) from error
    return folder
