"""An error in the user's model or problem, told in one line. A fault of nnrare's own keeps its traceback."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

import click

from nnrare.support.errors import InputError

_NOT_THE_USERS = {"nnrare", "click", "torch", "numpy", "scipy", "cvxpy", "onnxruntime", *sys.stdlib_module_names}
# Whatever fails beneath these is the model's doing, though it may have no Python code of its own.
_MODEL_CALLS = ("nnrare.networks.runner", "torch.autograd")


@contextmanager
def blaming_the_model() -> Iterator[None]:
    try:
        yield
    except (InputError, click.ClickException):
        raise
    except MemoryError as error:
        raise InputError("the memory ran out; lower --batch-size, or use a smaller job") from error
    # A model that calls sys.exit(0) must not look like a gate that passed.
    except (Exception, SystemExit) as error:
        from nnrare.support.text import cause

        frames = [
            (str(frame.f_globals.get("__name__")), f"line {line} of {frame.f_code.co_filename}")
            for frame, line in traceback.walk_tb(error.__traceback__)
        ]
        places = [place for module, place in frames if module.partition(".")[0] not in _NOT_THE_USERS]
        if not places and not any(module.startswith(_MODEL_CALLS) for module, _ in frames):
            raise
        raise InputError(
            f"{places[-1] if places else 'the model'} raised {type(error).__name__}: {cause(error)}; "
            "the code must accept every input that the noise can give, so correct it or narrow the noise"
        ) from error
