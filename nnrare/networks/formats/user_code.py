"""A class, a factory or a module in the user's own code, named as `file.py:name` or `package.module:name`."""

import copy
import functools
import hashlib
import importlib
import inspect
import os
import pickle
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Any, TypeGuard

from torch import nn

from nnrare.support.errors import InputError, NnrareWarning
from nnrare.support.files import readable_file
from nnrare.support.text import cause

_DOTTED = r"[^\W\d]\w*(\.[^\W\d]\w*)*"


@dataclass(frozen=True)
class CodeReference:
    module: str
    name: str

    def __str__(self) -> str:
        return f"{self.module}:{self.name}"

    @property
    def file(self) -> Path | None:
        return Path(self.module).expanduser().resolve() if self.module.endswith(".py") else None


def parse(source: str | Path | None) -> CodeReference | None:
    """None unless the source names something in code."""
    module, _, name = str(source).rpartition(":")
    named = re.fullmatch(_DOTTED, name) and (module.endswith(".py") or re.fullmatch(_DOTTED, module))
    return CodeReference(module, name) if named and not os.path.exists(str(source)) else None


def build(reference: CodeReference, has_weights: bool) -> nn.Module:
    with running(reference):
        found = find(reference)
        if isinstance(found, nn.Module):
            # An imported package's own module is shared with whoever else imports it.
            return found if reference.file else copy.deepcopy(found)
        model = found() if callable(found) else found
    if not isinstance(model, nn.Module):
        raise InputError(
            f"{reference} gives a {type(model).__name__}; name a torch.nn.Module or something that makes one"
        )
    if not has_weights and isinstance(found, type) and any(True for _ in model.parameters()):
        message = f"{reference} has whatever weights its constructor gives it; pass --weights FILE for trained ones"
        warnings.warn(message, NnrareWarning, stacklevel=2)
    return model


def find(reference: CodeReference) -> object:
    """What the reference names. Call it inside `running`."""
    module = _import(reference)
    try:
        return functools.reduce(getattr, reference.name.split("."), module)
    except AttributeError:
        raise InputError(f"{reference.module} has no '{reference.name}'; {_choices(module)}") from None


def takes_nothing(found: object) -> TypeGuard[Callable[[], Any]]:
    """Whether this can be called without arguments."""
    try:
        inspect.signature(found).bind()  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False
    return True


def source_files(reference: CodeReference) -> list[Path]:
    if reference.file:
        return [reference.file]
    with running(reference):
        module = _import(reference)
    defining = sys.modules.get(getattr(getattr(module, reference.name, None), "__module__", ""))
    files = (getattr(each, "__file__", None) for each in (module, defining))
    return [Path(file) for file in dict.fromkeys(files) if file]


@contextmanager
def running(reference: CodeReference) -> Iterator[None]:
    """Let the code import its neighbours, as it could if it were run as a script, and report its failure in a line."""
    folder = str(reference.file.parent if reference.file else Path.cwd())
    sys.path.insert(0, folder)
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        if isinstance(error, SystemExit):
            remedy = 'put its script part under if __name__ == "__main__"'
        elif isinstance(error, ImportError):
            remedy = "check the name, and install what it needs"
        elif isinstance(error, TypeError) and "required" in str(error):
            remedy = "name a function without arguments that builds the model"
        else:
            remedy = "correct the code"
        raise InputError(f"{reference} raised {type(error).__name__}: {cause(error)}; {remedy}") from error
    finally:
        sys.path.remove(folder)


class UserFunction:
    """A function from the user's code. On a worker, it finds the modules that lie beside its file."""

    def __init__(self, function: Callable[..., Any], reference: CodeReference) -> None:
        self.__wrapped__, self.reference = function, reference

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.__wrapped__(*arguments, **options)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        reference = replace(self.reference, module=str(self.reference.file or self.reference.module))
        return _unpickled, (cloudpickle.dumps(self.__wrapped__), reference)


def _unpickled(function: bytes, reference: CodeReference) -> UserFunction:
    with running(reference):
        return UserFunction(pickle.loads(function), reference)


def _import(reference: CodeReference) -> ModuleType:
    file = reference.file
    if file is None:
        return importlib.import_module(reference.module)
    readable_file(reference.module)
    # The name cannot hide a real module. It is registered only while the file runs, as dataclasses need, so that
    # cloudpickle sends the classes themselves to workers that could not import them.
    module = ModuleType(f"_nnrare_model_{hashlib.sha256(bytes(file)).hexdigest()[:12]}")
    module.__file__ = str(file)
    sys.modules[module.__name__] = module
    try:
        exec(compile(file.read_bytes(), file, "exec"), vars(module))
    finally:
        del sys.modules[module.__name__]
    return module


def _choices(module: ModuleType) -> str:
    names = [
        name
        for name, value in vars(module).items()
        if isinstance(value, nn.Module) or (callable(value) and getattr(value, "__module__", None) == module.__name__)
    ]
    return f"choose one of {', '.join(names[:8])}" if names else "name a class, a factory or a module that it defines"
