"""An audit as text for a terminal or a log."""

from collections.abc import Iterator

from nnrare.report import phrases
from nnrare.report.phrases import counted, interval_text, probability_text
from nnrare.report.text import class_name, describe
from nnrare.study.header import Header
from nnrare.study.mean import Mean
from nnrare.study.results import Results
from nnrare.study.rows import Row, worst_first
from nnrare.study.summary import Summary
from nnrare.support.text import headed, plain, table

# Up to this many inputs are listed one by one. Longer lists are cut here, and are whole in JSON, CSV and the page.
_LISTED = 10
_BLOCKERS_LISTED = 20


def describe_audit(results: Results) -> str:
    header = results.header
    opening = [("model", header.model["name"]), ("data", header.data["name"])]
    if header.event:
        opening.append(("an input fails", f"when {header.fails_when}"))
    if accuracy := phrases.accuracy_text(header):
        opening.append(("clean accuracy", accuracy))
    opening += [("warning", warning) for warning in header.warnings]
    if results.missing:
        opening.append(("warning", f"the audit is unfinished: {phrases.are(results.missing, 'result')} missing"))
    blocks = [headed(opening)]
    if len(results.indices) == 1:
        blocks += [_one_result(row, header) for row in results]
    else:
        blocks += [block for noise in results.noises for block in _one_noise(results, results.summary(noise))]
    return "\n\n".join([*blocks, *([describe_gate(results)] if header.gate else [])])


def describe_gate(results: Results) -> str:
    gate = results.header.gate
    assert gate is not None
    outcome, sentence = phrases.gate_outcome(results)
    lines = [f"Gate {outcome.upper()}. {sentence}"]
    if doubts := results.header.doubts:
        # Every input blocks the gate for this one reason, so none is listed.
        return "\n".join([*lines, *(f"The cause: {plain(doubt)}." for doubt in doubts)])
    for verdict in results.verdicts:
        lines.append(f"{plain(verdict.noise)}: {phrases.verdict_text(verdict, gate)}")
        named = [
            (phrases.input_title(row), interval_text(row) + phrases.rough_text(row), phrases.blocker_reason(row, gate))
            for row in verdict.blockers[:_BLOCKERS_LISTED]
        ]
        lines += [f"  {line}" for line in table(named)]
        if rest := verdict.blockers[_BLOCKERS_LISTED:]:
            lines.append(f"  and inputs {phrases.first_few(rest, 5 * _BLOCKERS_LISTED)}")
    return "\n".join(lines)


def _one_result(row: Row, header: Header) -> str:
    source = "label" if header.data["labelled"] else "predicted class"
    label = f", {source} {phrases.label_text(row, header)}" * header.has_classes
    heading = f"inputs {row.noise}" if header.is_property else f"{phrases.input_title(row)}{label}, under {row.noise}"
    estimate = row.estimate
    body = headed([("error", str(row.error))]) if estimate is None else describe(estimate, header.class_names)
    return f"I{plain(heading[1:])}\n{body}"


def _one_noise(results: Results, summary: Summary) -> Iterator[str]:
    header = results.header
    if summary.mean is None or summary.population is None:
        return
    (_, population), *own = phrases.means(summary)
    facts = [("" if place else "mean", f"{_mean_text(mean, header)} {name}") for place, (name, mean) in enumerate(own)]
    facts.append(("on a new input", _mean_text(population, header)))
    facts += [("", note) for note in phrases.population_notes(summary.population)]
    for above in summary.above:
        share = f"{phrases.share_text(above, summary.count)}  ({phrases.count_text(above)})"
        facts.append((f"above {above.threshold:.0e}", share))
    if summary.wrong:
        facts.append(
            ("wrong already", f"{len(summary.wrong):,} without noise: {phrases.first_few(summary.wrong, _LISTED)}")
        )
    facts.append(("status", ", ".join(f"{count:,} {status}" for status, count in summary.statuses.items())))
    facts += phrases.what_checked_proves(results.rows(summary.noise))
    facts += [("error", f"{phrases.input_title(row)}: {row.error}") for row in summary.errors[:_LISTED]]
    if summary.mean.unknown:
        unknown = counted(summary.mean.unknown)
        facts.append(("warning", f"the mean's interval lets {unknown} without a usable result lie anywhere in 0 to 1"))
    yield f"{counted(summary.count)} under {plain(summary.noise)}\n{headed(facts)}"
    if summary.count > _LISTED and summary.classes:
        yield _classes(summary, header)
    is_short = summary.count <= _LISTED
    listed = sorted(results.rows(summary.noise), key=worst_first) if is_short else summary.worst[:_LISTED]
    first = "inputs by risk" if is_short else "worst inputs"
    cells = [
        (first, "label", "probability", "interval", "status", "fails as", "typical failure"),
        *(
            (
                *(phrases.input_title(row).removeprefix("input "), phrases.label_text(row, header)),
                *(probability_text(row), interval_text(row), row.standing, phrases.fails_as(row, header)),
                phrases.main_change(row),
            )
            for row in listed
        ),
    ]
    if used := phrases.without_empty_columns(cells):
        yield "\n".join(table(used) + [phrases.ROUGH_NOTE] * any(row.is_rough for row in listed))


def _mean_text(mean: Mean, header: Header) -> str:
    interval = f"{100 * header.settings['confidence']:g}% interval {interval_text(mean)}"
    return f"{probability_text(mean)}  ({interval})"


def _classes(summary: Summary, header: Header) -> str:
    classes = phrases.riskiest_classes(summary)
    cells = [
        (
            *(class_name(figures.label, header.class_names), f"{figures.count:,}", f"{figures.wrong:,}"),
            *((probability_text(figures.mean), interval_text(figures.mean)) if figures.mean else ("", "")),
            str(figures.worst.index) if figures.worst else "",
        )
        for figures in classes
    ]
    lines = table([("class", "inputs", "wrong", "mean of the rest", "interval", "worst input"), *cells])
    rest = len(summary.classes) - len(classes)
    return "\n".join(lines + [f"and {rest:,} classes with lower means"] * (rest > 0))
