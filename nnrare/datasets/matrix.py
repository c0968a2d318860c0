"""A vector or a matrix that defines a problem, from a .npy file or rows of text."""

from pathlib import Path

import numpy as np

from nnrare.datasets.arrays import read_npy
from nnrare.datasets.delimited import read_table
from nnrare.support import limits
from nnrare.support.arrays import Array
from nnrare.support.errors import InputError
from nnrare.support.files import readable_file


def read_matrix(source: str | Path) -> Array:
    path = readable_file(source, "give a number where one will do, or a .npy or text file that holds only numbers")
    values = read_npy(path) if path.suffix.lower() == ".npy" else _from_table(path)
    if values.dtype.kind not in "biuf" or values.ndim > 2 or not values.size:
        raise InputError(f"{path} holds {values.dtype} of shape {values.shape}; save a vector or matrix of numbers")
    _check_side(max(values.shape, default=1), path)
    return np.array(values, dtype=np.float64)


def _from_table(path: Path) -> Array:
    table, remedy = read_table(path), "it must hold only numbers, in rows of one length"
    # A header may well come with a column of row numbers, which would pass for data.
    if table.header is not None:
        raise InputError(f"{path} has a header; {remedy}")
    _check_side(table.width, path)
    rows = []
    for count, (line, cells) in enumerate(table.rows, 1):
        _check_side(count, path)
        if len(cells) != table.width:
            raise InputError(f"line {line} of {path} has {len(cells)} values, not {table.width}; {remedy}")
        try:
            rows.append(np.array([table.number(cell) for cell in cells]))
        except ValueError:
            raise InputError(f"line {line} of {path} has a cell that is no number; {remedy}") from None
        if np.isnan(rows[-1]).any():
            raise InputError(f"line {line} of {path} has a missing value; {remedy}")
    return np.stack(rows)


def _check_side(side: int, path: Path) -> None:
    limits.MATRIX_SIDE.check(side, f"{path} has", "use fewer dimensions or faces, or write an nnrare.Problem")
