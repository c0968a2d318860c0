"""One estimate in plain words."""

import math
from collections.abc import Sequence

from nnrare.core import Estimate
from nnrare.core.result import STATUS_MEANINGS, scientific
from nnrare.support.text import headed

_NUMBER_NAMES = ((1e12, "trillion"), (1e9, "billion"), (1e6, "million"))
_CLASSES_SHOWN = 4


def one_in(log_probability: float) -> str:
    """A probability as "1 in 2.3 million"."""
    if log_probability < -math.log(1e15):
        return f"1 in {scientific(-log_probability, 2)}"
    odds = float(f"{math.exp(-log_probability):.2g}")
    for size, name in _NUMBER_NAMES:
        if odds >= size:
            return f"1 in {odds / size:g} {name}"
    return f"1 in {odds:,g}"


def class_name(number: int, names: Sequence[str] | None) -> str:
    """A class as users know it. Control characters are dropped, since names come from their files."""
    name = names[number] if names and number < len(names) else str(number)
    return "".join(letter for letter in name if letter.isprintable())


def facts(estimate: Estimate, class_names: Sequence[str] | None = None) -> list[tuple[str, str]]:
    """Headings and their text, most important first."""
    log_high = estimate.log_interval[1]
    interval = " to ".join(map(scientific, estimate.log_interval))
    if estimate.log_probability > -math.inf:
        probability = f"{scientific(estimate.log_probability)}  ({one_in(estimate.log_probability)})"
        interval += f"  (±{estimate.relative_half_width:.1%})" if estimate.relative_half_width < 1 else ""
    elif log_high == -math.inf:
        probability = "0  (proved: this noise cannot cause a failure)"
    else:
        probability = "unknown" if log_high == 0 else f"below {scientific(log_high)}  (rarer than {one_in(log_high)})"
    rows = [
        ("probability", probability),
        (f"{100 * estimate.confidence:g}% interval", interval),
        ("status", f"{estimate.status}: {STATUS_MEANINGS[estimate.status]}"),
    ]
    if estimate.classes:
        shares = list(estimate.classes.items())[:_CLASSES_SHOWN]
        rows.append(("fails as", ", ".join(f"{class_name(c, class_names)} ({_percent(s)})" for c, s in shares)))
    if estimate.distance is not None:
        proof = "proved the nearest" if estimate.distance_proven else "the nearest found; there may be a nearer"
        rows.append(("nearest failure", f"at distance {estimate.distance:.4g} ({proof})"))
    if other := estimate.confirmation:
        span = " to ".join(map(scientific, other.log_interval))
        rows.append(("second opinion", f"{scientific(other.log_probability)} ({span}) by {other.method}"))
    rows.append(("method", f"{estimate.method}, {estimate.evaluations:,} evaluations, {estimate.seconds:.2f} s"))
    return rows + [("warning", warning) for warning in estimate.warnings]


def describe(estimate: Estimate, class_names: Sequence[str] | None = None) -> str:
    return headed(facts(estimate, class_names))


def _percent(share: float) -> str:
    return "<1%" if share < 0.005 else f"{share:.0%}"
