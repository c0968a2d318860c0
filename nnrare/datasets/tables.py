"""CSV files with one input a row: which columns are features, which is the label, and which only name the row."""

import itertools
import math
import re
from array import array
from contextlib import suppress
from pathlib import Path

import numpy as np

from nnrare.datasets.delimited import Table, is_missing, is_text, read_table
from nnrare.datasets.labels import are_class_numbers, attach_labels, match_names
from nnrare.datasets.notices import listed, notify
from nnrare.datasets.source import WHITE, ArraySource, Options, Source, is_picture_size
from nnrare.support.errors import InputError

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".data")
_LABEL = re.compile(r"(true|class)?(labels?|class|targets?|digit|category|species|outcome)(id|name)?")
_IDENTIFIER = re.compile(r"|unnamed\d+|index|idx|#|(row|image|sample)?(id|name)|row|(file|image)(name|path)?|path")
# A column that counts this many rows is no label, even of a sorted sample with one row for each digit.
_SURELY_COUNTING = 11
# Enough to outvote a few stray words in a column of numbers.
_CELLS_JUDGED = 9
# NumPy's usual text type gives every entry the room of the longest.
_TEXT = np.dtypes.StringDType()


class _WideTable(ArraySource):
    """A table with more digits than float32 holds. Its hash, which result files store, is of the rounded values."""

    def __init__(self, rounded: np.ndarray, exact: np.ndarray, path: Path) -> None:
        super().__init__(rounded, path)
        self._exact = exact

    @property
    def exceeds_float32(self) -> bool:
        return True

    def read(self, index: int) -> np.ndarray:
        super().read(index)
        return self._exact[index]


def load_table(path: Path, options: Options) -> Source:
    table = read_table(path)
    identifiers = _identifiers(table)
    columns = sorted(set(range(table.width)).difference(identifiers))
    if options.label_column is None:
        label = _find_label(table, columns, path, options)
    else:
        label = _chosen_label(table, str(options.label_column), path)
    words = [column for column in columns if column != label and _holds_text(table, column)]
    features = sorted(set(columns).difference(words, [label]))
    if not features:
        raise InputError(f"{path} has no columns of numbers; save one input a row, with commas between its values")
    if words:
        titles = " and ".join(_title(table, column) for column in words)
        notify(f"the text in {titles} of {path.name} is left out; encode it as numbers if the model takes it")
    _check_order(table, features, path)
    named = next((column for column in identifiers if column != label and _holds_text(table, column)), None)
    unused = [column for column in identifiers if column not in (label, named) and not _counts_rows(table, column)]
    if unused:
        titles = listed([_title(table, column) for column in unused])
        notify(f"left out of {path.name}, as empty or as naming the rows: {titles}; rename any that the model takes")
    source = _read_rows(table, features, label, named, path, options.targets)
    source.columns = [table.header[column].strip() for column in features] if table.header else None
    return source


def read_label_table(path: Path, names: list[str] | None = None) -> np.ndarray:
    """Labels from a file of their own: one column, one row, a column with a label's name, or one-hot rows.

    Where another column holds the `names` of the inputs, the labels are put in their order.
    """
    table = read_table(path, separators="\t;,")
    identifiers = _identifiers(table) if len(table.sample) > 1 else []
    lines = list(table.rows)
    # Names of classes or files have no numbers to tell a header from the first row.
    if table.header and all(_holds_text(table, column) for column in range(table.width)):
        keys = [_column_key(table, column) for column in range(table.width)]
        titled = any(_LABEL.fullmatch(key) or _IDENTIFIER.fullmatch(key) or key == "y" for key in keys)
        if not titled or (table.width == 1 and any(cells == table.header for _, cells in lines)):
            lines.insert(0, (table.top - 1, table.header))
    for column in range(table.width if names and table.width > 1 else 0):
        if (column in identifiers or _holds_text(table, column)) and not _LABEL.fullmatch(_column_key(table, column)):
            places = match_names(names or [], [cells[column] for _, cells in lines], path)
            if places is not None:
                lines, identifiers = [lines[place] for place in places], [*identifiers, column]
                break
    if not (columns := sorted(set(range(table.width)).difference(identifiers))):
        columns = [table.width - 1]
        notify(f"{_title(table, columns[0])} of {path.name} is read as the labels, though it seems to name the rows")
    columns = [column for column in columns if _LABEL.fullmatch(_column_key(table, column))] or columns
    textual = any(_holds_text(table, column) for column in columns)
    rows: list[list[str | float]] = []
    for line, cells in lines:
        try:
            if len(cells) > table.width:
                raise InputError(f"has {len(cells)} values where the others have {table.width}")
            rows.append([_label(table, cells[column], textual) for column in columns])
        except InputError as fault:
            raise InputError(f"line {line} of {path} {fault}; give one label an input") from None
    return np.array(rows, dtype=_TEXT) if textual else np.array(rows).squeeze()


def _read_rows(
    table: Table, features: list[int], label: int | None, named: int | None, path: Path, targets: bool
) -> Source:
    inputs, names, faults = array("d"), [], {}
    lines = array("q")
    labels: list[str | float | None] = []
    textual = label is not None and _holds_text(table, label)
    for index, (line, cells) in enumerate(table.rows):
        lines.append(line)
        if named is not None:
            names.append(cells[named].strip())
        try:
            if len(cells) != table.width:
                raise InputError(f"has {len(cells)} values where the others have {table.width}")
            values = _numbers(table, [cells[column] for column in features])
            labels.append(None if label is None else _label(table, cells[label], textual))
        except InputError as fault:
            faults[index] = f"line {line} of {path} {fault}; correct or remove that row"
            values = np.full(len(features), np.nan)
            labels.append(None)
        inputs.frombytes(values.tobytes())
    if len(faults) == len(labels):
        raise InputError(faults[0])
    if empty := table.empty_rows(lines):
        notify(f"lines without values are left out of {path.name}, and not counted as inputs: {listed(empty)}")
    exact = np.frombuffer(inputs).reshape(len(labels), -1)
    with np.errstate(over="ignore"):
        rounded = exact.astype(np.float32)
    lossless = ((rounded == exact) | np.isnan(rounded)).all()
    source = ArraySource(rounded, path) if lossless else _WideTable(rounded, exact, path)
    if source.pixels and not faults:
        with np.errstate(invalid="ignore"):
            whole = source.inputs.astype(np.uint8)
        source.inputs = whole if np.array_equal(source.inputs, whole) else source.inputs
    source.faults = faults
    source.names = names if named is not None else None
    if label is not None:
        # A faulty row is never read, so any real label can hold its place.
        filler = next(value for value in labels if value is not None)
        filled = [filler if value is None else value for value in labels]
        attach_labels(source, np.array(filled, dtype=_TEXT if textual else float), path, targets)
    return source


def _numbers(table: Table, cells: list[str]) -> np.ndarray:
    # Nearly every row is plain numbers, which NumPy reads much faster.
    with suppress(ValueError):
        if table.decimal == ".":
            return np.array(cells, dtype=np.float64)
        if not any("." in cell for cell in cells):
            return np.array([cell.replace(",", ".") for cell in cells], dtype=np.float64)
    return np.array([_number(table, cell) for cell in cells])


def _number(table: Table, cell: str) -> float:
    try:
        value = table.number(cell)
    except ValueError:
        raise InputError(f"has '{cell}' where a number belongs") from None
    if math.isnan(value):
        raise InputError("has a missing value")
    return value


def _label(table: Table, cell: str, textual: bool) -> str | float:
    if is_missing(cell) and not (textual and cell.strip().lower() == "none"):
        raise InputError("has no label")
    return cell.strip() if textual else _number(table, cell)


def is_label_name(name: str) -> bool:
    return bool(_LABEL.fullmatch(_key(name)))


def is_identifier(name: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(_key(name).removesuffix("level0")))  # pandas stores __index_level_0__


def _column_key(table: Table, column: int) -> str:
    return _key(table.header[column]) if table.header else ""


def _key(name: str) -> str:
    return re.sub(r"[\s_:.-]", "", name.lower())


def _title(table: Table, column: int) -> str:
    name = table.header[column].strip() if table.header else ""
    return f"column '{name}'" if name else f"column {column}"


def _holds_text(table: Table, column: int) -> bool:
    present = (cells[column] for cells in table.sample if not is_missing(cells[column]))
    cells = list(itertools.islice(present, _CELLS_JUDGED))
    return 2 * sum(map(is_text, cells)) > len(cells)


def _values(table: Table, column: int) -> np.ndarray:
    """The numbers in a column of the sample."""
    values = []
    for cells in table.sample:
        with suppress(InputError):
            values.append(_number(table, cells[column]))
    return np.array(values)


def _counts_rows(table: Table, column: int) -> bool:
    values = _values(table, column)
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _identifiers(table: Table) -> list[int]:
    """The columns that name or number the rows, or are empty."""
    found = [
        column
        for column in range(table.width)
        if (table.header and _IDENTIFIER.fullmatch(_column_key(table, column)))
        or not any(cells[column].strip() for cells in table.sample)
    ]
    first = min(set(range(table.width)).difference(found), default=0)
    unnamed = table.header is None and not is_picture_size(table.width - len(found))
    if unnamed and table.width > 1 and len(table.sample) >= _SURELY_COUNTING and _counts_rows(table, first):
        notify("the first column counts the rows, so it is not read as an input")
        found.append(first)
    return found


def _check_order(table: Table, features: list[int], path: Path) -> None:
    """Sorting by name puts pixel10 before pixel2."""
    parts = [re.fullmatch(r"(\D*)(\d{1,18})", _column_key(table, column)) for column in features]
    numbers = [int(part[2]) for part in parts if part]
    if len(numbers) == len(features) and len({part[1] for part in parts if part}) == 1 and numbers != sorted(numbers):
        notify(f"the numbered columns of {path.name} are out of order, and go to the model as they stand")


def _chosen_label(table: Table, choice: str, path: Path) -> int | None:
    names = [name.strip().lower() for name in table.header or ()]
    choice = choice.strip().lower()
    if choice in names and not choice.isdecimal():
        return names.index(choice)
    if choice == "none":
        return None
    choice = {"first": "0", "last": "-1"}.get(choice, choice)
    if re.fullmatch(r"-?\d+", choice) and -table.width <= int(choice) < table.width:
        return int(choice) % table.width
    raise InputError(
        f"{path} has no column '{choice}'; give --label-column a name from the header, "
        f"a position from 0 to {table.width - 1}, first, last or none"
    )


def _find_label(table: Table, columns: list[int], path: Path, options: Options) -> int | None:
    """The label's column where the file leaves no doubt, or None where it has none."""
    keys = {column: _column_key(table, column) for column in columns}
    named = [column for column in columns if _LABEL.fullmatch(keys[column])]
    # Beside x and z, y is a coordinate.
    if not named and "z" not in keys.values():
        named = [column for column in columns if keys[column] == "y"]
        named = [column for column in named if options.targets or _could_be_label(table, column)]
    if len(named) == 1:
        return named[0]
    if not columns or (not named and options.labels is not None):
        return None
    ends = list(dict.fromkeys((columns[0], columns[-1])))
    if not named and not any(_holds_text(table, column) for column in ends) and is_picture_size(len(columns)):
        return None
    possible = named or [
        column for column in ends if _could_be_label(table, column) and not _is_numbered_name(keys, column)
    ]
    if not named:
        evident = _evident_labels(table, columns, possible)
        if len(evident) == 1:
            notify(f"{_title(table, evident[0])} of {path.name} is read as the label; --label-column chooses another")
            return evident[0]
    if not possible:
        return None
    raise InputError(
        f"it is not clear whether {' or '.join(_title(table, column) for column in possible)} of {path} is the label; "
        "pass --label-column with a name, a position from 0, first, last or none"
    )


def _evident_labels(table: Table, columns: list[int], candidates: list[int]) -> list[int]:
    if textual := [column for column in candidates if _holds_text(table, column)]:
        names = [cells[textual[0]] for cells in table.sample]
        # Names that never repeat may be those of files.
        return textual if len(set(names)) < len(names) else []
    if not is_picture_size(len(columns) - 1):
        return []
    # One column more than a picture has: of the two ends, a corner pixel is blank or spans the grey levels.
    if len(candidates) > 1:
        spans = {column: _values(table, column).max() for column in candidates}
        candidates = [column for column in candidates if 0 < spans[column] < WHITE / 2]
    return [column for column in candidates if not (len(table.sample) > 2 and _counts_rows(table, column))]


def _could_be_label(table: Table, column: int) -> bool:
    if _holds_text(table, column):
        return True
    values = _values(table, column)
    return len(values) > 0 and (set(values) == {-1, 1} or bool(are_class_numbers(values).all()))


def _is_numbered_name(keys: dict[int, str], column: int) -> bool:
    """Whether a column is named like others but for a number, as pixel0 is."""
    stems = {other: re.sub(r"\d+", "#", key) for other, key in keys.items()}
    stem = stems[column]
    return "#" in stem and stem != "#" and list(stems.values()).count(stem) > 1
