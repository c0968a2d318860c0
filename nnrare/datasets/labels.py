"""Turning stored labels into class numbers."""

import re
import unicodedata
from contextlib import suppress
from pathlib import Path, PurePosixPath

import numpy as np

from nnrare.datasets.notices import listed, notify
from nnrare.datasets.source import Source
from nnrare.support import limits
from nnrare.support.errors import InputError


def attach_labels(source: Source, values: np.ndarray, path: Path, targets: bool = False) -> None:
    """Give a source its labels, from class numbers, -1 and +1, one-hot rows or class names, or else its `targets`."""
    values = np.atleast_1d(values)
    if len(values) != len(source):
        raise InputError(f"{path} has {len(values)} labels for {len(source)} inputs; give one for each {source.unit}")
    if values.dtype.kind not in "biufUST" or not values.size:
        raise InputError(f"the labels in {path} are {values.dtype} of shape {values.shape}; give numbers or names")
    values = values.reshape(len(values), -1)
    source.labels = source.targets = source.class_names = source.sorted_in = None
    if targets:
        with suppress(ValueError):  # names stay classes
            source.targets = values.astype(np.float64)
            return
    if values.shape[1] > 1:
        if values.dtype.kind not in "biuf" or not (np.isin(values, (0, 1)).all() and (values.sum(axis=1) == 1).all()):
            raise InputError(f"the labels in {path} have {values.shape[1]} columns; give class numbers or one-hot rows")
        source.labels = values.argmax(axis=1)
        return
    values = values[:, 0]
    if values.dtype.kind in "UST":
        try:
            values = values.astype(float)
        except ValueError:
            _attach_names(source, values.tolist(), path)
            return
    values = values.astype(float)
    if set(np.unique(values)) == {-1, 1}:
        notify(f"the labels -1 and 1 in {path.name} are read as classes 0 and 1")
        values = values.clip(min=0)
    wrong = np.flatnonzero(~are_class_numbers(values))
    if len(wrong):
        raise InputError(
            f"input {wrong[0]} in {path} has the label {values[wrong[0]]:g}; number the classes from 0. "
            "For a regressor's targets, pass --fails error:T"
        )
    limits.CLASSES.check(int(values.max()) + 1, f"the labels in {path} imply", "number the classes from 0")
    source.labels = values.astype(np.int64)


def match_names(names: list[str], cells: list[str], path: Path) -> list[int] | None:
    """The place of each input among the cells of a labels file, or None if these do not name the inputs.

    A cell may add or leave out folders, or leave out the ending. All the pages of a file may share its cell.
    """
    paths = [PurePosixPath(cell.strip().replace("\\", "/")) for cell in cells]
    files = [PurePosixPath(re.sub(r"\[\d+]$", "", name)) for name in names]
    spellings = [
        (list(map(str, paths)), names),
        (list(map(str, paths)), list(map(str, files))),
        ([each.name for each in paths], [file.name for file in files]),
        (list(map(str, paths)), [file.stem for file in files]),
    ]
    unmatched = None
    for given, wanted in spellings:
        places = {key: place for place, key in enumerate(given)}
        if len(places) < len(given) or len(set(wanted)) < len(set(files)):
            continue
        missing = [name for name, key in zip(names, wanted, strict=True) if key not in places]
        if not missing:
            if spare := len(given) - len(set(wanted)):
                notify(f"{spare:,} of the labels in {path.name} name no input, and are left out")
            return [places[key] for key in wanted]
        # Row numbers meet some numbered files by chance.
        if len(missing) < len(names) and not all(map(str.isdecimal, given)):
            unmatched = missing
    if unmatched:
        raise InputError(f"{path} has no label for {listed(unmatched)}; give each input a row")
    return None


def are_class_numbers(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values >= 0) & (values == np.round(values))


def _attach_names(source: Source, stored: list[str | bytes], path: Path) -> None:
    texts = {name: name.decode(errors="replace") if isinstance(name, bytes) else name for name in set(stored)}
    spelled = {name: unicodedata.normalize("NFKC", text).strip() for name, text in texts.items()}
    names = sorted(set(spelled.values()))
    # A second spelling would be a class of its own, and move the numbers of all those after it.
    seen: dict[str, str] = {}
    for name in names:
        # Single letters in either case are classes in character recognition.
        other = seen.setdefault(name.casefold().rstrip(".") if len(name) > 1 else name, name)
        if other != name:
            raise InputError(f"{path} has both '{other}' and '{name}' as labels; spell each class in one way")
    number_by_name(source, [spelled[name] for name in stored], names, path)


def number_by_name(source: Source, labels: list[str], names: list[str], path: Path) -> None:
    """Give each input the position of its label among the sorted class `names`."""
    numbers = {name: number for number, name in enumerate(names)}
    source.labels, source.class_names = np.array([numbers[label] for label in labels]), names
    source.sorted_in = path.name
