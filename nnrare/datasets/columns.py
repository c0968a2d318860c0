"""Numbers for each element of an input, such as a scale: an array, or a table that names the data's columns."""

import difflib
import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnrare.datasets.arrays import open_npz, read_npy
from nnrare.datasets.delimited import Table, is_text, read_table
from nnrare.datasets.notices import listed
from nnrare.support import limits
from nnrare.support.arrays import Array
from nnrare.support.errors import InputError
from nnrare.support.files import readable_file

# A table with a header has one row of scales, or two of a range. More are read only to say how many there are.
_MOST_NAMED_ROWS = 100


@dataclass(frozen=True, eq=False)
class ElementValues:
    """A file's numbers, with NaN in empty cells. With `names`, they are [rows, names]."""

    path: Path
    values: Array
    names: tuple[str, ...] | None = None

    def arranged(self, rows: Sequence[str], shape: tuple[int, ...], columns: Sequence[str] | None) -> Array:
        """As [rows, elements], with NaN for each element that the file leaves out.

        Args:
            rows: what each row holds, in words.
            columns: the names of the input's elements.
        """
        if self.names is None:
            return self._by_position(rows, shape)
        if len(self.values) != len(rows):
            raise InputError(
                f"{self.path} has {len(self.values)} row{'s' * (len(self.values) != 1)} under its header; "
                f"name the data's columns in the header, and put {' and then '.join(rows)} beneath"
            )
        if columns is None:
            raise InputError(
                f"{self.path} names columns ({listed(self.names)}), but the data's have no names; give the data a "
                "header, or leave this one out and list a value for every element"
            )
        places = [self._place(name, columns) for name in self.names]
        if twice := [columns[place] for place, count in Counter(places).items() if count > 1]:
            raise InputError(f"{self.path} names the column '{twice[0]}' twice; name it once")
        arranged = np.full((len(rows), len(columns)), np.nan)
        arranged[:, places] = self.values
        return arranged

    def complete(self) -> "ElementValues":
        """These, unless a named column has no number. A scale that is not known must not be taken for no noise."""
        if self.names and len(gaps := np.flatnonzero(np.isnan(self.values).any(0))):
            raise InputError(f"{self.path} has no number for '{self.names[gaps[0]]}'; give one, or 0 for no noise")
        return self

    def _place(self, name: str, columns: Sequence[str]) -> int:
        places = [place for place, column in enumerate(columns) if column == name]
        places = places or [place for place, column in enumerate(columns) if column.casefold() == name.casefold()]
        if len(places) > 1:
            raise InputError(f"the data has {len(places)} columns named '{name}', which {self.path} names; rename them")
        if not places:
            near = difflib.get_close_matches(name, columns, 1)
            remedy = f"did you mean '{near[0]}'?" if near else f"the model's columns are {listed(columns, 12)}"
            raise InputError(f"{self.path} names the column '{name}', which the data does not have; {remedy}")
        return places[0]

    def _by_position(self, rows: Sequence[str], shape: tuple[int, ...]) -> Array:
        values, size = self.values.squeeze(), math.prod(shape)
        stacked = (len(rows),) * (len(rows) > 1)
        if values.shape in (_squeezed((*stacked, *shape)), _squeezed((*stacked, size))):
            return values.reshape(len(rows), size)
        wanted = "x".join(map(str, (*stacked, *shape)))
        raise InputError(
            f"{self.path} holds {'x'.join(map(str, values.shape)) or 1} values, where {wanted} are needed; "
            f"give {' and then '.join(rows)} of each element, or a header that names the data's columns"
        )


def read_element_values(source: str) -> ElementValues:
    path = readable_file(source)
    if path.suffix.lower() not in (".npy", ".npz"):
        return _from_table(read_table(path), path)
    if path.suffix.lower() == ".npy":
        values = read_npy(path)
    else:
        with open_npz(path) as archive:
            if len(archive.names) > 1:
                raise InputError(f"{path} holds several arrays ({listed(archive.names)}); save just one")
            values = archive.read(archive.names[0])
    if values.dtype.kind not in "biuf":
        raise InputError(f"{path} holds values of type {values.dtype}; save real numbers")
    limits.check_input_size(values.size // 2, str(path))
    if np.isnan(values).any():
        raise InputError(f"{path} holds NaN; give a number for every element")
    return ElementValues(path, np.array(values, dtype=np.float64))


def _from_table(table: Table, path: Path) -> ElementValues:
    names = [name.strip() for name in table.header or ()]
    names += [""] * (table.width - len(names)) if names else []
    lines = list(itertools.islice(table.rows, _MOST_NAMED_ROWS if names else None))
    kept = range(table.width)
    # A first column may title or number the rows, as pandas and people write it.
    if table.width > 1 and (names[:1] == [""] or (len(lines) > 1 and all(is_text(cells[0]) for _, cells in lines))):
        kept = kept[1:]
    values = np.empty((len(lines), len(kept)))
    for row, (line, cells) in enumerate(lines):
        if len(cells) > table.width:
            raise InputError(f"line {line} of {path} has {len(cells)} values for {table.width} columns; correct it")
        for place, column in enumerate(kept):
            try:
                values[row, place] = table.number(cells[column])
            except ValueError:
                raise InputError(f"line {line} of {path} has '{cells[column]}' where a number belongs") from None
    if not names and np.isnan(values).any():
        raise InputError(f"{path} has an empty cell and no header; give a number for every element")
    return ElementValues(path, values, tuple(names[kept.start :]) or None)


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)
