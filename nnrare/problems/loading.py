"""A problem from its name on the command line: one of the named problems, or one in the user's own code."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from nnrare.core import Problem
from nnrare.networks.formats import user_code
from nnrare.problems.named import PROBLEMS, parse_problem
from nnrare.support.errors import InputError
from nnrare.support.text import cause


def is_named(spec: str) -> bool:
    return spec.partition(":")[0].strip() in PROBLEMS


def load_problem(spec: str) -> Problem:
    """`name:option=value,...`, or `file.py:name` or `package.module:name` for a `Problem` or a function giving one."""
    reference = None if is_named(spec) else user_code.parse(spec)
    if reference is None:
        if spec.endswith(".py"):
            raise InputError(f"say which problem in {spec} to use, as in {spec}:problem")
        return parse_problem(spec)
    with user_code.running(reference):
        found = user_code.find(reference)
        problem = found() if callable(found) else found
    if not isinstance(problem, Problem):
        raise InputError(
            f"{reference} gives a {type(problem).__name__}; name an nnrare.Problem or a function that makes one"
        )
    return problem


@contextmanager
def blaming_user_code(spec: str) -> Iterator[None]:
    """Report in one line an error that arises inside the file that a problem came from."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        reference = None if is_named(spec) else user_code.parse(spec)
        own = str(reference and reference.file)
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == own]
        if not lines:
            raise
        raise InputError(
            f"line {lines[-1]} of {own} raised {type(error).__name__}: {cause(error)}; "
            "a score must map a tensor [n, dim] to [n]"
        ) from error
