"""Names and libraries that load on first use."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any

from nnrare.support.errors import InputError
from nnrare.support.text import cause


def lazy_names(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """The package's `__getattr__`. A home is a module of nnrare, and a name that is its own home is that module."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = importlib.import_module(f"nnrare.{homes[name]}")
        return module if homes[name] == name else getattr(module, name)

    return find


def extra(module: str, name: str, purpose: str) -> Any:
    """A library of the optional extra that has this name."""
    try:
        return importlib.import_module(module)
    except Exception as error:  # one that does not suit this torch fails in its own way
        state = "is not installed" if getattr(error, "name", None) == module else f"does not load ({cause(error)})"
        raise InputError(
            f'{purpose} needs {module}, which {state}; run pip install ".[{name}]" in nnrare\'s folder'
        ) from error
