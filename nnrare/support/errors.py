"""What nnrare raises and warns. Every message names the cause and the remedy, on one line."""

from collections.abc import Iterator
from contextlib import contextmanager

#: Exit codes.
BAD_INPUT, GATE_NOT_MET, INTERRUPTED = 2, 3, 130


class InputError(ValueError):
    """A file, option or argument cannot be used."""


class NotApplicable(InputError):
    """A method needs structure that this problem does not offer."""


class NnrareWarning(UserWarning):
    """Something was guessed or converted while loading, and the user should know."""


@contextmanager
def writing(path: object, remedy: str = "choose another path") -> Iterator[None]:
    """Report a failure to write this file as bad input."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}); {remedy}") from error
