"""One estimate in plain words."""

import math
from collections.abc import Mapping, Sequence

from nnrare.core import Estimate
from nnrare.core.result import STATUS_MEANINGS, Failure, scientific
from nnrare.stats.weights import safe_log
from nnrare.support.text import headed

_NUMBER_NAMES = ((1e12, "trillion"), (1e9, "billion"), (1e6, "million"))
_CLASSES_SHOWN = 4
_PIECES_SHOWN = 4

#: Every class's name in order, or those of some classes.
Names = Sequence[str] | Mapping[int, str] | None

#: What `checked` leaves open.
CAN_MISS = "a small region of failures that no margin rises towards and no distorted noise hits"
# Results in older files are `checked` without a search for the rest, and must not claim one.
_CHECKED_WITHOUT_SEARCH = "the diagnostics pass, and a method of another family agrees; no search elsewhere is recorded"


def one_in(log_probability: float) -> str:
    """A probability as "1 in 2.3 million"."""
    if log_probability < -math.log(1e15):
        return f"1 in {scientific(-log_probability, 2)}"
    odds = float(f"{math.exp(-log_probability):.2g}")
    for size, name in _NUMBER_NAMES:
        if odds >= size:
            return f"1 in {odds / size:g} {name}"
    return f"1 in {odds:,g}"


def class_name(number: int, names: Names) -> str:
    """A class as users know it. Control characters are dropped, since names come from their files."""
    known = names and (number in names if isinstance(names, Mapping) else 0 <= number < len(names))
    name = names[number] if names and known else str(number)
    return "".join(letter for letter in name if letter.isprintable())


def roughly(log_probability: float) -> str:
    """One digit, since no more can be trusted."""
    return f"roughly {scientific(log_probability, 1).rstrip('.')}"


def lacks_search(estimate: Estimate) -> bool:
    return estimate.status == "checked" and estimate.log_rest_bound is None


def plain_bound_text(bound: float) -> str:
    return f"under {scientific(safe_log(bound))}" if bound < 1 else "no bound"


def rest_text(log_bound: float) -> str:
    return f"under {scientific(log_bound)}" if log_bound > -math.inf else "no failure met"


def classes_text(classes: Mapping[int, float], names: Names) -> str:
    shares = list(classes.items())[:_CLASSES_SHOWN]
    return ", ".join(f"{class_name(rival, names)} ({whole_percent(share)})" for rival, share in shares)


def facts(estimate: Estimate, class_names: Names = None) -> list[tuple[str, str]]:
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
    rows = [("probability", probability), (f"{100 * estimate.confidence:g}% interval", interval)]
    if estimate.log_rough_probability is not None and estimate.log_probability == -math.inf:
        rows.append(("for ranking", f"{roughly(estimate.log_rough_probability)}, which no status covers"))
    rows += _standing(estimate)
    if estimate.classes:
        rows.append(("fails as", classes_text(estimate.classes, class_names)))
    rows += failure_facts(estimate.failure)
    rows += _accounting(estimate, class_names)
    if estimate.distance is not None:
        proof = "proved the nearest" if estimate.distance_proven else "the nearest found; there may be a nearer"
        rows.append(("nearest failure", f"at distance {estimate.distance:.4g} ({proof})"))
    if estimate.confirmation:
        rows.append(("second opinion", second_opinion_text(estimate)))
    rows.append(("method", f"{estimate.method}, {estimate.evaluations:,} evaluations, {estimate.seconds:.2f} s"))
    return rows + [("warning", warning) for warning in estimate.warnings]


def describe(estimate: Estimate, class_names: Names = None) -> str:
    return headed(facts(estimate, class_names or estimate.class_names))


def second_opinion_text(estimate: Estimate) -> str:
    """Beside a bound, a second run confirms only that bound, and may have measured a likelier event."""
    if (other := estimate.confirmation) is None:
        return ""
    span = " to ".join(map(scientific, other.log_interval))
    if estimate.log_probability > -math.inf:
        return f"{scientific(other.log_probability)} ({span}) by {other.method}"
    bound = f"also under {scientific(other.log_interval[1])}, by {other.method}"
    return bound + ", for a nearer event that holds every failure" * bool(estimate.details.get("nearer_event"))


def failure_facts(failure: Failure | None) -> list[tuple[str, str]]:
    if failure is None:
        return []
    lines = [stage.change for stage in failure.stages]
    if len(lines) > 1:
        lines = [f"{stage.noise}{_share_text(stage.share)}: {stage.change}" for stage in failure.stages]
    rows = [("" if number else "typical failure", line) for number, line in enumerate(lines)]
    return rows + ([("outcome", failure.outcome)] if failure.outcome else [])


def _share_text(share: float | None) -> str:
    return "" if share is None else f" does {whole_percent(share)} of the harm"


def _standing(estimate: Estimate) -> list[tuple[str, str]]:
    """The status, and how much of what it says is inferred."""
    meaning = _CHECKED_WITHOUT_SEARCH if lacks_search(estimate) else STATUS_MEANINGS[estimate.status]
    rows = [("status", f"{estimate.status}: {meaning}")]
    if estimate.status == "checked" and not lacks_search(estimate):
        rows.append(("can still miss", CAN_MISS))
    if estimate.status != "guaranteed" and estimate.plain_bound < 1:
        rows.append(("plain sampling", f"alone proves only: {plain_bound_text(estimate.plain_bound)}"))
    return rows


def _accounting(estimate: Estimate, class_names: Names) -> list[tuple[str, str]]:
    """The pieces if there are several, and what was found outside them."""
    pieces = sorted(estimate.pieces, key=lambda piece: -piece.share) if len(estimate.pieces) > 1 else []
    lines = []
    for piece in pieces[:_PIECES_SHOWN]:
        rival = max(piece.classes, key=piece.classes.__getitem__, default=None)
        fails_as = "" if rival is None else f", mostly as {class_name(rival, class_names)}"
        lines.append(f"{whole_percent(piece.share)} found by {piece.found_by}{fails_as}")
    if others := pieces[_PIECES_SHOWN:]:
        lines.append(f"{whole_percent(sum(piece.share for piece in others))} in {len(others)} more")
    rows = [("" if number else "pieces", line) for number, line in enumerate(lines)]
    if (rest := estimate.log_rest_bound) is not None:
        rows.append(("found elsewhere", rest_text(rest) + ", which the interval includes" * (rest > -math.inf)))
    return rows


def whole_percent(share: float) -> str:
    return "<1%" if share < 0.005 else f"{share:.0%}"
