"""A limit that a model must be shown to meet, and the least work that shows it.

Each input is estimated in stages, from a loose `rtol` to the one asked for, and stops at the first stage that settles
it. The stages share the input's chance of error equally, so whichever interval comes last holds. That chance is set so
that a model which breaks the limit passes with chance at most 1 - confidence:

- every input: a false pass needs one particular bad input to pass, so each may have the whole chance;
- all but k inputs: among any k + 1 bad inputs one must pass, so each has a (k + 1)th of it;
- the mean: each of n inputs has an nth. With many inputs each has a fixed share s instead. Inputs whose bounds fail
  then hold more than s of the total risk with chance at most 1 - confidence (Markov), so the mean of the bounds
  is divided by 1 - s.

Noise levels need no correction: a false pass needs one particular bad level to pass.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from nnrare.core import Estimate, Problem
from nnrare.core.settings import DEFAULT_RTOL
from nnrare.estimators import Estimator
from nnrare.estimators.auto.route import Auto
from nnrare.study.rows import SIGNABLE, Row, worst_first
from nnrare.study.shared_budget import SharedBudget
from nnrare.support.errors import InputError

# Each stage costs about ten times the one before, so the earlier ones add little.
_LOOSE_RTOLS = (0.5, 0.15, 0.05, 0.015)
_MARKOV_SHARE = 0.05


@dataclass(frozen=True)
class Gate:
    """Every input must fail with probability under `limit`, with status `guaranteed` or `checked`.

    Args:
        mean: hold the mean over the inputs to the limit instead.
        allow_share: the share of the inputs that may be over the limit, or not shown to be under it.
        exclude_wrong: leave out the inputs that are wrong without noise. They are counted in the verdict.
    """

    limit: float
    mean: bool = False
    allow_share: float = 0.0
    exclude_wrong: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.limit, Real) and 0 < self.limit < 1):
            raise InputError(f"the limit must be a probability between 0 and 1, such as 1e-6, not {self.limit!r}")
        if not (isinstance(self.allow_share, Real) and 0 <= self.allow_share < 1):
            raise InputError(f"the allowed share must be from 0 to under 1, such as 0.01, not {self.allow_share!r}")
        if self.mean and self.allow_share:
            raise InputError("a gate holds the mean to the limit or allows a share of inputs over it; choose one")
        # A result file holds plain JSON values, whatever kind of number or truth value was given.
        for name, kind in (("limit", float), ("mean", bool), ("allow_share", float), ("exclude_wrong", bool)):
            object.__setattr__(self, name, kind(getattr(self, name)))

    @property
    def pools_inputs(self) -> bool:
        """Whether an input's result depends on how many inputs there are."""
        return self.mean or self.allow_share > 0

    def allowed(self, inputs: int) -> int:
        # 0.29 * 100 is just under 29 in floating point.
        return math.floor(round(self.allow_share * inputs, 9))

    def negligible(self, rtol: float) -> float:
        """A bound that is low enough. However many there are, they add no more than `rtol` of the limit to a mean."""
        return self.limit * rtol if self.mean else self.limit

    def error_share(self, inputs: int) -> float:
        """The share of the gate's chance of error that each input may use."""
        return max(1 / inputs, _MARKOV_SHARE) if self.mean else 1 / (self.allowed(inputs) + 1)


def estimate_for_gate(
    problem: Problem, budget: SharedBudget, gate: Gate, inputs: int, key: tuple[object, ...], share: float = 1.0
) -> Estimate:
    """An estimate that is as precise as the gate needs for one of this many inputs, and no more.

    Args:
        share: of the input's chance of error, for a later round of the audit.
    """
    settings = budget.settings
    final = settings.rtol or DEFAULT_RTOL
    stages = [None] if settings.samples else [*(rtol for rtol in _LOOSE_RTOLS if rtol > 1.5 * final), final]
    error = share * (1 - settings.confidence) * gate.error_share(inputs) / len(stages)
    negligible = gate.negligible(final)
    best = None
    for stage, rtol in enumerate(stages):
        estimate = budget.probe(problem, (*key, "gate", stage), rtol=rtol, error=error, limit=negligible)
        # The budget may cut a stage short, and then the one before says more.
        if best is None or estimate.status == "unreliable" or _weakness(estimate, gate) <= _weakness(best, gate):
            best = estimate
        # An upper bound alone, or an interval far wider than was asked for, will be no better at a tighter rtol.
        bound_only = estimate.log_probability == -math.inf
        fell_short = bound_only or (stage > 0 and estimate.relative_half_width > 2 * (rtol or math.inf))
        if fell_short or budget.exhausted or settles(estimate, gate, inputs, negligible, budget.estimator):
            break
    assert best is not None
    details = {**best.details, "gate_stages": stage + 1}
    return replace(
        best, confidence=settings.confidence, evaluations=budget.evaluations, seconds=budget.seconds, details=details
    )


def _weakness(estimate: Estimate, gate: Gate) -> tuple[bool, float]:
    """A sign-off comes first, but not that of a bare bound above the limit, as a stage's last few samples give."""
    low, high = estimate.interval
    is_of_use = gate.mean or low > 0 or high < gate.limit
    return not (is_of_use and estimate.status in SIGNABLE), high - low


def settles(estimate: Estimate, gate: Gate, inputs: int, negligible: float, estimator: Estimator) -> bool:
    """Whether a further stage would be of no use."""
    low, high = estimate.interval
    # Running again until the diagnostics happen to pass would defeat them.
    if estimate.status == "unreliable" or (gate.exclude_wrong and estimate.wrong_without_noise):
        return True
    if low > gate.limit * (inputs if gate.mean else 1):
        return True
    # Only auto can earn a better status by working harder.
    fits = high - low <= negligible if gate.mean else high < gate.limit
    return fits and (estimate.status in SIGNABLE or not isinstance(estimator, Auto))


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """The gate's answer at one noise level.

    Attributes:
        passed: the limit is shown to hold. Otherwise it is `broken`, or just not shown to hold.
        judged: the inputs that count; `excluded` are wrong without noise, and `missing` have no result yet.
        blockers: the inputs not shown to be under the limit, worst first; for the mean, those without a usable bound.
        mean_bound: for the mean, its upper bound.
    """

    noise: str
    passed: bool
    broken: bool
    judged: int
    excluded: int
    missing: int
    allowed: int
    blockers: tuple[Row, ...]
    mean_bound: float | None = None

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "blockers": [row.index for row in self.blockers]}


def judge(gate: Gate, noise: str, rows: Sequence[Row], inputs: int) -> Verdict:
    """The verdict on the rows of one noise level, which should be one for each of `inputs`."""
    judged = [row for row in rows if not (gate.exclude_wrong and row.wrong_without_noise)]
    log_limit, missing, allowed = math.log(gate.limit), inputs - len(rows), gate.allowed(len(judged))
    mean_bound = None
    if gate.mean:
        blockers = [row for row in judged if not row.signable]
        lows, highs = (math.fsum(math.exp(row.log_interval[end]) for row in judged if row.signable) for end in (0, 1))
        slack = _MARKOV_SHARE if inputs * _MARKOV_SHARE > 1 else 0.0
        mean_bound = min((highs / (1 - slack) + len(blockers)) / len(judged), 1.0) if judged else 1.0
        holds, broken = mean_bound < gate.limit, lows > gate.limit * (len(judged) + missing)
    else:
        blockers = [row for row in judged if not (row.signable and row.log_interval[1] < log_limit)]
        over = sum(row.signable and row.log_interval[0] > log_limit for row in blockers)
        holds, broken = len(blockers) <= allowed, over > gate.allowed(len(judged) + missing)
    return Verdict(
        noise=noise,
        passed=holds and bool(judged) and not missing,
        broken=broken,
        judged=len(judged),
        excluded=len(rows) - len(judged),
        missing=missing,
        allowed=allowed,
        blockers=tuple(sorted(blockers, key=worst_first)),
        mean_bound=mean_bound,
    )
