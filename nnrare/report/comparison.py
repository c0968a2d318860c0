"""A comparison as a table, with its findings in words."""

import math
import re
from collections import Counter
from collections.abc import Callable

from scipy.stats import binom

from nnrare.core.result import scientific
from nnrare.stats.weights import safe_log
from nnrare.study.comparison.replications import Comparison
from nnrare.study.comparison.scores import Score
from nnrare.support.text import plain, table

# A method's coverage is remarked on when honest intervals would miss so often with at most this chance.
_POOR_COVERAGE_CHANCE = 0.002
_LEGEND = (
    "bias, error: the mean and the root mean square of the relative errors. covers: intervals that hold the reference.",
    "flagged: runs marked unreliable. gain: how many times less variance than crude sampling, at equal evaluations",
    "and at equal time. It is in brackets for a biased method, whose variance is not its error.",
)


def heading(comparison: Comparison) -> str:
    unit, amount = comparison.budget
    size = f"{amount:g}" if unit == "seconds" else f"{int(amount):,}"
    return f"{plain(comparison.title)}: {comparison.replications} runs of each method, {size} {unit} a run"


def describe_comparison(comparison: Comparison) -> str:
    reference = comparison.reference
    stated = f"{scientific(math.log(reference.probability), 5)} ({reference.source})" if reference else "none"
    blocks = [f"{heading(comparison)}\nreference: {stated}"]
    if comparison.scores:
        biased = {found.method for found in comparison.disagreements if found.other is None}
        blocks += [
            _table([_spread_cells(score) for score in comparison.scores]),
            _table([_error_and_cost_cells(score, score.method in biased) for score in comparison.scores]),
            "\n".join(_LEGEND),
        ]
    blocks.append("\n".join(f"{kind:<15} {plain(text)}" for kind, text in findings(comparison)))
    return "\n\n".join(filter(None, blocks))


def findings(comparison: Comparison) -> list[tuple[str, str]]:
    """What the tables show, each with its kind."""
    found = [("disagreement", text) for text in _disagreements(comparison)]
    if not found and sum(score.spread.mean > 0 for score in comparison.scores) + bool(comparison.reference) > 1:
        found.append(("agreement", "no means above 0 differ by more than chance would explain"))
    for score in comparison.scores:
        runs = len(score.runs)
        misses = round((score.silent_misses or 0) * runs)
        if binom.sf(misses - 1, runs, 1 - score.runs[0].confidence) < _POOR_COVERAGE_CHANCE:
            found.append(("overconfident", f"{score.method} missed the reference unflagged in {misses} of {runs} runs"))
        if not score.spread.mean:
            found.append(("no estimate", f"{score.method} gave 0 in every run"))
        if warning := _usual_warning(score):
            found.append(("flagged", f"{score.method}: {warning}"))
    for name, reason in comparison.refusals.items():
        found.append(("not applicable", reason if reason.startswith(f"{name} ") else f"{name}: {reason}"))
    return found + [("note", note) for note in comparison.notes]


def _disagreements(comparison: Comparison) -> list[str]:
    """Pairs are left out where the reference has already shown which of the two is wrong."""
    wrong = {found.method for found in comparison.disagreements if found.other is None}
    return [
        f"{found.method} gives {found.ratio:.3g} times {found.other or 'the reference'}, beyond chance"
        for found in comparison.disagreements
        if found.other is None or not wrong & {found.method, found.other}
    ]


def _usual_warning(score: Score) -> str | None:
    """An example of the commonest first warning among the flagged runs."""
    warnings = [run.warnings[0] for run in score.runs if run.status == "unreliable" and run.warnings]
    kinds = [re.sub(r"[\d.,]+", "", warning) for warning in warnings]
    return warnings[kinds.index(Counter(kinds).most_common(1)[0][0])] if warnings else None


def _spread_cells(score: Score) -> dict[str, str]:
    spread = score.spread
    values = {
        "mean": spread.mean,
        "deviation": spread.deviation,
        "25%": spread.lower_quartile,
        "median": spread.median,
        "75%": spread.upper_quartile,
    }
    cells = {name: scientific(safe_log(value)) for name, value in values.items()}
    return {"method": score.method, **cells, "zeros": f"{spread.zeros:.0%}"}


def _error_and_cost_cells(score: Score, biased: bool) -> dict[str, str]:
    def gain(value: float) -> str:
        text = f"{value:.2g}" if not 10 <= value < 1e4 else f"{value:,.0f}"
        return f"({text})" if biased else text

    return {
        "method": score.method,
        "bias": _cell(score.bias, lambda value: f"{value:+.1%}" if value < 1 else f"+{_large(value)}"),
        "error": _cell(score.error, lambda value: f"{100 * value:.2g}%" if value < 0.1 else _large(value)),
        "covers": _cell(score.coverage, "{:.0%}".format),
        "flagged": f"{score.flagged:.0%}",
        "evaluations": f"{score.evaluations:,.0f}",
        "seconds": f"{score.seconds:.3f}",
        "gain": _cell(score.gain, gain),
        "in time": _cell(score.gain_in_time, gain),
    }


def _large(share: float) -> str:
    return f"{share:.0%}" if share < 10 else f"{share:.2g}×"


def _cell(value: float | None, text: Callable[[float], str]) -> str:
    return "-" if value is None else text(value)


def _table(rows: list[dict[str, str]]) -> str:
    return "\n".join(table([list(rows[0]), *(list(row.values()) for row in rows)], numeric=True))
