"""Estimators side by side: each is run many times on one problem, at the same cost."""

import copy
import math
import re
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from numbers import Real
from pathlib import Path
from typing import Any

from torch import nn

from nnrare.audits.arguments import one_audit
from nnrare.audits.problems import pose
from nnrare.audits.solve import solve
from nnrare.core import Estimate, Problem, Progress, Settings
from nnrare.core.printing import report
from nnrare.estimators import METHODS, Estimator, parse_method
from nnrare.estimators.auto.route import Auto
from nnrare.stats.normal import two_sided
from nnrare.study.comparison.scores import Disagreement, Reference, Score, disagreements
from nnrare.study.rows import SIGNABLE
from nnrare.support.checks import whole
from nnrare.support.counts import MOST_REPLICATIONS
from nnrare.support.errors import InputError, NotApplicable
from nnrare.support.limits import check_input_size

FORMAT = 1
#: Enough for the particle methods to reach about 1e-8.
DEFAULT_EVALUATIONS = 300_000

# A precision that few methods can reach, so that each goes on to the end of its budget.
_OUT_OF_REACH = 1e-4
_UNLIMITED_EVALUATIONS = 10**12
_REFERENCE_RTOL = 0.01
# Crude sampling is timed this often, since the first run is slow, on this many samples or for this long.
_TIMINGS = 3
_TIMING_SAMPLES = 100_000
_TIMING_SECONDS = 0.2


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """The outcome of `compare`. It prints as a table.

    Attributes:
        budget: what each run was given: its unit, `evaluations`, `seconds` or `samples`, and how many.
        refusals: why each of the other methods does not apply.
        notes: what else a reader must know, such as why there is no reference.
    """

    title: str
    budget: tuple[str, float]
    replications: int
    seed: int
    reference: Reference | None
    scores: tuple[Score, ...]
    refusals: Mapping[str, str]
    disagreements: tuple[Disagreement, ...]
    notes: tuple[str, ...]

    def rows(self) -> list[dict[str, Any]]:
        """One flat record for each method, ready for a data frame."""
        measures = [field.name for field in fields(Score) if field.name not in ("method", "runs", "spread")]
        return [
            {"method": score.method, **asdict(score.spread), **{name: getattr(score, name) for name in measures}}
            for score in self.scores
        ]

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON values, with every run."""
        runs = ([run.to_dict() for run in score.runs] for score in self.scores)
        return {
            "format": FORMAT,
            "title": self.title,
            "budget": dict([self.budget]),
            "replications": self.replications,
            "seed": self.seed,
            "reference": self.reference and asdict(self.reference),
            "methods": [{**row, "runs": own} for row, own in zip(self.rows(), runs, strict=True)],
            "refusals": dict(self.refusals),
            "disagreements": [asdict(disagreement) for disagreement in self.disagreements],
            "notes": list(self.notes),
        }

    def save(self, path: str | Path) -> None:
        """Write the table (.csv), everything (.json) or the figure (.png, .svg, .pdf)."""
        report().save_comparison(self, Path(path).expanduser())

    def __repr__(self) -> str:
        return report().describe_comparison(self)


def compare(
    target: Problem | nn.Module,
    x: Any = None,
    noise: Any = None,
    *,
    methods: Sequence[str | Estimator] | None = None,
    replications: int = 10,
    evaluations: int | None = None,
    seconds: float | None = None,
    samples: int | None = None,
    reference: float | str | None = None,
    label: Any = None,
    clip: Any = None,
    normalize: Any = None,
    fails: Any = None,
    lowest_wins: bool = False,
    columns: Sequence[str] | None = None,
    property: str | Path | None = None,
    scout: bool = True,
    seed: int = 0,
    device: str | None = None,
    title: str | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Run each method many times at equal cost, on a `Problem`, or on a model with an input `x` and a `noise`.

    Args:
        methods: names with any options; by default every method but `auto`.
        evaluations: each run's budget, with its searches and pilots; 300,000 if no budget is given.
        seconds: a budget in time instead, which also charges the exact search's solver.
        samples: the size of each final run instead, as in the papers' tables. The costs then differ.
        reference: a probability; a method to run once, at length; or "none". By default it is the exact value, or
            else a run of `auto`.
        label, clip, normalize, fails, lowest_wins, columns, property: as in `audit`.
        scout: whether the methods pay for, and get, their test for missed failure regions.
    """
    replications = whole("replications", replications, MOST_REPLICATIONS, least=2)  # one run shows no spread
    estimators = _estimators(methods)
    common = Settings(seed=seed, device=device or ("cpu" if isinstance(target, Problem) else "auto"))
    budget, settings = _budget(replace(common, scout=scout), evaluations, seconds, samples)
    question = {"label": label, "clip": clip, "normalize": normalize, "fails": fails, "columns": columns}
    question |= {"lowest_wins": lowest_wins or None, "property": property}
    new_problem = _problem_factory(target, x, noise, common.device, settings.max_seconds, **question)
    truth, notes = _reference(new_problem(), reference, common, progress)
    timing = replace(common, samples=_TIMING_SAMPLES, max_seconds=_TIMING_SECONDS, scout=False)
    timings = [solve(new_problem(), parse_method("crude"), timing, key=("timing",)) for _ in range(_TIMINGS)]
    crude_seconds = min(run.seconds / max(run.samples, 1) for run in timings)

    scores, refusals = [], {}
    for name, estimator in estimators.items():
        runs: list[Estimate] = []
        try:
            for replicate in range(replications):
                started = time.perf_counter()
                runs.append(solve(new_problem(), estimator, settings, key=(name, replicate), started=started))
                if progress:
                    progress(name, replicate + 1, replications)
        except NotApplicable as error:
            refusals[name] = str(error)
        else:
            scores.append(Score.of(name, runs, truth, crude_seconds))
    if truth and (finer := [score.method for score in scores if 0 < score.spread.deviation < truth.error]):
        notes.append(f"the reference is less precise than {', '.join(finer)}, so its own error shows in their rows")
    if timings[0].wrong_without_noise:
        notes.append("the input is wrong without noise")
    return Comparison(
        title=title or f"{type(target).__name__} under {timings[0].noise}",
        budget=budget,
        replications=replications,
        seed=common.seed,
        reference=truth,
        scores=tuple(scores),
        refusals=refusals,
        disagreements=tuple(disagreements(scores, truth)),
        notes=tuple(notes),
    )


def without_sign_off(comparison: Comparison, doubts: Sequence[str]) -> Comparison:
    """The comparison with every run marked unreliable, if the task is in doubt. The methods' figures still compare."""
    if not doubts:
        return comparison
    scores = (replace(score, runs=tuple(run.doubted(*doubts) for run in score.runs)) for score in comparison.scores)
    reference = comparison.reference
    if reference:
        reference = replace(reference, source=re.sub("|".join(SIGNABLE), "unreliable", reference.source))
    return replace(comparison, scores=tuple(scores), reference=reference)


def _estimators(methods: Sequence[str | Estimator] | None) -> dict[str, Estimator]:
    """Each estimator under the name that the table gives it."""
    if methods is None:
        methods = [name for name in METHODS if name != Auto.name]
    chosen = [methods] if isinstance(methods, str) else list(methods)
    named = {method.strip() if isinstance(method, str) else repr(method): parse_method(method) for method in chosen}
    if not chosen or len(named) < len(chosen):
        raise InputError("name each method once, and at least one; raise replications for more runs of a method")
    return named


def _budget(
    settings: Settings, evaluations: int | None, seconds: float | None, samples: int | None
) -> tuple[tuple[str, float], Settings]:
    if sum(value is not None for value in (evaluations, seconds, samples)) > 1:
        raise InputError("evaluations, seconds and samples each set the cost of a run; give only one of them")
    if samples is not None:
        return ("samples", samples), replace(settings, samples=samples)
    settings = replace(settings, rtol=_OUT_OF_REACH)
    if seconds is not None:
        return ("seconds", seconds), replace(settings, max_seconds=seconds, max_evaluations=_UNLIMITED_EVALUATIONS)
    evaluations = DEFAULT_EVALUATIONS if evaluations is None else evaluations
    return ("evaluations", evaluations), replace(settings, max_evaluations=evaluations)


def _problem_factory(
    target: Any, x: Any, noise: Any, device: str, seconds: float | None, **options: Any
) -> Callable[[], Problem]:
    """A source of the problem with no search done yet, so that each run pays for its own."""
    if isinstance(target, Problem):
        if given := [name for name, value in {"x": x, "noise": noise, **options}.items() if value is not None]:
            raise InputError(f"{given[0]} goes with a model, not with a Problem; name the methods as methods=[...]")
        check_input_size(target.dim, "the problem")
        return lambda: copy.copy(target)
    if not isinstance(target, nn.Module) or (options["property"] is None and (x is None or noise is None)):
        raise InputError("compare takes an nnrare.Problem, or a torch.nn.Module with an input and a noise")
    first, chain = one_audit(target, x, noise, device, **options)
    return lambda: pose(first.through(first.network), chain, seconds)


def _reference(
    problem: Problem, choice: float | str | None, settings: Settings, progress: Progress | None
) -> tuple[Reference | None, list[str]]:
    """The reference, and anything to note about it."""
    if choice == "none":
        return None, []
    if choice is not None and not isinstance(choice, str):
        if not (isinstance(choice, Real) and 0 < choice <= 1):
            raise InputError(f"reference must be a probability above 0, a method or none, not {choice!r}")
        return Reference(float(choice), "as given"), []
    if choice is None and problem.exact is not None:
        if not problem.exact:
            raise InputError("the exact probability is 0 or too small for a float; compare on a likelier event")
        return Reference(problem.exact, "exact"), []
    estimator = parse_method(choice or "auto")
    run = solve(problem, estimator, replace(settings, rtol=_REFERENCE_RTOL), key=("reference",), progress=progress)
    if not run.probability or run.status in ("unreliable", "extrapolated") or math.isinf(run.relative_half_width):
        return None, [f"there is no reference, since a long run gave only {run!r}; give one with --reference"]
    error = run.probability * run.relative_half_width / two_sided(run.confidence)
    source = f"±{run.relative_half_width:.1%}, {run.status}, by {run.method} in a separate run"
    return Reference(run.probability, source, error), []
