"""Reading files that may be gzipped."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nnrare.support.errors import InputError
from nnrare.support.files import start_of

# Reading in pieces of this size keeps a second copy of the whole out of memory.
CHUNK_BYTES = 2**20


def is_gzipped(path: Path) -> bool:
    return start_of(path).startswith(b"\x1f\x8b")


@contextmanager
def unpacked(path: Path) -> Iterator[gzip.GzipFile | io.BufferedReader]:
    """The open file, whose bytes are unpacked as they are read."""
    try:
        with gzip.GzipFile(path) if is_gzipped(path) else path.open("rb") as file:
            yield file
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is truncated or damaged; download or copy it again") from error
