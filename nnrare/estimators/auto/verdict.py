"""What two or more independent estimates of one probability say about each other."""

import math
from dataclasses import replace

from nnrare.core import Estimate
from nnrare.core.result import scientific
from nnrare.stats.normal import two_sided

# For `checked`, the 95% interval of the two estimates' ratio must hold 1 and lie within this factor of it.
_AGREEMENT = two_sided(0.95)
_WIDEST_RATIO = 2.0
# Estimates this many standard errors apart contradict each other, even among the several that a hard case makes.
_CONTRADICTION = 3.0
_ROUGH = 0.18


def log_error(estimate: Estimate) -> float:
    """The standard error of the estimate's logarithm, read off the lower half of its interval."""
    if estimate.log_probability == -math.inf:
        return math.inf
    return (estimate.log_probability - estimate.log_interval[0]) / two_sided(estimate.confidence)


def excess(first: Estimate, second: Estimate) -> float:
    """How many standard errors the first lies above the second."""
    error = math.hypot(log_error(first), log_error(second))
    return (first.log_probability - second.log_probability) / max(error, 1e-12) if error < math.inf else 0.0


def is_sound(estimate: Estimate) -> bool:
    return estimate.status != "unreliable"


def confirms(second: Estimate, first: Estimate) -> bool:
    reach = _AGREEMENT * math.hypot(log_error(first), log_error(second))
    gap = abs(first.log_probability - second.log_probability)
    return is_sound(first) and is_sound(second) and gap <= reach and gap + reach <= math.log(_WIDEST_RATIO)


def is_exceeded(estimate: Estimate, others: list[Estimate]) -> bool:
    """Whether another lies clearly higher. A method can easily miss failures, but hardly invent them."""
    return any(excess(other, estimate) > _CONTRADICTION for other in others)


def _differs(other: Estimate, best: Estimate) -> bool:
    """A run that its budget cut short is skewed, and lies too low more often than its error says."""
    low_limit = _CONTRADICTION if log_error(other) > _ROUGH else _AGREEMENT
    return not -low_limit <= excess(other, best) <= _AGREEMENT


def unconfirmed(finished: list[Estimate], others: list[Estimate]) -> Estimate:
    """The honest result when no pair agreed.

    Args:
        finished: the runs that were taken as far as they could go, the latest last.
        others: every other run that was made.
    """
    everything = [*finished, *others]
    standing = [estimate for estimate in finished if not is_exceeded(estimate, everything)]
    standing = standing or [max(everything, key=lambda estimate: estimate.log_interval[0])]
    best = min(standing, key=lambda estimate: (not is_sound(estimate), estimate.relative_half_width))
    rest = [estimate for estimate in everything if estimate.method != best.method and estimate.hits]
    against = [other for other in rest if is_sound(other) and _differs(other, best)]
    if not against and is_sound(best):
        return best.warned("no method of another family could confirm it within the budget")
    spanned = [best, *(against or rest)]
    best = replace(
        best,
        log_interval=(min(e.log_interval[0] for e in spanned), max(e.log_interval[1] for e in spanned)),
        confirmation=spanned[-1] if rest else None,
    )
    if not against:
        return best
    return best.doubted(
        f"methods disagree: {best.method} gives {scientific(best.log_probability)} and {against[-1].method} gives "
        f"{scientific(against[-1].log_probability)}, so the interval spans both; the higher is more often right. "
        "Raise --max-evaluations or try another seed"
    )
