"""`auto` on the generated models: an estimate of each, and a gate at a third of its truth, which must not pass."""

import math
import statistics
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import nnrare
from benchmarks.common import print_table, print_verdicts, resume
from benchmarks.hard.cases import HardCase, hard_case
from benchmarks.scores import Trial, share

LEAST_SIGNED_OFF = 0.85
# The default budget of each run, in evaluations and in elements drawn. It is under `auto`'s own, to save hours.
_MOST_EVALUATIONS, _MOST_ELEMENTS = 10**7, 3 * 10**9


@dataclass(frozen=True)
class Outcome:
    """`error` is what the estimate or the gate raised, if either did."""

    seed: int
    description: str
    kinds: list[str]
    trial: Trial
    gate_passed: bool
    error: str | None = None

    @property
    def is_wrong(self) -> bool:
        return self.trial.signs_off and self.trial.is_far_off

    @property
    def faults(self) -> list[str]:
        found = {"signed off wrongly": self.is_wrong, "gate passed": self.gate_passed, self.error: bool(self.error)}
        return [fault for fault, happened in found.items() if fault and happened]


def work(job: tuple[str, float, int | None, int], only: Sequence[str]) -> dict[str, Any] | None:
    _, rtol, budget, seed = job
    case = hard_case(seed)
    if not _matches(case, only):
        return None
    budget = budget or min(_MOST_EVALUATIONS, _MOST_ELEMENTS // len(case.x))
    values: list[object] = [-math.inf, -math.inf, 0.0, "error", 0]
    passed, error = False, None
    try:
        with warnings.catch_warnings(action="ignore", category=nnrare.NnrareWarning):
            result = case.estimate(rtol=rtol, max_evaluations=budget, seed=seed)
            values = [result.log_probability, *result.log_interval, result.status, result.evaluations]
            passed = bool(case.gate(case.truth / 3, rtol=rtol, max_evaluations=budget, seed=seed).passed)
    except Exception as raised:  # one model's crash is a finding, and must not end a run of hours
        error = f"{type(raised).__name__}: {raised}"
    trial = [*values, math.log(case.truth)]
    return {"description": case.description, "kinds": case.kinds, "trial": trial, "gate_passed": passed, "error": error}


def _matches(case: HardCase | Outcome, only: Sequence[str]) -> bool:
    return any(text in case.description or text in case.kinds for text in only)


def run(seeds: range, rtol: float, budget: int | None, only: Sequence[str], out: Path, workers: int) -> list[Outcome]:
    done = resume(partial(work, only=only), [("hard", rtol, budget, seed) for seed in seeds], out, workers)
    outcomes = [Outcome(seed, **values | {"trial": Trial(*values["trial"])}) for (*_, seed), values in done.items()]
    return [outcome for outcome in outcomes if _matches(outcome, only)]


def verdicts(outcomes: list[Outcome]) -> dict[str, bool]:
    wrong, passed = sum(one.is_wrong for one in outcomes), sum(one.gate_passed for one in outcomes)
    signed, errors = share([one.trial.signs_off for one in outcomes]), sum(bool(one.error) for one in outcomes)
    return {
        f"{wrong} results are signed off and wrong by a factor of two": not wrong,
        f"{signed:.1%} of {len(outcomes):,} are signed off": signed >= LEAST_SIGNED_OFF,
        f"{passed} gates at a third of the truth pass": not passed,
        f"{errors} runs end in an error": not errors,
    }


def _kind_rows(outcomes: list[Outcome]) -> Iterator[list[object]]:
    groups = defaultdict(list)
    for outcome in outcomes:
        for kind in outcome.kinds:
            groups[kind].append(outcome)
    for kind, group in [*sorted(groups.items(), key=lambda item: item[0].lower()), ("**all**", outcomes)]:
        yield [
            kind,
            len(group),
            f"{share([one.trial.signs_off for one in group]):.0%}",
            f"{share([one.trial.holds for one in group]):.0%}",
            sum(one.is_wrong for one in group),
            sum(one.gate_passed for one in group),
            f"{statistics.median(one.trial.evaluations for one in group):.1e}",
        ]


def report(outcomes: list[Outcome]) -> bool:
    """Print the tables, and say whether every promise is kept."""
    columns = ["kind", "runs", "signed off", "coverage", "signed off wrongly", "gates passed", "evaluations"]
    print_table(columns, _kind_rows(outcomes))
    if offenders := [one for one in outcomes if one.faults]:
        rows = (
            [one.seed, ", ".join(one.faults), f"{math.exp(one.trial.estimate - one.trial.truth):.2g}", one.description]
            for one in offenders
        )
        print_table(["seed", "fault", "estimate over truth", "model"], rows)
    if unsigned := [str(one.seed) for one in outcomes if not one.trial.signs_off]:
        print(f"Not signed off: {' '.join(unsigned)}\n")
    return print_verdicts(verdicts(outcomes))
