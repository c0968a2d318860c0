"""Reading files that may be gzipped."""

import gzip
import zlib
from pathlib import Path

from nnrare.errors import InputError

_GZIP = b"\x1f\x8b"


def contents(path: Path, size: int = -1) -> bytes:
    """The file's bytes, or the first `size` of them, unpacked if they are gzipped."""
    try:
        with path.open("rb") as file:
            packed = file.read(len(_GZIP)) == _GZIP
            file.seek(0)
            return gzip.GzipFile(fileobj=file).read(size) if packed else file.read(size)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is truncated or damaged; download or copy it again") from error
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path and its permissions") from error
