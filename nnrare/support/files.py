"""What every reader asks of a file: that it can be read, that it lies where it may, and what it is if it is wrong."""

import os
import re
import stat
from dataclasses import dataclass
from pathlib import Path

from nnrare.support.errors import InputError

NPY, NPZ, ZIP = "a NumPy array (.npy)", "a NumPy archive (.npz)", "a zip archive"
PYTORCH, SAFETENSORS, IMAGE, WEB_PAGE = "a PyTorch file", "a safetensors file", "an image", "a web page"
# How files begin, the more particular first.
_SIGNATURES = {
    NPY: rb"\x93NUMPY",
    NPZ: rb"PK\x03\x04.{26}[^\0]*\.npy",
    PYTORCH: rb"PK\x03\x04.{26}[^\0]*/data(\.pkl|/)|\x80.\x8a\x0a",
    ZIP: rb"PK\x03\x04",
    SAFETENSORS: rb".{4}\0{4}\{",
    "a Python pickle": rb"\x80[\x02-\x05]",
    IMAGE: rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF.{4}WEBP",
    "a PostScript or PDF file": rb"%!PS|%PDF|\xc5\xd0\xd3\xc6",
    "an HDF5 file": rb"\x89HDF",
    "a Parquet file": rb"PAR1",
    "a gzipped file": rb"\x1f\x8b",
    WEB_PAGE: rb"(?i)\s*<(!doctype html|html)",
}
# A zip archive's first member has its name within this many bytes.
_START = 512
# A file that is cut shorter may have lost what tells one kind from another.
_TELLING = 64


def readable_file(source: str | Path, remedy: str | None = None) -> Path:
    """The path of an ordinary file that has contents, or InputError. `remedy` is for one that is missing or empty."""
    path = Path(source)
    try:
        path = path.expanduser()
        mode = path.stat().st_mode
        # Opening a pipe would wait for a writer, and a device may never end.
        start = start_of(path) if stat.S_ISREG(mode) else None
    except (FileNotFoundError, NotADirectoryError, RuntimeError, ValueError):
        raise InputError(f"there is no file {path}; {remedy or 'check the path'}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path and its permissions") from error
    if stat.S_ISDIR(mode):
        raise InputError(f"{path} is a folder; pass the file in it")
    if start is None:
        raise InputError(f"{path} is a pipe or a device; save its contents to a file, and pass that")
    if not start:
        raise InputError(f"{path} is empty; {remedy or 'save or copy it again'}")
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is only a Git LFS pointer; fetch the file itself with git lfs pull")
    return path


def start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_START)


def kind_of(start: bytes) -> str | None:
    """What a file with these first bytes is, in words, if it is of a well-known kind."""
    return next((kind for kind, pattern in _SIGNATURES.items() if re.match(pattern, start, re.DOTALL)), None)


def unreadable(path: Path, expected: str, remedy: str | None = None) -> InputError:
    """The error for a file that failed as the `expected` kind. It says what the file is instead, if that shows."""
    kind = kind_of(start_of(path))
    if kind in (None, expected) or path.stat().st_size < _TELLING:
        return InputError(f"{path} is truncated or damaged, or is not {expected}; {remedy or 'save or copy it again'}")
    return InputError(f"{path} is {kind}, not {expected}; {remedy or 'pass the right file, or correct its suffix'}")


@dataclass(frozen=True)
class Home:
    """Where a path that the user named may lead: to side files, or to the files in a folder.

    A named link has two folders, its own and its target's. Download caches keep a model's files as links like that.
    """

    named: Path
    trust: bool = False

    def admit(self, path: Path) -> Path:
        """The path, or InputError if it lies outside, whether through links or by its name."""
        named = Path(os.path.realpath(self.named))
        folders = [named] if named.is_dir() else [named.parent, Path(os.path.realpath(self.named.parent))]
        if not self.trust and not any(Path(os.path.realpath(path)).is_relative_to(folder) for folder in folders):
            raise InputError(
                f"{path} leads outside {folders[-1]}, to {os.path.realpath(path)}; "
                "pass --trust if you trust these files, or copy them into one folder"
            )
        return path
