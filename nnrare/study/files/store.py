"""Write a result file, which is only ever appended to, and resume one."""

import json
import os
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from nnrare.datasets.notices import notify
from nnrare.study.carrying_on import EFFORT, is_more_effort
from nnrare.study.files.reading import read_header, read_rows
from nnrare.study.header import Header
from nnrare.study.results import Results
from nnrare.support.errors import InputError, writing

# A killed process loses nothing that it wrote; only a power cut can, and then at most this much work.
_SYNC_SECONDS = 5.0


class Store:
    """A result file that this run alone is writing. Make one with `open_store`."""

    def __init__(self, file: BinaryIO, path: Path) -> None:
        self._file, self._path = file, path
        self._synced = time.monotonic()

    def append(self, record: Mapping[str, Any]) -> None:
        self.write(json.dumps(record, allow_nan=False, separators=(",", ":")).encode() + b"\n")

    def write(self, data: bytes) -> None:
        with writing(self._path, "make room, and the same command will resume"):
            while data:
                data = data[os.write(self._file.fileno(), data) :]
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()


@contextmanager
def open_store(path: Path, results: Results) -> Iterator[Store]:
    """Lock the file, and add what it already holds to `results`.

    Raises:
        InputError: the file is in use, or holds anything but this audit. It is left as it is.
    """
    existed = path.exists()
    if existed and not path.is_file():
        raise InputError(f"{path} is not a regular file; give --out the path of one, such as results.jsonl")
    with writing(path, "choose another --out"):
        file = path.open("a+b")
    with file:
        _lock(file, path)
        store, header = Store(file, path), results.header
        stored = read_header(file, path)
        if stored:
            is_further = is_more_effort(header.settings, stored.settings)
            _require_same(stored, header, path, is_further)
            results.header = header = replace(header.doubting(stored.doubts), round=stored.round + is_further)
        whole = read_rows(file, path, results) if stored else 0
        if whole < file.seek(0, os.SEEK_END):
            file.truncate(whole)
        file.seek(max(whole - 1, 0))
        if whole and file.read(1) != b"\n":
            store.write(b"\n")
        if not (stored and _holds(stored, header)):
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


def _holds(stored: Header, header: Header) -> bool:
    has_all = set(header.indices) <= set(stored.indices) and set(header.doubts) <= set(stored.doubts)
    return has_all and header.round == stored.round


def _require_same(stored: Header, header: Header, path: Path, is_further: bool) -> None:
    if difference := stored.difference(header, EFFORT):
        raise InputError(f"{path} holds results from {difference}; repeat that audit's options or choose another --out")
    if not is_further and (difference := stored.difference(header)):
        raise InputError(
            f"{path} holds results from {difference}; repeat that audit's options, take it further with a tighter "
            "--rtol or a larger budget and nothing looser, or choose another --out"
        )
    changed = [name for name, value in header.environment.items() if stored.environment.get(name, value) != value]
    if changed:
        then = ", ".join(f"{name} {stored.environment[name]}" for name in changed)
        notify(f"{path} was begun with {then}, so its numbers may differ a little from a fresh run's")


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
        notify(f"{path} cannot be locked here ({error.strerror}), so take care that no other run writes to it")
