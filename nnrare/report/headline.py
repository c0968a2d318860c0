"""The verdict that opens a report, in plain words."""

import math
from dataclasses import dataclass

from nnrare.report import phrases
from nnrare.report.phrases import are, counted, how_often
from nnrare.study.results import Results
from nnrare.study.rows import SIGNABLE
from nnrare.study.summary import Summary


@dataclass(frozen=True)
class Headline:
    """A title, its `tone` (good, bad, doubt or plain), and the sentences beneath it."""

    tone: str
    title: str
    sentences: list[str]


def headline(results: Results, summaries: list[Summary]) -> Headline:
    findings = [_finding(results, summary) for summary in summaries if summary.count]
    meaning = [f"An input fails when {results.header.fails_when}."] * bool(results.header.event)
    new = [sentence for summary in summaries for sentence in _on_a_new_input(results, summary)]
    weak = sum(not row.signable for row in results)
    if results.missing:
        standing = f"The audit is unfinished: {are(results.missing, 'result')} missing."
    elif weak:
        standing = f"{are(weak, 'result')} neither {' nor '.join(SIGNABLE)}, and cannot support a sign-off."
    else:
        standing = f"Every result is {' or '.join(SIGNABLE)}, and can support a sign-off."
    if gate := results.header.gate:
        outcome, sentence = phrases.gate_outcome(results)
        tone, title = {
            "passed": ("good", "The model meets the limit."),
            "failed": ("bad", "The model does not meet the limit."),
            "not shown": ("doubt", "The model is not shown to meet the limit."),
        }[outcome]
        counts = [f"Under {verdict.noise}: {phrases.verdict_text(verdict, gate)}." for verdict in results.verdicts]
        return Headline(tone, title, [sentence, *meaning, *counts, *new, *[standing] * bool(weak or results.missing)])
    if len(results.indices) > 1 and summaries[0].count:
        findings.insert(1, _spread(summaries[0]))
    first, *rest = findings or ["There are no results yet."]
    tone = "doubt" if weak or results.missing or results.header.warnings else "plain"
    return Headline(
        tone,
        first,
        [*meaning, *rest, *new, f"{standing} No limit was set, so this page neither passes nor fails the model."],
    )


def _finding(results: Results, summary: Summary) -> str:
    opening = f"Under {summary.noise} noise" + (", by extrapolation," if "extrapolated" in summary.statuses else ",")
    header = results.header
    if len(results.indices) == 1:
        (row,) = results.rows(summary.noise)
        if not row.known:
            return f"{opening} no reliable figure was found for {phrases.input_title(row)}."
        if header.event and header.is_property:
            return f"On inputs {summary.noise}, the property {header.event['spec']} is broken {how_often(row)}."
        verb = "fails" if header.event else "is misclassified"
        already = ", and it is wrong even without noise" if row.wrong_without_noise else ""
        return f"{opening} {phrases.input_title(row)} {verb} {how_often(row)}{already}."
    if summary.mean_right is None:
        return f"{opening} there is no right answer to lose."
    if summary.mean_known is None:
        return f"{opening} no reliable figure was found."
    unknown = summary.mean_right.unknown
    caveat = f", leaving out {counted(unknown)} with no reliable figure" if unknown else ""
    turns = "a right answer turns wrong" if header.data["labelled"] else "the model's answer changes"
    happens = "an input fails" if header.event else turns
    mean = summary.mean_known
    return f"{opening} {happens} {how_often(mean)} on average{caveat}."


def _on_a_new_input(results: Results, summary: Summary) -> list[str]:
    if len(results.indices) == 1 or (population := summary.population) is None or summary.mean_known is None:
        return []
    verb = "fails" if results.header.event or not results.header.data["labelled"] else "is misclassified"
    caveat = "" if population.random_sample else " These inputs are not a random sample."
    counting = " That counts those that are wrong without noise." * bool(summary.wrong)
    return [f"Under {summary.noise}, a new input like these {verb} {how_often(population)}.{counting}{caveat}"]


def _spread(summary: Summary) -> str:
    """How many inputs are wrong without noise, and the worst of the rest. A mean shows neither."""
    wrong = f"Of the {counted(summary.count)}, {len(summary.wrong):,} {'is' if len(summary.wrong) == 1 else 'are'}"
    worst = next((row for row in summary.worst if row.known and row.log_probability > -math.inf), None)
    if worst and not summary.wrong:
        return f"The worst of the {counted(summary.count)}, {phrases.input_title(worst)}, fails {how_often(worst)}."
    rest = f" The worst of the rest, {phrases.input_title(worst)}, fails {how_often(worst)}." if worst else ""
    return f"{wrong} wrong even without noise.{rest}"
