"""A folder of images, perhaps with a subfolder for each class or split. Whatever is passed over is named."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nnrare.datasets.images.files import ImageSource
from nnrare.datasets.images.pages import Contents, image_suffixes, read_contents
from nnrare.datasets.labels import attach_labels, number_by_name
from nnrare.datasets.notices import listed, notify
from nnrare.datasets.source import Options, Source
from nnrare.support import limits
from nnrare.support.errors import InputError
from nnrare.support.files import Home

# What operating systems and tools leave in folders unasked.
_SYSTEM_FILES = re.compile(r"\.DS_Store|\._.*|__MACOSX|Thumbs\.db|desktop\.ini|\.directory|\.gitkeep|__pycache__", re.I)
_TRAINING = ("train", "training")
_HELD_OUT = ("test", "testing", "val", "valid", "validation")


def load_image_folder(folder: Path, options: Options) -> Source | None:
    """None if the folder holds no images."""
    entries = sorted(entry.name for entry in _entries(folder))
    # An empty class folder still takes its number.
    classes = [name for name in entries if os.path.isdir(folder / name) and not name.startswith(".")]
    if split := _held_out_split(folder, classes, options.home):
        others = [name for name in entries if name != split.name]
        notify(f"using the images in {split}" + f", and not {listed(others)}" * bool(others))
        return load_image_folder(split, options)
    found = dict(sorted(_walk(folder, options.home), key=lambda entry: _natural_sort_key(entry[0])))
    images = {name: contents for name, contents in found.items() if contents}
    if not images:
        return None
    if len({"/" in name for name in images}) > 1:
        raise InputError(f"{folder} has images both in class folders and beside them; move them into their classes")
    labels = options.labels and os.path.realpath(options.labels)
    if skipped := [name for name in found if name not in images and os.path.realpath(folder / name) != labels]:
        notify(f"left out of {folder.name or folder}, as hidden, empty or not a readable image: {listed(skipped)}")
    source = ImageSource(folder, images)
    if "/" in source.files[0]:
        _label_by_folder(source, [name.partition("/")[0] for name in source.files], classes, folder)
    return source


def _held_out_split(folder: Path, children: list[str], home: Home) -> Path | None:
    """The test split, if only splits hold images. The training split may be huge, and is not looked into."""

    def has_images(path: Path) -> bool:
        return any(contents for _, contents in _walk(path, home))

    splits = {name.lower(): folder / name for name in children}
    others = (path for name, path in splits.items() if name not in _HELD_OUT + _TRAINING)
    held_out = next((splits[name] for name in _HELD_OUT if name in splits and has_images(splits[name])), None)
    return None if held_out is None or any(map(has_images, others)) else held_out


def _walk(folder: Path, home: Home) -> Iterator[tuple[str, Contents | None]]:
    """The path from the folder to each image, with its contents, and to all that is passed over, with None."""
    waiting, visited, count = [(folder, "")], set(), 0
    while waiting:
        parent, prefix = waiting.pop()
        if (real := os.path.realpath(home.admit(parent))) in visited:
            raise InputError(f"{parent} is a second way into {real}, which would repeat its images; remove the link")
        visited.add(real)
        before = count
        for entry in _entries(parent):
            count += 1
            if count > limits.FOLDER_ENTRIES.most:
                limits.FOLDER_ENTRIES.check(count, f"{folder} has at least", "pass one of the folders in it")
            if entry.name.startswith("."):
                yield prefix + entry.name, None
            elif os.path.isdir(entry) if entry.is_symlink() else entry.is_dir():
                waiting.append((parent / entry.name, f"{prefix}{entry.name}/"))
            else:
                yield prefix + entry.name, _contents(entry, home)
        if count == before:
            yield prefix, None


def _contents(entry: os.DirEntry[str], home: Home) -> Contents | None:
    """A file that is named as an image is an input even if it is damaged, and then fails alone."""
    file, named = Path(entry), entry.name.lower().endswith(image_suffixes())
    try:
        if entry.is_symlink():
            home.admit(file)
    except InputError:
        if named:
            raise
        return None
    try:
        return read_contents(file)
    except InputError:
        return Contents() if named else None


def _entries(folder: Path) -> Iterator[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as entries:
            yield from (entry for entry in entries if not _SYSTEM_FILES.fullmatch(entry.name))
    except OSError as error:
        raise InputError(f"{folder} cannot be read ({error.strerror}); check its permissions") from error


def _label_by_folder(source: Source, subfolders: list[str], classes: list[str], folder: Path) -> None:
    if all(name.isdecimal() for name in subfolders):
        attach_labels(source, np.array([float(name) for name in subfolders]), folder)
        numbers = [int(name) for name in classes if name.isdecimal()]
        if numbers != sorted(numbers):
            notify(
                f"the folders in {folder.name} are read as class numbers; a model trained through torchvision's "
                "ImageFolder has them in alphabetical order instead (10 before 2), and needs them renamed"
            )
    elif len(classes) == 1:
        notify(f"{folder.name} has one subfolder, {classes[0]}, which gives no class number; the images get no labels")
    else:
        number_by_name(source, subfolders, classes, folder)


def _natural_sort_key(name: str) -> tuple[str | int, ...]:
    """Sorts 9 before 10. The name itself settles ties such as 01 and 1, whatever order the disk lists them in."""
    return *(int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)), -1, name
