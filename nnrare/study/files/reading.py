"""Read a result file: a header line, then one JSON line for each result.

A later header with the same settings adds its inputs to the audit, one of a later round raises its effort, and a later
result replaces an earlier one. So an audit can grow, and files from separate jobs can be joined with `cat`.
"""

import json
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from nnrare.datasets.notices import notify
from nnrare.study.carrying_on import EFFORT
from nnrare.study.files.schema import HEADER, RESULT, matches
from nnrare.study.header import FORMAT, Header
from nnrare.study.overwriting import RESULT_SIGNATURE
from nnrare.study.pictures import Pictures
from nnrare.study.results import Results
from nnrare.study.rows import Row
from nnrare.study.selection import selection_text
from nnrare.support.errors import InputError

# How a result's line starts. Inside a JSON string quotes are escaped, so no user's text holds this or a header's start.
_RESULT_START = b'{"index":'
# Files that are easily taken for result files, by how they start.
_LOOKALIKES = {
    b'{"format":': "JSON from --json or from compare",
    b"index,name,": "a table from --csv",
    b"<!doctype html": "a page",
    _RESULT_START: "results without their first line",
    b"\x1f\x8b": "compressed",
    b"\xef\xbb\xbf": "text with a byte order mark",
    b"\xff\xfe": "UTF-16 text",
}
_MALFORMED = (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError, zlib.error)


def read_results(path: str | Path) -> Results:
    """The results in a file that `--out` wrote, finished or not."""
    path = Path(path).expanduser()
    try:
        with path.open("rb") as file:
            header = read_header(file, path)
            if header is None:
                raise InputError(f"{path} is empty, or ends within its first line; run the audit with --out again")
            results = Results(header, folder=path.absolute().parent)
            read_rows(file, path, results)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path") from error
    return results


def read_header(file: BinaryIO, path: Path) -> Header | None:
    """The file's header, with the inputs of all its headers; None if the file is empty or holds just a torn one."""
    file.seek(0)
    start = file.read(len(RESULT_SIGNATURE))
    if not RESULT_SIGNATURE.startswith(start):
        kind = next((f" (it is {kind})" for sign, kind in _LOOKALIKES.items() if start.startswith(sign)), "")
        raise InputError(
            f"{path} is not an nnrare result file{kind}; name a file as audit --out wrote it, or a new one"
        )
    headers = (
        _parse_header(line, path)
        for _, line in _lines(file)
        if line.startswith(RESULT_SIGNATURE) and not _is_torn(line)
    )
    if (first := next(headers, None)) is None:
        if any(not _is_torn(line) for _, line in _lines(file)):
            raise InputError(f"{path} has a damaged header; restore the file, or start again with another")
        return None
    indices, rounds = set(first.indices), {first.round: first}
    for header in headers:
        if difference := header.difference(first, EFFORT) or header.difference(rounds.setdefault(header.round, header)):
            raise InputError(f"{path} mixes two audits, the later from {difference}; keep each in its own file")
        indices.update(header.indices)
        first = replace(first.doubting(header.doubts), random_sample=first.random_sample and header.random_sample)
    return replace(first, inputs=selection_text(indices), round=max(rounds), settings=rounds[max(rounds)].settings)


def read_rows(file: BinaryIO, path: Path, results: Results) -> int:
    """Add the file's rows to `results`, and return the file's length without a torn last line."""
    wanted, damaged, length, torn = set(results.indices), [], 0, 0
    for number, line in _lines(file):
        length, torn = length + len(line), 0
        try:
            if line.strip() and (_is_torn(line) or not line.startswith(RESULT_SIGNATURE)):
                row, pictures = _parse_row(line)
                if row.index in wanted:
                    results.add(row, pictures)
        except _MALFORMED:
            if _is_torn(line):
                torn = len(line)
            else:
                damaged.append(number)
    if damaged:
        notify(f"{len(damaged)} damaged line(s) in {path} are ignored, starting at line {damaged[0]}")
    return length - torn


def _lines(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """Each line and its number. Where `cat` has put a header after a torn line, the two come apart."""
    file.seek(0)
    for number, line in enumerate(file, 1):
        before, *headers = line.split(RESULT_SIGNATURE)
        yield from ((number, part) for part in (before, *(RESULT_SIGNATURE + header for header in headers)) if part)


def _is_torn(line: bytes) -> bool:
    """Whether this is one line of nnrare's whose writing was cut short. Nothing else is ever dropped from a file."""
    ours = any(start.startswith(line[: len(start)]) for start in (RESULT_SIGNATURE, _RESULT_START))
    return ours and not line.endswith(b"\n") and _RESULT_START not in line[1:]


def _parse_header(line: bytes, path: Path) -> Header:
    later = None
    with suppress(*_MALFORMED):
        record = json.loads(line)
        later = record["format"] > FORMAT and record["format"]
        if not later and matches(record, HEADER):
            json.dumps(record, allow_nan=False)  # Python reads NaN and infinity, which no output could hold
            if (header := Header.from_dict(record)).indices:
                return header
    if later:
        raise InputError(f"{path} is in format {later}, and this nnrare reads up to {FORMAT}; upgrade nnrare")
    raise InputError(f"{path} has a damaged header; restore the file, or start again with another")


def _parse_row(line: bytes) -> tuple[Row, dict[str, Any] | None]:
    record = json.loads(line)
    if not matches(record, RESULT):
        raise ValueError("not a result")
    pictures = record.pop("pictures", None)
    try:
        if pictures is not None:
            Pictures.from_dict(pictures)
    except _MALFORMED:
        pictures = None  # the result itself is still good
    return Row.from_dict(record), pictures
