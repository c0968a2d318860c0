"""How likely is random input noise to change a trained classifier's decision?

The names in `__all__` are the public interface. They load on first use, so that `nnrare --help` does without torch.
"""

from nnrare.support.lazy import lazy_names

__version__ = "0.1.0"

_HOMES = {
    "audit": "api",
    "audit_dataset": "study.audit",
    "Chain": "perturbations",
    "compare": "study.comparison.replications",
    "diff": "study.difference",
    "dominating_points": "api",
    "estimate": "api",
    "Estimate": "core.result",
    "fit_tail": "study.tails",
    "Gate": "study.gate",
    "Gaussian": "laws",
    "InputError": "support.errors",
    "Laplace": "laws",
    "load_data": "datasets",
    "load_model": "networks",
    "NnrareWarning": "support.errors",
    "NotApplicable": "support.errors",
    "Pareto": "laws",
    "Perturbation": "perturbations",
    "Problem": "core.problem",
    "read_results": "study.files.reading",
    "tolerance": "study.tolerance.search",
    "Uniform": "laws",
    "write_report": "report.page",
}

__all__ = list(_HOMES)
__getattr__ = lazy_names(__name__, {**_HOMES, "problems": "problems", "theory": "theory"})


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
