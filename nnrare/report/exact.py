"""An estimate beside its problem's exact value."""

import math

from nnrare.core import Estimate, Problem
from nnrare.core.result import scientific, to_log10
from nnrare.report.text import facts
from nnrare.stats.weights import safe_log
from nnrare.support.text import headed

# An interval may miss the exact value by this share through rounding alone.
_ROUNDING = 1e-6


def log_exact_of(problem: Problem) -> float | None:
    """The named problems keep a logarithm, which survives where the probability underflows."""
    return None if problem.exact is None else getattr(problem, "log_exact", safe_log(problem.exact))


def exact_fields(problem: Problem) -> dict[str, float | None]:
    log_exact = log_exact_of(problem)
    return {"exact": problem.exact, "log10_exact": None if log_exact is None else to_log10(log_exact)}


def describe_with_exact(estimate: Estimate, problem: Problem) -> str:
    rows = facts(estimate)
    if (log_exact := log_exact_of(problem)) is not None:
        low, high = estimate.log_interval
        notes = [f"{'inside' if low - _ROUNDING <= log_exact <= high + _ROUNDING else 'outside'} the interval"]
        if abs(gap := estimate.log_probability - log_exact) < math.log(10):
            notes.append(f"the estimate is {100 * abs(math.expm1(gap)):.3g}% {'above' if gap > 0 else 'below'} it")
        rows.insert(2, ("exact", f"{scientific(log_exact, 5)}  ({'; '.join(notes)})"))
    return headed(rows)
