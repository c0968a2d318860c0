"""The sentences about an audit that the terminal and the page share."""

import math
from collections.abc import Iterable, Sequence

from nnrare.core import Estimate
from nnrare.core.result import Failure, scientific
from nnrare.datasets.notices import listed
from nnrare.report.text import (
    CAN_MISS,
    class_name,
    lacks_search,
    one_in,
    plain_bound_text,
    roughly,
    second_opinion_text,
)
from nnrare.study.gate import Gate, Verdict
from nnrare.study.header import Header
from nnrare.study.mean import Mean
from nnrare.study.population import PopulationMean
from nnrare.study.results import Results
from nnrare.study.rows import SIGNABLE, TASK_IN_DOUBT, Row
from nnrare.study.summary import THRESHOLDS, Above, ClassFigures, Summary
from nnrare.support.text import plain

ROUGH_NOTE = "A rough value beside a bound is for ranking only: no status covers it."

_CLASSES_LISTED = 20
# An estimate is rough when its upper bound is this many times higher.
_ROUGH = 1.3
_MANY_UNDECIDED = 0.05


def counted(count: int, noun: str = "input") -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)


def are(count: int, noun: str = "input") -> str:
    return f"{counted(count, noun)} {'is' if count == 1 else 'are'}"


def percent(share: float) -> str:
    """A share, never rounded to none or to all."""
    return "<0.1%" if 0 < share < 0.001 else ">99.9%" if 0.999 < share < 1 else f"{share:.1%}".replace(".0%", "%")


def probability_text(figure: Row | Mean) -> str:
    if isinstance(figure, Row) and figure.error:
        return "none"
    if figure.log_probability > -math.inf or figure.log_interval[1] == -math.inf:
        return scientific(figure.log_probability)
    return ("unknown" if figure.log_interval[1] == 0 else f"<{scientific(figure.log_interval[1])}") + rough_text(figure)


def rough_text(figure: Row | Mean) -> str:
    """What follows a bound that is ranked by its rough value."""
    return f" ({roughly(figure.log_rough_probability)})" if isinstance(figure, Row) and figure.is_rough else ""


def what_checked_proves(rows: Iterable[Row]) -> list[tuple[str, str]]:
    """Headings and text that say what the `checked` results among these leave open."""
    bounds, unsearched = [], 0
    for row in rows:
        if row.standing == "checked" and (estimate := row.estimate):
            bounds.append(estimate.plain_bound)
            unsearched += lacks_search(estimate)
    if not bounds:
        return []
    best, worst = plain_bound_text(min(bounds)), plain_bound_text(max(bounds))
    proved = best if best == worst else f"{best} at best, {worst} at worst"
    facts = [("can still miss", CAN_MISS), ("plain sampling", f"alone proves only: {proved}")]
    return facts + [("no search", f"elsewhere is on record for {counted(unsearched, 'result')}")] * bool(unsearched)


def interval_text(figure: Row | Mean | Estimate) -> str:
    return " to ".join(map(scientific, figure.log_interval))


def how_often(figure: Row | Mean) -> str:
    """Such as "about 1 time in 2.3 million". A rough estimate never stands without its upper bound."""
    middle, high = figure.log_probability, figure.log_interval[1]
    if middle > -math.inf:
        return f"about {_rate(middle)}" + (f" (at most {_rate(high)})" if high - middle > math.log(_ROUGH) else "")
    if high == 0:
        return "at a rate that could not be measured"
    return f"less than {_rate(high)}" if high > -math.inf else "never"


def _rate(log_probability: float) -> str:
    if log_probability > math.log(0.1):
        return f"{percent(math.exp(log_probability))} of the time"
    return one_in(log_probability).replace("1 in", "1 time in", 1)


def means(summary: Summary) -> list[tuple[str, Mean]]:
    """Each mean that says something new, with what it is over. The last is the one that a headline gives."""
    wrong, unknown = bool(summary.wrong), bool(summary.mean_right and summary.mean_right.unknown)
    named = [
        ("on a new input like these", summary.population, True),
        ("on these {}", summary.mean, True),
        ("on the {} not wrong without noise", summary.mean_right, wrong),
        ("on the {} with a usable result" + ", and not wrong without noise" * wrong, summary.mean_known, unknown),
    ]
    return [(name.format(counted(mean.count)), mean) for name, mean, is_new in named if mean and is_new]


def population_notes(population: PopulationMean) -> list[str]:
    """What the figure for a new input rests on, and what would tighten it."""
    notes = ["these inputs are not a random sample, so a new one may differ; draw one with --index random:N"]
    notes *= not population.random_sample
    taken = [f"{counted(population.unknown)} without a usable result as always failing"] * bool(population.unknown)
    taken += [f"{counted(population.bounded)} with only a bound at that bound"] * bool(population.bounded)
    notes += [f"the figure for a new input takes {' and '.join(taken)}"] * bool(taken)
    claims = [f"under {claim.under:.3g} would take about {counted(claim.inputs)}" for claim in population.tighter]
    return notes + [f"to show that it is {', and '.join(claims)}"] * bool(claims)


def risk_legend(header: Header) -> dict[str, str]:
    high, low = (f"{threshold:.0e}" for threshold in THRESHOLDS[:2])
    meanings = (f"above {high}", f"from {low} to {high}", f"under {low}")
    if header.gate:
        meanings = (f"over the limit of {header.gate.limit:g}", "not shown to be under it", "shown to be under it")
    return dict(zip(("high", "middle", "low", "unknown"), (*meanings, "not known"), strict=True))


def risk_tone(figure: Row | Mean, header: Header) -> str:
    """A key of `risk_legend`. A figure is green only if its upper end is."""
    if figure.status == "unreliable" and isinstance(figure, Row):
        return "unknown"
    low, high = figure.log_interval
    if gate := header.gate:
        is_under = high < math.log(gate.limit) and figure.status in SIGNABLE
        return "high" if low > math.log(gate.limit) else "low" if is_under else "middle"
    if high < math.log(THRESHOLDS[1]):
        return "low"
    if figure.log_probability < math.log(THRESHOLDS[1]) and high > math.log(THRESHOLDS[0]):
        return "unknown"
    return "high" if figure.log_probability > math.log(THRESHOLDS[0]) else "middle"


def diagnostics_table(rows: Iterable[Row]) -> list[tuple[str, ...]]:
    """Titles, and a line for each result, without the columns that none of them fills."""
    forms = {
        "effective samples": ("effective_sample_size", ",.0f"),
        "largest weight": ("largest_weight_share", ".2%"),
        "weight tail": ("weight_tail_shape", ".2f"),
        "missed": ("missed_share", ".1%"),
    }
    lines = [("noise", "method", "evaluations", *forms, "second opinion")]
    for row in rows:
        if estimate := row.estimate:
            values = ((getattr(estimate.diagnostics, name), form) for name, form in forms.values())
            cells = ("" if value is None else format(value, form) for value, form in values)
            lines.append(
                (row.noise, estimate.method, f"{estimate.evaluations:,}", *cells, second_opinion_text(estimate))
            )
    return without_empty_columns(lines)


def without_empty_columns(lines: Sequence[Sequence[str]]) -> list[tuple[str, ...]]:
    """The first line holds the titles."""
    return list(zip(*(column for column in zip(*lines, strict=True) if any(column[1:])), strict=True))


def share_text(above: Above, inputs: int) -> str:
    """The share of inputs above a threshold, as a range where many of their intervals include it."""
    if above.most - above.least > _MANY_UNDECIDED * inputs:
        return f"{percent(above.least / inputs)} to {percent(above.most / inputs)}"
    return percent(above.count / inputs)


def count_text(above: Above) -> str:
    return f"{above.least:,} to {counted(above.most)}" if above.least != above.most else counted(above.most)


def input_title(row: Row) -> str:
    return f"input {row.index}" + (f" ({plain(row.name)})" if row.name else "")


def label_text(row: Row, header: Header) -> str:
    return "" if row.label is None else class_name(row.label, header.class_names)


def fails_as(row: Row, header: Header) -> str:
    """The class that most of this input's failures go to."""
    rival = next(iter(row.to_dict()["classes"]), None)
    return "" if rival is None else class_name(int(rival), header.class_names)


def failure_of(row: Row) -> Failure | None:
    record = row.to_dict().get("failure")
    return Failure.from_dict(record) if record else None


def main_change(row: Row) -> str:
    """What the stage that does the most harm does in a typical failure."""
    stages = failure.stages if (failure := failure_of(row)) else ()
    return plain(max(stages, key=lambda stage: stage.share or 0).change) if stages else ""


def feature_name(feature: int, header: Header) -> str:
    names = header.columns or ()
    return plain(names[feature]) if feature < len(names) and names[feature] else f"feature {feature}"


def accuracy_text(header: Header) -> str | None:
    accuracy = header.accuracy
    return f"{percent(accuracy['share'])} of {counted(accuracy['count'], 'labelled input')}" if accuracy else None


def first_few(rows: Sequence[Row], most: int) -> str:
    return listed([row.index for row in rows], most)


def riskiest_classes(summary: Summary) -> list[ClassFigures]:
    """All the classes in order or, if they are many, those with the highest means."""
    if len(summary.classes) <= _CLASSES_LISTED:
        return list(summary.classes)

    def risk(figures: ClassFigures) -> tuple[float, float]:
        # Classes whose inputs have only bounds share a mean of 0.
        return figures.mean.log_probability if figures.mean else 1, figures.worst.log_risk if figures.worst else 0

    return sorted(summary.classes, key=risk, reverse=True)[:_CLASSES_LISTED]


def requirement(gate: Gate) -> str:
    inputs = "inputs that are right without noise" if gate.exclude_wrong else "inputs"
    if gate.mean:
        return f"the mean failure probability of the {inputs} is under {gate.limit:g}"
    share = f"at least {100 * (1 - gate.allow_share):g}% of the" if gate.allow_share else "all the"
    return f"{share} {inputs} fail with probability under {gate.limit:g}"


def gate_outcome(results: Results) -> tuple[str, str]:
    """One of "passed", "failed" and "not shown", and a sentence that says what that means."""
    gate = results.header.gate
    assert gate is not None
    if results.passed:
        return "passed", f"At {100 * results.header.settings['confidence']:g}% confidence, {requirement(gate)}."
    if results.header.doubts:
        return "not shown", f"It is not shown that {requirement(gate)}, since {TASK_IN_DOUBT}."
    if any(verdict.broken for verdict in results.verdicts):
        return "failed", f"It is not true that {requirement(gate)}."
    return "not shown", f"It is not shown that {requirement(gate)}."


def verdict_text(verdict: Verdict, gate: Gate) -> str:
    """The counts behind a verdict."""
    blockers = len(verdict.blockers)
    if not verdict.judged:
        parts = ["no input is left to judge"]
    elif gate.mean:
        parts = [f"the mean over {counted(verdict.judged)} is at most {verdict.mean_bound:.3g}"]
        parts += [f"that counts {counted(blockers)} without a usable bound as always failing"] * bool(blockers)
    else:
        parts = [f"{verdict.judged - blockers:,} of {counted(verdict.judged)} shown to be under the limit"]
        parts += [f"{blockers:,} not, where {verdict.allowed:,} may be over"] * bool(gate.allow_share)
    parts += [f"{verdict.excluded:,} left out as wrong without noise"] * gate.exclude_wrong
    parts += [f"{verdict.missing:,} not yet audited"] * bool(verdict.missing)
    return "; ".join(parts)


def blocker_reason(row: Row, gate: Gate) -> str:
    if row.error:
        return f"error: {plain(row.error)}"
    if row.wrong_without_noise:
        return "wrong without noise"
    if not row.signable:
        return f"its status is {row.status}, which cannot support a sign-off"
    return "over the limit" if row.log_interval[0] > math.log(gate.limit) else "its interval includes the limit"
