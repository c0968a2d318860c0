"""Write a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from nnrare.support.errors import writing


@contextmanager
def replacing(path: Path, *, binary: bool = False) -> Iterator[IO[Any]]:
    """An open file that takes the place of `path` once it is complete, so that a failure leaves the old one.

    Raises:
        InputError: it cannot be written.
    """
    text: dict[str, Any] = {} if binary else {"encoding": "utf-8", "errors": "replace", "newline": ""}
    mode, target = "b" * binary, Path(os.path.realpath(path))
    with writing(path):
        if _in_place(path, target):
            with path.open(f"w{mode}", **text) as file:
                yield file
            return
        # Hidden, so that no reader of a data folder takes it up.
        draft = target.with_name(f".nnrare-{secrets.token_hex(8)}")
        try:
            with draft.open(f"x{mode}", **text) as file:
                if target.exists():
                    target.open("ab").close()  # renaming would pass over its permissions
                    shutil.copymode(target, draft)
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            with suppress(OSError):
                draft.unlink()


def _in_place(path: Path, target: Path) -> bool:
    """Whether renaming cannot serve: for a pipe, a device, a standard stream, or a file in a read-only folder."""
    if not path.exists():
        return False
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                return True
    return not (target.is_file() and os.access(target.parent, os.W_OK))
