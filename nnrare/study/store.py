"""Result files: a header line, then one JSON line for each result, only ever appended.

A later header with the same settings adds its inputs to the audit, and a later result replaces an earlier one. So an
audit can grow, and files from separate jobs can be joined with `cat`.
"""

import json
import os
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from nnrare.errors import InputError, NnrareWarning
from nnrare.study.header import FORMAT, Header
from nnrare.study.results import Results
from nnrare.study.rows import Row
from nnrare.study.selection import selection_text

_SIGNATURE = b'{"nnrare":"audit",'
# A killed process loses nothing that it wrote; only a power cut can, and then at most this much work.
_SYNC_SECONDS = 5.0
_MALFORMED = (ValueError, KeyError, TypeError, AttributeError)


def read_results(path: str | Path) -> Results:
    """The results in a file that `--out` wrote, finished or not."""
    path = Path(path).expanduser()
    try:
        with path.open("rb") as file:
            header = _read_header(file, path)
            if header is None:
                raise InputError(f"{path} holds no results; write some with nnrare audit --out")
            results = Results(header)
            _read_rows(file, path, results)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path") from error
    return results


def is_result_file(path: Path) -> bool:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(len(_SIGNATURE)) == _SIGNATURE
    return False


class Store:
    """A result file that this run alone is writing. Make one with `open_store`."""

    def __init__(self, file: BinaryIO, path: Path) -> None:
        self._file, self._path = file, path
        self._synced = time.monotonic()

    def append(self, record: Mapping[str, Any]) -> None:
        self.write(json.dumps(record, allow_nan=False, separators=(",", ":")).encode() + b"\n")

    def write(self, data: bytes) -> None:
        try:
            while data:
                data = data[os.write(self._file.fileno(), data) :]
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            raise InputError(
                f"{self._path} cannot be written ({error.strerror}); make room, and the same command will resume"
            ) from error


@contextmanager
def open_store(path: Path, results: Results) -> Iterator[Store]:
    """Lock the file, and add what it already holds to `results`.

    Raises:
        InputError: the file is in use, or holds anything but this audit. It is left as it is.
    """
    existed = path.exists()
    if existed and not path.is_file():
        raise InputError(f"{path} is not a regular file; give --out the path of one, such as results.jsonl")
    try:
        file = path.open("a+b")
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}); choose another --out") from error
    with file:
        _lock(file, path)
        store, header = Store(file, path), results.header
        stored = _read_header(file, path)
        if stored:
            _require_same(stored, header, path)
        whole = _read_rows(file, path, results) if stored else 0
        if whole < file.seek(0, os.SEEK_END):
            file.truncate(whole)
        file.seek(max(whole - 1, 0))
        if whole and file.read(1) != b"\n":
            store.write(b"\n")
        if not (stored and set(results.indices) <= set(stored.indices)):
            store.append(header.to_dict())
        try:
            yield store
        except InputError:
            # A file with nothing in it would only make the corrected command look like other settings.
            if not existed and all(row.error for row in results):
                with suppress(OSError):
                    path.unlink()
            raise
        finally:
            with suppress(OSError):
                os.fsync(file.fileno())


def _require_same(stored: Header, header: Header, path: Path) -> None:
    if difference := stored.difference(header):
        raise InputError(f"{path} holds results from {difference}; repeat that audit's options or choose another --out")
    changed = [name for name, value in header.environment.items() if stored.environment.get(name, value) != value]
    if changed:
        then = ", ".join(f"{name} {stored.environment[name]}" for name in changed)
        message = f"{path} was begun with {then}, so its numbers may differ a little from a fresh run's"
        warnings.warn(message, NnrareWarning, stacklevel=2)


def _read_header(file: BinaryIO, path: Path) -> Header | None:
    """The file's header, with the inputs of all its headers; None if the file is empty or its first line is torn."""
    file.seek(0)
    start = file.read(len(_SIGNATURE))
    if not _SIGNATURE.startswith(start):
        raise InputError(f"{path} is not an nnrare result file; check the path, or choose another")
    file.seek(0)
    if not file.readline().endswith(b"\n"):
        return None
    file.seek(0)
    # Only the last line can lack its end, and there a header is torn.
    first, *later = (_parse_header(line, path) for line in file if line.startswith(_SIGNATURE) and line[-1:] == b"\n")
    for header in later:
        if difference := header.difference(first):
            raise InputError(f"{path} mixes two audits, the later from {difference}; keep each in its own file")
    return replace(first, inputs=selection_text({index for header in (first, *later) for index in header.indices}))


def _parse_header(line: bytes, path: Path) -> Header:
    try:
        record = json.loads(line)
        if record["format"] <= FORMAT:
            header = Header.from_dict(record)
            if header.indices and not header.difference(header):
                return header
    except _MALFORMED as error:
        raise InputError(f"{path} has a damaged header; restore the file, or start again with another") from error
    raise InputError(f"{path} is in format {record['format']}, and this nnrare reads up to {FORMAT}; upgrade nnrare")


def _read_rows(file: BinaryIO, path: Path, results: Results) -> int:
    """Add the file's rows to `results`, and return the file's length without a torn last line."""
    wanted, damaged, length = set(results.indices), [], 0
    file.seek(0)
    for number, line in enumerate(file, 1):
        ended = line.endswith(b"\n")
        try:
            if line.strip() and not (ended and line.startswith(_SIGNATURE)):
                record = json.loads(line)
                pictures, row = record.pop("pictures", None), Row.from_dict(record)
                if row.index in wanted:
                    results.add(row, pictures)
        except _MALFORMED:
            if not ended:
                break
            damaged.append(number)
        length += len(line)
    if damaged:
        message = f"{len(damaged)} damaged line(s) in {path} are ignored, starting at line {damaged[0]}"
        warnings.warn(message, NnrareWarning, stacklevel=2)
    return length


def _lock(file: BinaryIO, path: Path) -> None:
    """The system drops the lock when the process ends, however it ends."""
    try:
        if sys.platform == "win32":
            import msvcrt

            # A locked byte cannot be read, so the one locked lies beyond the end of any result file.
            file.seek(2**40)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise InputError(f"another run is writing {path}; wait for it, or choose another --out") from None
    except OSError as error:
        message = f"{path} cannot be locked here ({error.strerror}), so take care that no other run writes to it"
        warnings.warn(message, NnrareWarning, stacklevel=2)
