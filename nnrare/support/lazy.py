"""A package whose names load on first use."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any


def lazy_names(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """The package's `__getattr__`. A home is a module of nnrare, and a name that is its own home is that module."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = importlib.import_module(f"nnrare.{homes[name]}")
        return module if homes[name] == name else getattr(module, name)

    return find
