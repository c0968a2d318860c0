"""How likely is random input noise to change a trained classifier's decision?

The names in `__all__` are the public interface. They load on first use, so that `nnrare --help` does without torch.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "audit": "api",
    "compare": "study.comparison",
    "audit_dataset": "study.audit",
    "dominating_points": "api",
    "estimate": "api",
    "Estimate": "result",
    "fit_tail": "study.tails",
    "Gate": "study.gate",
    "Gaussian": "laws",
    "InputError": "errors",
    "load_data": "datasets",
    "load_model": "networks",
    "NnrareWarning": "errors",
    "NotApplicable": "errors",
    "Pareto": "laws",
    "Problem": "problems.base",
    "read_results": "study.store",
    "tolerance": "study.tolerance",
    "Uniform": "laws",
    "write_report": "report.page",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("problems", "theory"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
