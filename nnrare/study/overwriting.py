"""No output may replace an input, under any name. Files are compared by identity, so links count as their targets.

Nothing here runs the user's code, since the names may come from a result file. Torch is imported only when needed.
"""

import importlib.util
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from nnrare.support.errors import InputError
from nnrare.support.files import IMAGE, WEB_PAGE, kind_of, start_of

#: What is read: the option or other role of each, and its name as the user gave it.
Inputs = Iterable[tuple[str, str]]

#: How a result file starts.
RESULT_SIGNATURE = b'{"nnrare":"audit",'
# How nnrare's other outputs start. An earlier one may be replaced even among the inputs.
_OWN_OUTPUT = re.compile(rb'index,name,label,class_name,|method,.*,deviation,|\{"format": |.*<title>Noise audit', re.S)
_IDX_NAME = re.compile(r"(images|labels)[-._]idx\d")
# Models whose contents do not show what they are.
_MODEL_SUFFIXES = {".py": "Python code", ".onnx": "an ONNX model"}
_FIGURES = {".png": IMAGE, ".pdf": "a PostScript or PDF file"}


def require_no_input(path: Path, inputs: Inputs, writer: str = "this", *, resumed: bool = False) -> None:
    """Raise InputError if writing to `path` would destroy or change an input, or a result file.

    Args:
        writer: the option that names the path.
        resumed: the path is only appended to, and only if it is a result file.
    """
    start = b""
    with suppress(OSError):
        start = start_of(path) if path.is_file() else b""
    if start.startswith(RESULT_SIGNATURE) and not resumed:
        raise InputError(f"{writer} would overwrite the result file {path}; choose another path")
    other_content = bool(start) and not (start.startswith(RESULT_SIGNATURE) or _OWN_OUTPUT.match(start))
    for role, name in inputs:
        named = Path(os.path.expanduser(name))
        if same_file(path, named):
            raise InputError(f"{writer} would overwrite {path}, which is also {role}; choose another path")
        if role == "--data" and _would_be_read(path, named):
            raise InputError(f"{writer} would put {path} where it is read as part of {role}; choose another folder")
        if other_content and _belongs_to_input(path, role, name):
            raise InputError(f"{writer} would overwrite {path}, which belongs to {role}; choose another path")
    # This covers the bundled files, and inputs whose names are not known, such as those of a module in memory.
    if path.is_file() and (kind := _kind_of_input(path, b"" if resumed else start)):
        raise InputError(f"{writer} would overwrite {path}, which is {kind}; choose another path, or delete it first")


def same_file(first: Path, second: Path) -> bool:
    """Whether these are one file, or would be once it is made."""
    with suppress(OSError, ValueError):
        return os.path.realpath(first) == os.path.realpath(second) or os.path.samefile(first, second)
    return False


def _would_be_read(path: Path, data: Path) -> bool:
    """Whether the data's reader would take up a file of this name, as an image or as an IDX file."""
    if not (os.path.isdir(data) or _IDX_NAME.search(data.name)):
        return False
    from nnrare.datasets.images.pages import image_suffixes

    for each in (path, Path(os.path.realpath(path))):
        idx = _IDX_NAME.search(each.name)
        if idx and same_file(each.parent, data.parent):
            return True
        if (idx or each.suffix.lower() in image_suffixes()) and _contains(data, each.parent):
            return True
    return False


def _belongs_to_input(path: Path, role: str, name: str) -> bool:
    from nnrare.networks.formats import user_code
    from nnrare.networks.loading import model_files

    if role not in ("MODEL", "--weights", "--problem"):
        return _contains(Path(os.path.expanduser(name)), path)
    if (reference := user_code.parse(name)) is None:
        return any(same_file(path, file) for file in model_files(name))
    # Code may load weights or settings for itself, by name.
    source = reference.file or Path(reference.module.replace(".", "/") + ".py")
    with suppress(OSError):
        if source.is_file() and re.search(rb"[\"'/]%b[\"']" % re.escape(os.fsencode(path.name)), source.read_bytes()):
            return True
    # Only a hard link can hide the .py suffix by which `_kind_of_input` knows code.
    if path.stat().st_nlink == 1:
        return False
    places = [reference.file.parent if reference.file else Path.cwd()]
    with suppress(ImportError, ValueError):
        # For a top-level name, this imports nothing.
        if not reference.file and (spec := importlib.util.find_spec(reference.module.partition(".")[0])):
            places += map(Path, spec.submodule_search_locations or [spec.origin or ""])
    return any(same_file(path, file) for place in places for file in _walk(place) if file.suffix == ".py")


def _contains(folder: Path, wanted: Path) -> bool:
    """Whether this file or folder lies in the folder, or is linked from it."""
    if not (os.path.isdir(folder) and os.path.exists(wanted)):
        return False
    if Path(os.path.realpath(wanted)).is_relative_to(os.path.realpath(folder)):
        return True
    identity = wanted.stat()
    for each in _walk(folder):
        with suppress(OSError):
            if os.path.samestat(each.stat(), identity):
                return True
    return False


def _walk(top: Path) -> Iterator[Path]:
    """This path and everything beneath it. Links are followed, but never twice to one folder."""
    yield top
    visited = set()
    for parent, folders, files in os.walk(top, followlinks=True):
        if (real := os.path.realpath(parent)) in visited:
            folders.clear()
            continue
        visited.add(real)
        yield from (Path(parent, name) for name in (*folders, *files))


def _kind_of_input(path: Path, start: bytes) -> str | None:
    """What the file is, if that is plainly a model or data, and no earlier output."""
    if kind := _MODEL_SUFFIXES.get(Path(os.path.realpath(path)).suffix.lower()):
        return kind
    if (kind := kind_of(start)) not in (None, WEB_PAGE, _FIGURES.get(path.suffix.lower())):
        return kind
    if start.startswith(b"\0\0"):
        from nnrare.datasets.idx import is_idx

        return "an IDX file" if is_idx(path) else None
    return None
