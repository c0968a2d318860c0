"""One series of numbers, such as a simulator's output, from a NumPy file or a column of a table."""

import math
import re
from array import array
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nnrare.datasets.arrays import open_npz, read_npy
from nnrare.datasets.delimited import Table, is_missing, is_text, read_table
from nnrare.datasets.notices import notify
from nnrare.support import limits
from nnrare.support.arrays import Array
from nnrare.support.errors import InputError
from nnrare.support.files import readable_file

# A spreadsheet's closing row, which would pass for the largest value.
_SUMMARY = re.compile(r"mean|average|max(imum)?|min(imum)?|count", re.IGNORECASE)
_SHOWN_CHOICES = 12


def read_series(source: str | Path, column: str | None = None, *, skip_missing: bool = False) -> Array:
    """The finite numbers in a .npy, .npz or delimited text file.

    Args:
        column: a name, or a position from 0; needed only where the file holds more than one series.
        skip_missing: leave out empty cells and NaN, instead of refusing them.
    """
    path = readable_file(source)
    numpy = path.suffix.lower() in (".npy", ".npz")
    values, lines = (_from_numpy(path, column), None) if numpy else _from_table(path, column)

    def first(marked: np.ndarray) -> str:
        return f"position {marked.argmax()}" if lines is None else f"line {lines[marked.argmax()]}"

    if (infinite := np.isinf(values)).any():
        raise InputError(f"{first(infinite)} of {path} is infinite; correct or remove it")
    if (missing := np.isnan(values)).any():
        if not skip_missing:
            raise InputError(
                f"{first(missing)} of {path} has no value ({missing.sum():,} in all); "
                "pass --skip-missing if those runs were no more extreme than the rest"
            )
        notify(f"{missing.sum():,} missing values were left out")
    if missing.all():
        raise InputError(f"{path} holds no values; save one result a row")
    return values[~missing] if missing.any() else values


def _from_numpy(path: Path, column: str | None) -> Array:
    if path.suffix.lower() == ".npy":
        stored = read_npy(path)
    else:
        with open_npz(path) as archive:
            stored = archive.read(archive.names[_choose(archive.names, range(len(archive.names)), column, path)])
        column = None
    if stored.dtype.kind not in "iuf" or np.squeeze(stored).ndim > 2 or not stored.size:
        raise InputError(f"{path} holds {stored.dtype} of shape {stored.shape}; save one real number for each run")
    table = np.squeeze(stored) if np.squeeze(stored).ndim == 2 else np.reshape(stored, (stored.size, 1))
    limits.ARRAY_BYTES.check(len(table) * np.float64().itemsize, f"the series in {path} takes", "save fewer runs")
    limits.INPUT_VALUES.check(table.shape[1], f"one row of {path} has", "save one run a row")
    columns = range(table.shape[1])
    return np.array(table[:, _choose([""] * len(columns), columns, column, path)], dtype=np.float64)


def _from_table(path: Path, column: str | None) -> tuple[Array, np.ndarray]:
    """The values, NaN where missing, and their line numbers."""
    table = read_table(path)
    if _split_at_decimal_commas(table):
        table = read_table(path, separators=";")
    names = [name.strip() for name in table.header or [""] * table.width]
    series = [place for place in range(table.width) if _is_series(table, place)]
    place = _choose(names, series, column, path)
    values, lines = array("d"), array("q")
    for line, cells in table.rows:
        if len(cells) > table.width:
            raise InputError(f"line {line} of {path} has {len(cells)} values, not {table.width}; correct that row")
        if table.width > 1 and _SUMMARY.fullmatch(cells[0].strip(" :")):
            notify(f"line {line} is a summary, so it was left out")
            continue
        cell = cells[place].rstrip(",;")
        try:
            values.append(table.number(cell))
        except ValueError:
            raise InputError(f"line {line} of {path} has '{cell}' where a number belongs; correct that row") from None
        lines.append(line)
    empty = table.empty_rows(lines) if lines else []
    places = np.searchsorted(lines, empty)
    return np.insert(values, places, math.nan), np.insert(lines, places, empty)


def _split_at_decimal_commas(table: Table) -> bool:
    """Whether these two columns are one, as in 3,25: digits alone on the right, under one name or with a leading 0."""
    if table.width != 2 or (table.header and table.header[0].strip()):
        return False
    if not all(re.fullmatch(r"[-+]?[\d.]+,\d+(e[-+]?\d+)?", ",".join(cells), re.I) for cells in table.sample):
        return False
    padded = any(re.match(r"0\d", cells[1]) for cells in table.sample)
    return padded or (table.header is not None and _is_series(table, 0))


def _is_series(table: Table, place: int) -> bool:
    """Whether a column holds numbers that do not merely count the rows."""
    cells = [cells[place].rstrip(",;") for cells in table.sample if not is_missing(cells[place])]
    if 2 * sum(map(is_text, cells)) >= len(cells):
        return False
    counts = [float(cell) if cell.strip().isdecimal() else math.nan for cell in cells]
    return len(counts) < 3 or not (np.diff(counts) == 1).all()


def _choose(names: Sequence[str], series: Sequence[int], column: str | None, path: Path) -> int:
    choices = ", ".join(names[place] or str(place) for place in series[:_SHOWN_CHOICES])
    if column is not None:
        for key in (str.strip, lambda name: name.strip().lower()):
            if len(matches := [place for place, name in enumerate(names) if key(name) == key(column)]) == 1:
                return matches[0]
        if re.fullmatch(r"-?\d+", column) and -len(names) <= int(column) < len(names):
            return int(column) % len(names)
        raise InputError(f"{path} has no single column '{column}'; give a position from 0, or one of: {choices}")
    if not series:
        raise InputError(f"{path} has no column of numbers but row counts; save one result a row")
    if len(series) > 1:
        raise InputError(f"{path} holds {len(series)} series; choose one with --column: {choices}")
    return series[0]
