"""Image files: one, a folder of them, or a folder with a subfolder for each class. They are decoded on demand."""

import hashlib
import os
import re
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np

from nnrare.datasets.dataset import WHITE, Options, Source
from nnrare.datasets.labels import announce_class_order
from nnrare.errors import InputError, NnrareWarning

SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm", ".pbm")
_HELD_OUT = ("test", "testing", "val", "valid", "validation")
# Files opened to settle a folder's size and colour.
_SURVEYED = 32
_WHITE_16_BIT = 65535


class ImageSource(Source):
    """Channels first, as torchvision gives them: one if every surveyed image is grey, else red, green and blue."""

    pixels = True

    def __init__(self, files: list[Path], root: Path) -> None:
        self._files = files
        self.names = [file.relative_to(root).as_posix() for file in files]
        shapes = []
        for file in files[:: max(1, len(files) // _SURVEYED)]:
            with suppress(InputError):
                shapes.append(_decode(file).shape)
        shapes = shapes or [_decode(files[0]).shape]
        ((size, _),) = Counter(shape[1:] for shape in shapes).most_common(1)
        self.shape = (max(shape[0] for shape in shapes), *size)

    def __len__(self) -> int:
        return len(self._files)

    def read(self, index: int) -> np.ndarray:
        file = self._files[index]
        values = _decode(file)
        if values.shape[1:] != self.shape[1:]:
            raise InputError(
                f"{file} is {values.shape[2]}x{values.shape[1]} pixels, but most of the images are "
                f"{self.shape[2]}x{self.shape[1]}; resize them all to the model's input size"
            )
        if len(values) > self.shape[0] and (values != values[0]).any():
            raise InputError(f"{file} is in colour, but the other images are grey; convert it to greyscale")
        return np.broadcast_to(values[: self.shape[0]], self.shape)

    def digest(self) -> bytes:
        digest = hashlib.sha256()
        for file in self._files:
            digest.update(file.name.encode(errors="replace"))
            with suppress(OSError):
                digest.update(file.read_bytes())
        return digest.digest()


def load_image(path: Path, options: Options) -> Source:
    return ImageSource([path], path.parent)


def load_image_folder(folder: Path) -> Source | None:
    """None if the folder holds no images."""
    found = (Path(parent, name) for parent, _, names in os.walk(folder, followlinks=True) for name in names)
    files = [file for file in found if file.suffix.lower() in SUFFIXES and not _is_hidden(file.relative_to(folder))]
    if not files:
        return None
    files.sort(key=lambda file: _natural(file.relative_to(folder).as_posix()))
    owners = [file.relative_to(folder).parts[0] for file in files if file.parent != folder]
    if not owners:
        return ImageSource(files, folder)
    splits = {name.lower(): name for name in owners}
    held_out = [splits[name] for name in _HELD_OUT if name in splits]
    if held_out and splits.keys() <= {*_HELD_OUT, "train", "training"}:
        warnings.warn(f"using the images in {folder / held_out[0]}", NnrareWarning, stacklevel=2)
        return load_image_folder(folder / held_out[0])
    if len(owners) < len(files):
        raise InputError(f"{folder} has images both in class folders and beside them; move them into their classes")
    source = ImageSource(files, folder)
    # An empty class folder still takes its number.
    classes = sorted(child.name for child in folder.iterdir() if child.is_dir() and not _is_hidden(Path(child.name)))
    if all(name.isdecimal() for name in owners):
        source.labels = np.array([int(name) for name in owners])
        numbers = [int(name) for name in classes if name.isdecimal()]
        if numbers != sorted(numbers):
            warnings.warn(
                f"the folders in {folder.name} are read as class numbers; a model trained through torchvision's "
                "ImageFolder has them in alphabetical order instead (10 before 2), and needs them renamed",
                NnrareWarning,
                stacklevel=2,
            )
    elif len(classes) == 1:
        message = (
            f"{folder.name} has one subfolder, {classes[0]}, which gives no class number; the images get no labels"
        )
        warnings.warn(message, NnrareWarning, stacklevel=2)
    else:
        source.labels, source.class_names = np.searchsorted(classes, owners), classes
        announce_class_order(classes, folder)
    return source


def _is_hidden(relative: Path) -> bool:
    return any(part.startswith((".", "__")) for part in relative.parts)


def _natural(name: str) -> list[str | int]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _decode(file: Path) -> np.ndarray:
    """[channels, height, width] in 0..255, upright, without transparency."""
    from PIL import Image, ImageOps

    try:
        with Image.open(file) as opened:
            image = ImageOps.exif_transpose(opened)
            if image.mode.startswith("I"):
                return np.asarray(image, dtype=np.float32)[None] * WHITE / _WHITE_16_BIT
            if image.mode == "F":
                raise InputError(f"{file} has floating-point pixels, whose range is unknown; save them as .npy")
            if image.mode in ("1", "L", "LA"):
                return np.asarray(image.convert("L"))[None]
            values = np.asarray(image.convert("RGBA")).transpose(2, 0, 1)[:3]
            return values[:1] if image.mode == "P" and (values == values[0]).all() else values
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{file} is damaged, or is not an image; replace or remove it") from error
