"""Problems: classifiers under noise, and the systems of the papers.

The names load on first use, since the estimators import this package and the problems name their estimators.
"""

import importlib
from typing import Any

_HOMES = {
    "GaussianBox": "problems.polyhedron",
    "GaussianPolyhedron": "problems.polyhedron",
    "equicorrelated": "problems.polyhedron",
    "Sum": "problems.sums",
    "SampleMean": "problems.sums",
    "TwoSided": "problems.sums",
    "WalkMaximum": "problems.sums",
    "TandemQueue": "problems.queue",
    "Exponential": "laws.exponential",
    "NormalMinusExponential": "laws.normal_minus_exponential",
    "PROBLEMS": "problems.named",
    "parse_problem": "problems.named",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"nnrare.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
