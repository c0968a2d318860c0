"""Standard output and error that may be closed or full, without that stopping the work or losing its files."""

import errno
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO, cast


class GuardedStream:
    """A stream that keeps its first failure instead of raising it, and drops whatever comes after."""

    def __init__(self, stream: TextIO | None, descriptor: int) -> None:
        self.failure: OSError | None = None
        self._stream = stream
        try:
            os.fstat(descriptor)
        except OSError:
            # The next file to be opened would take the free descriptor, and receive whatever is printed.
            _discard(descriptor)

    @property
    def complaint(self) -> str | None:
        """What to say of a failure. A reader that has gone, as `head` does, has had all that it wanted."""
        self.flush()
        if self.failure is None or isinstance(self.failure, BrokenPipeError):
            return None
        return f"standard output cannot be written ({self.failure.strerror}); send it elsewhere"

    def write(self, text: str) -> int:
        if self._stream is None:
            self.failure = OSError(errno.EBADF, "it is closed")
        else:
            self._attempt(self._stream.write, text)
        return len(text)

    def flush(self) -> None:
        if self._stream is not None:
            self._attempt(self._stream.flush)

    def isatty(self) -> bool:
        return self._stream is not None and self._stream.isatty()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def _attempt(self, action: Callable[..., object], *arguments: str) -> None:
        try:
            action(*arguments)
        except OSError as error:
            self.failure = self.failure or error
            # Python flushes again as it exits, and a failure then would replace the exit code.
            with suppress(OSError):
                _discard(self.fileno())


@contextmanager
def guarded_streams() -> Iterator[GuardedStream]:
    """Guard both standard streams, and give standard output."""
    out, err = GuardedStream(sys.stdout, 1), GuardedStream(sys.stderr, 2)
    with redirect_stdout(cast(TextIO, out)), redirect_stderr(cast(TextIO, err)):
        try:
            yield out
        finally:
            out.flush()
            err.flush()


def _discard(descriptor: int) -> None:
    nowhere = os.open(os.devnull, os.O_WRONLY)
    if nowhere != descriptor:
        os.dup2(nowhere, descriptor)
        os.close(nowhere)
    os.set_inheritable(descriptor, True)
