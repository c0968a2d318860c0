"""Delimited text as people save it: its separator, its header and its way of writing numbers."""

import csv
import itertools
import math
import re
import statistics
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from nnrare.datasets.notices import listed, notify
from nnrare.datasets.text import survey
from nnrare.support import limits
from nnrare.support.errors import InputError

# Rows from which the shape of the table is judged. Very wide ones are costly to hold, so fewer of those must do.
_SAMPLE_ROWS, _FEWEST_SAMPLE_ROWS, _SAMPLE_CELLS = 200, 12, 1_000_000
# The separator is judged from the starts of the first lines.
_SEPARATOR_LINES, _SEPARATOR_CHARACTERS = 20, 50_000
# A comma comes late because it may be a decimal mark, and a space last because it may follow any of the others.
_SEPARATORS = "\t;|, "
_NAN = ("nan", "-nan", "+nan", "nan(ind)", "-nan(ind)", "1.#qnan", "-1.#ind")
_MISSING = frozenset({"", "na", "n/a", "#n/a", "n.a.", "<na>", "null", "none", "?", "-", "--", ".", *_NAN})
_BOOLEANS = {"true": 1.0, "false": 0.0}
_SPACING = str.maketrans({"\u2212": "-", "\uff0e": ".", "\u00a0": None, "\u202f": None, "'": None, "\u2019": None})
_NUMBER = re.compile(r"[-+]?[.,]*\d[\d.,]*(e[-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([.,]\d+)?") for mark in ".,"}

# Spreadsheets begin their errors with the same sign, as in #DIV/0! and #N/A.
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)|```")
# No number, but no name of a column either: a spreadsheet's error, a bound such as >100, or 3.5 with a mark after it.
_FAILED_VALUE = re.compile(r"#[A-Z/0]+[!?]|Err:\d+|[<>~≤≥]=? ?-?[\d.,]+|[-+]?\d+[.,][\d#]\S*")
_FRACTION = re.compile(r"(?<![\w.])\d+[.,]\d")
_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?")

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class _Gaps:
    """The numbers of the lines that hold nothing at all, and of those with only empty cells or a lone dash."""

    blank: array = field(default_factory=lambda: array("q"))
    empty: array = field(default_factory=lambda: array("q"))


@dataclass(frozen=True)
class Table:
    """Rows of text, each with its line number.

    Attributes:
        sample: the first rows that have the full width.
        rows: every row, to be read once. Short ones are filled up with empty cells.
        decimal: the decimal mark.
        top: the first line that could hold values.
    """

    header: list[str] | None
    width: int
    sample: list[list[str]]
    rows: Iterator[Row]
    decimal: str
    top: int
    gaps: _Gaps

    def empty_rows(self, lines: Sequence[int]) -> list[int]:
        """The lines where a row has lost all its values, given the `lines` of all the rows, which have been read."""
        if self.width > 1:
            return [line for line in self.gaps.empty if self.top <= line < lines[-1]]
        # In one column an empty cell is a blank line, unless the file is double-spaced.
        spaced = len(lines) > 2 and all(after - before > 1 for before, after in itertools.pairwise(lines))
        blank = [] if spaced else [line for line in self.gaps.blank if line < lines[-1]]
        return sorted(line for line in (*blank, *self.gaps.empty) if line >= self.top)

    def number(self, cell: str) -> float:
        """The cell's value, NaN if it is missing, or ValueError."""
        if self.decimal == "." or cell.isdecimal():
            try:
                return float(cell)  # many times faster, on files of millions of rows
            except ValueError:
                pass
        text = _normalized(cell)
        if text in _MISSING or text in _BOOLEANS:
            return _BOOLEANS.get(text, math.nan)
        grouping = "," if self.decimal == "." else "."
        if grouping in text and not _GROUPED[grouping].fullmatch(text):
            raise ValueError(cell)
        return float(text.replace(grouping, "").replace(self.decimal, "."))


def is_missing(cell: str) -> bool:
    return _normalized(cell) in _MISSING


def is_text(cell: str) -> bool:
    text = _normalized(cell)
    return not (_NUMBER.fullmatch(text) or text in _MISSING or text in _BOOLEANS)


def read_table(path: Path, separators: str = _SEPARATORS) -> Table:
    text = survey(path)
    stated = re.fullmatch(r'"?sep=(.)"?\W*', next(iter(text), ""), re.IGNORECASE)

    def lines() -> Iterator[str]:
        return itertools.chain([""], itertools.islice(text, 1, None)) if stated else iter(text)

    separator = stated[1] if stated else _separator(lines(), separators, path)
    rows = _rows(lines(), separator, path, gaps=(gaps := _Gaps()))
    first = _sample(rows)
    uncommented = [cells for _, cells in first if not _is_comment(cells)]
    if not uncommented:
        raise InputError(f"{path} has no rows; save one input a row")
    widths = [len(cells) for cells in uncommented if not all(map(is_text, cells))]
    width = max(statistics.multimode(widths), default=len(uncommented[-1]))
    header, start = _header([cells for _, cells in first], width)
    above = first[:start]
    # A column that has a name but no values is kept, and one that has neither is a spreadsheet's padding.
    width = max(width, len(header or ()))
    limits.TABLE_CELLS.check(width * text.breaks, f"{path} has", limits.AS_NPY)
    # Among nothing but words, a row like the first is no repeated header.
    numbers = not all(map(is_text, itertools.chain(*uncommented)))
    repeated = header if header and numbers and any(map(is_text, header)) else None
    body = _body(itertools.chain(first[start:], rows), repeated, path)
    body = body if text.finished else _refusing_truncation(body, path)
    body = ((line, cells + [""] * (width - len(cells))) for line, cells in body)
    first = _sample(body)
    sample = [cells for _, cells in first if len(cells) == width]
    if not sample:
        raise InputError(f"{path} has no rows of numbers under its header; save one input a row")
    # The first fraction may come long after the sample.
    marked = (line if at >= first[0][0] and ("." in line or "," in line) else "" for at, line in enumerate(lines(), 1))
    decimal = _decimal_mark(first if separator == "," else _rows(marked, separator, path, whole=False), separator, path)

    def announced_rows() -> Iterator[Row]:
        # Only now is it certain that the caller takes this reading of the file.
        _announce_skipped_rows(above, header, first[0][0], path)
        yield from itertools.chain(first, body)

    if not above:
        top = 2 if stated else 1
    else:
        top = above[-1][0] + 1 if header and not _is_comment(above[-1][1]) else first[0][0]
    return Table(header, width, sample, announced_rows(), decimal, top, gaps)


def _announce_skipped_rows(above: list[Row], header: list[str] | None, start: int, path: Path) -> None:
    """Name the rows above the values that could have been values themselves."""
    if header is not None and all(cell.strip().isdecimal() for cell in header):
        notify(f"the first row of {path.name} counts the columns, so it is read as a header")
    elif header is not None and any(_NUMBER.fullmatch(_normalized(cell)) or _FRACTION.search(cell) for cell in header):
        notify(f"the row '{listed(header)}' of {path.name} holds numbers, but is read as the names of the columns")
    if len([cells for _, cells in above if not _is_comment(cells)]) > (header is not None):
        notify(f"the values in {path.name} start on line {start}; all above is read as titles and names")


def _sample(rows: Iterator[Row]) -> list[Row]:
    taken, cells = [], 0
    for row in rows:
        taken.append(row)
        cells += len(row[1])
        if len(taken) >= (_SAMPLE_ROWS if cells < _SAMPLE_CELLS else _FEWEST_SAMPLE_ROWS):
            break
    return taken


def _body(rows: Iterable[Row], header: list[str] | None, path: Path) -> Iterator[Row]:
    commented = array("q")
    for line, cells in rows:
        if _SUMMARY.fullmatch(cells[0].strip().lower()):
            notify(f"line {line} of {path.name} is a total, and is left out")
        elif _is_comment(cells):
            commented.append(line)
        elif cells != header:
            yield line, cells
    if commented:
        notify(f"lines that begin with # are left out of {path.name} as comments: {listed(commented)}")


def _refusing_truncation(rows: Iterable[Row], path: Path) -> Iterator[Row]:
    """For a file with no final line break: a last row that is the shortest, and no footnote, means truncation."""
    shortest, before, line = math.inf, [""], 0
    last: list[str] = []
    for line, cells in rows:
        if last:
            shortest, before = min(shortest, len(last)), last
        last = cells
        yield line, cells
    if len(last) < shortest < math.inf and (is_text(before[0]) or not is_text(last[0])):
        raise InputError(
            f"{path} seems truncated, since it ends in the middle of line {line}; "
            "save or copy it again, or end it with a line break if it is whole"
        )


def _normalized(cell: str) -> str:
    return re.sub(r"(?<=\d) (?=\d{3}\b)", "", cell.strip().translate(_SPACING).lower())


def _is_comment(cells: list[str]) -> bool:
    return bool(_COMMENT.match(cells[0]))


def _rows(
    lines: Iterable[str], separator: str, path: Path, whole: bool = True, gaps: _Gaps | None = None
) -> Iterator[Row]:
    """The rows that hold anything, without empty cells at their ends. Quotes must close if the lines are `whole`."""
    ended, done = False, 0

    def stripped() -> Iterator[str]:
        nonlocal ended
        yield from (line.strip(" ") for line in lines)
        ended = True

    reader = csv.reader(stripped(), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            # Only an open quote makes the reader look beyond a row, and it has then swallowed all that follows.
            if ended and whole:
                raise InputError(f"a quote on line {done + 1} of {path} never closes; close it, or copy the file again")
            done, blank = reader.line_num, not cells
            while cells and not cells[-1].strip():
                cells.pop()
            # Dashes alone are a rule under the header, or a row of units for columns that have none.
            if any(cell.strip("- ") for cell in cells):
                yield done, cells
            elif gaps and cells in ([], ["-"], ["--"]):
                (gaps.blank if blank else gaps.empty).append(done)
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} of {path} cannot be read ({error}); check its quotes") from error


def _separator(lines: Iterable[str], separators: str, path: Path) -> str:
    """The first separator that sets numbers apart on as many lines as any does."""
    sample = list(itertools.islice((line[:_SEPARATOR_CHARACTERS] for line in lines if line.strip()), _SEPARATOR_LINES))

    def lines_with_numbers(separator: str) -> int:
        if not any(separator in line for line in sample):
            return 0
        split = (cells for _, cells in _rows(sample, separator, path, whole=False))
        return sum(len(cells) > 1 and any(cell and not is_text(cell) for cell in cells) for cells in split)

    def follows_names(separator: str) -> bool:
        split = [cells for _, cells in _rows(sample, separator, path, whole=False)]
        return len({cells[0] for cells in split}) == len(split) > 1 and min(map(len, split)) > 1

    counts = {separator: lines_with_numbers(separator) for separator in separators}
    # Among lone numbers, a few lines with spaces are titles or faulty values.
    if 2 * counts.get(" ", 0) < sum(not is_text(line) for line in sample):
        counts[" "] = 0
    most = max(counts.values())
    if most == 0:
        # Only words, such as the names of files and of their classes.
        if mark := next((mark for mark in separators.strip(" ") if follows_names(mark)), None):
            return mark
        # A single column, perhaps with a separator left at the end of each line.
        return next((mark for mark in separators if sample and sample[-1].rstrip().endswith(mark)), separators[0])
    return next(mark for mark, count in counts.items() if 2 * count > most)


def _header(rows: list[list[str]], width: int) -> tuple[list[str] | None, int]:
    """The column names if there are any, and the position of the first row of data, below any titles."""
    full = [cells for cells in rows if len(cells) == width and not _is_comment(cells)]
    later = full[len(full) // 2 :][:10]
    numeric = [column for column in range(width) if any(not is_text(cells[column]) for cells in later)]

    def precedes_names(position: int) -> bool:
        """Whether a row of names is still to come, which makes this one part of a title."""
        later = (cells for cells in rows[position + 1 :] if len(cells) >= width and not _is_comment(cells))
        return width > 1 and all(map(is_text, next(later, ["", ""])[1:]))

    def is_data(position: int) -> bool:
        cells = rows[position]
        present = [cells[column] for column in numeric if column < len(cells) and not is_missing(cells[column])]
        if _is_comment(cells) or _counts_columns(cells, rows[position + 1 : position + 2]):
            return False
        # Right under the names, one number marks a row of data, however faulty the rest of it is.
        above = rows[position - 1] if position else []
        numbered = any(not is_text(cell) or _FRACTION.search(cell) for cell in present)
        if len(above) == width and all(map(is_text, above)) and numbered:
            return True
        # Names and units are words, so a row without any where the numbers belong is one whose values failed.
        values = [cells[column].strip() for column in numeric if column < len(cells)]
        wordless = numeric and all(not is_text(cell) or _FAILED_VALUE.fullmatch(cell) for cell in values)
        # Some programs begin with the count of rows.
        sizes = 2 * len(cells) < width and all(map(str.isdecimal, cells))
        placed = len(above) == width or (any(cell.strip("-") for cell in values) and not sizes)
        if wordless and placed and not precedes_names(position):
            return True
        if 2 * len(cells) <= width:
            return False
        if not numeric:
            return position > 0
        # A row of nothing but missing values is data too, unless words show it to be a row of units.
        texts = sum(map(is_text, present))
        return 2 * texts < len(present) or not any(map(is_text, cells))

    start = next((position for position in range(len(rows)) if is_data(position)), len(rows))
    above = [cells for cells in rows[:start] if len(cells) >= width - 1 and (len(cells) > 1 or width == 1)]
    if not above:
        return None, start
    # Of a title, names and units, the names are the first to fill the row with different words.
    header = max(above, key=lambda cells: min(len(set(cells)), width))
    if _is_comment(header):
        return ([header[0].lstrip("# "), *header[1:]] if len(header) == width else None), start
    if len(header) < width:
        # R leaves its row names out of the header. Otherwise it is the last column that has no name.
        names = [cells[0].strip() for cells in rows[start : start + 3]]
        named_rows = all(map(is_text, names)) or names == ["1", "2", "3"][: len(names)]
        header = ["", *header] if named_rows else [*header, "?"]
    return header, start


def _counts_columns(cells: list[str], below: list[list[str]]) -> bool:
    """Whether this is the header that pandas gives an array: 0, 1, 2, …, perhaps with a name at either end."""
    numbers = [cell.strip() for cell in cells if cell.strip().isdecimal()]
    others = [cell for cell in cells if not cell.strip().isdecimal()]
    counted = numbers == [str(column) for column in range(len(numbers))]
    # A row of just 0 and 1 is ordinary data, unless the data is written with fractions.
    fewest = 2 if below and all("." in cell for cell in below[0]) else 3
    return counted and bool(below) and len(numbers) >= fewest and all(is_text(cell) or not cell for cell in others)


def _decimal_mark(rows: Iterable[Row], separator: str, path: Path) -> str:
    ambiguous = None
    for line, cells in rows:
        for cell in cells:
            if ("." not in cell and "," not in cell) or is_text(cell):
                continue
            text = _normalized(cell)
            mark = text[max(text.rfind("."), text.rfind(","))]
            if text.count(mark) > 1:
                return "," if mark == "." else "."
            if not _GROUPED[mark].fullmatch(text) or (mark == "." and separator != ";"):
                return mark
            ambiguous = ambiguous or (line, cell)
    if ambiguous:
        raise InputError(
            f"'{ambiguous[1]}' on line {ambiguous[0]} of {path} could be a fraction or a number of thousands; "
            "save the table with commas between the columns, decimal points and no thousands separators"
        )
    return "."
