"""Two models' audits set side by side, in the sentences that the terminal and the page share."""

import math
from collections.abc import Sequence

from nnrare.core.result import scientific
from nnrare.report import phrases
from nnrare.report.phrases import counted, interval_text, probability_text
from nnrare.stats.weights import safe_log
from nnrare.study.difference import ALIKE, BETTER, MIXED, NOT_SHOWN, WORSE, Change, Difference, Pair, Signed
from nnrare.support.text import headed, plain, table

TITLES = {
    BETTER: "The new model is more robust.",
    ALIKE: "Neither model is shown to be more robust.",
    MIXED: "The new model is more robust in one way, and less in another.",
    WORSE: "The new model is less robust.",
    NOT_SHOWN: "Too many results are unusable to rule out that the new model is less robust.",
}
_LISTED = 10


def describe_difference(difference: Difference) -> str:
    opening = [(name, getattr(difference, name).header.model["name"]) for name in ("old", "new")]
    opening += [("data", difference.new.header.data["name"]), *(("warning", each) for each in difference.warnings)]
    blocks = [headed(opening)]
    for change in difference.changes:
        rows = [("", "estimate", f"{100 * difference.confidence:g}% interval"), *figures(change)]
        lines = [f"{counted(len(change.pairs))} under {plain(change.noise)}", *table(rows), counts(change)]
        blocks += ["\n".join(lines), *_listed("got worse", change.worse, difference)]
        blocks += _listed("lost", change.lost, difference)
    ending = [TITLES[difference.verdict], *map(plain, reasons(difference)), outcome(difference)]
    return "\n\n".join([*blocks, "\n".join(ending)])


def outcome(difference: Difference) -> str:
    return f"The requirement, {difference.require}, is {'met' if difference.passed else 'not met'}."


def reasons(difference: Difference) -> list[str]:
    """A sentence for each noise level at which something is shown."""
    sentences = []
    for change in difference.changes:
        worse, better = len(change.worse), len(change.better)
        words = {
            "mean": "it fails {more} often on a new input",
            "count": "{many:,} inputs got {worse} and only {few:,} {better}, which is beyond chance",
            "these inputs": "it fails {more} often on these inputs, and none of them got {better}",
        }
        sides = (
            (change.against, {"more": "more", "worse": "worse", "better": "better", "many": worse, "few": better}),
            (change.in_favour, {"more": "less", "worse": "better", "better": "worse", "many": better, "few": worse}),
        )
        found = [words[ground].format(**side) for grounds, side in sides for ground in grounds[:2]]
        found += [f"it has no usable result for {counted(len(change.lost))}"] * bool(change.lost)
        sentences += [f"Under {change.noise}, {'; '.join(found)}."] * bool(found)
    return sentences


def figures(change: Change) -> list[tuple[str, str, str]]:
    """Each figure's name, its estimate and its interval."""
    rows = [
        ("old mean", probability_text(change.old), interval_text(change.old)),
        ("new mean", probability_text(change.new), interval_text(change.new)),
        ("new less old, on these inputs", *_signed(change.difference)),
        ("new less old, on a new input", *_signed(change.population)),
    ]
    if ratio := change.log_ratio:
        ends = " to ".join(map(times, ratio.interval)) if any(map(math.isfinite, ratio.interval)) else "too few inputs"
        rows.append(("new over old, for the median input", times(ratio.estimate), ends))
    return rows


def counts(change: Change) -> str:
    unknown = sum(not pair.known for pair in change.pairs)
    alike = len(change.pairs) - len(change.worse) - len(change.better) - unknown
    text = f"{len(change.worse):,} got worse, {len(change.better):,} got better, and {alike:,} cannot be told apart"
    return text + f"; {unknown:,} lack a usable result" * bool(unknown)


def times(log_ratio: float) -> str:
    if math.isinf(log_ratio):
        return "any" if log_ratio > 0 else "0"
    return (f"{math.exp(log_ratio):.3g}" if abs(log_ratio) < math.log(999) else scientific(log_ratio, 2)) + "×"


def ratio_text(pair: Pair) -> str:
    """Beside a result that is only a bound, the least change that the intervals allow."""
    old, new = pair
    if not pair.known:
        return new.error or new.status
    if min(old.log_probability, new.log_probability) > -math.inf:
        return times(pair.log_ratio) + ", now wrong without noise" * (new.wrong_without_noise > old.wrong_without_noise)
    least = new.log_interval[0] - old.log_interval[1]
    return f"over {times(least)}" if math.isfinite(least) else "it could not fail before"


def _signed(figure: Signed) -> tuple[str, str]:
    middle, low, high = (
        "+-"[x < 0] * bool(x) + scientific(safe_log(abs(x))) for x in (figure.estimate, *figure.interval)
    )
    return middle, f"{low} to {high}"


def _listed(title: str, pairs: Sequence[Pair], difference: Difference) -> list[str]:
    header = difference.new.header
    cells = [
        (
            *(phrases.input_title(pair.old).removeprefix("input "), phrases.label_text(pair.new, header)),
            *(probability_text(pair.old), probability_text(pair.new), plain(ratio_text(pair))),
        )
        for pair in pairs[:_LISTED]
    ]
    lines = table([(title, "label" * header.has_classes, "old", "new", "change"), *cells])
    rest = [f"and inputs {phrases.first_few([pair.new for pair in pairs[_LISTED:]], 5 * _LISTED)}"]
    return ["\n".join(lines + rest * (len(pairs) > _LISTED))] * bool(pairs)
