"""Choose a method, cheapest proof first.

1. Bounds may show that failure is impossible.
2. Where failures are common, crude sampling is quick and exact.
3. A dense ReLU network under Gaussian noise gets the guaranteed interval, if the search is within its budget.
4. Otherwise two methods of different families must agree: see `crosscheck`.
5. Where failure is out of reach, a nearer event that contains it gives an upper bound.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor

from nnrare.core import Estimate, Problem, Run, View, work
from nnrare.core.result import scientific
from nnrare.estimators import parse_method
from nnrare.estimators.auto.candidates import Finished
from nnrare.estimators.auto.crosscheck import CrossCheck
from nnrare.estimators.auto.exploration import Exploration
from nnrare.estimators.auto.one_jump import by_one_jump
from nnrare.estimators.crude import crude_sampling
from nnrare.estimators.half_space import impossible, plan_cover, sample_cover
from nnrare.problems.benchmark import Benchmark
from nnrare.proof.problem import ReluProblem
from nnrare.sampling.intervals.counting import failures_among
from nnrare.sampling.intervals.lineages import unreached
from nnrare.sampling.levels import LevelPilot
from nnrare.stats.binomial import hits_needed
from nnrare.support.errors import NotApplicable

# The plain pilot takes this many multiply-adds, within these counts, and stops at this many hits.
_PILOT_WORK = 1e8
_PILOT_SAMPLES = (1000, 20_000)
_PILOT_HITS = 10
# With the nearest failure this many sigmas away, that pilot would see nothing, so the proof goes first.
_FAR = 4.5
# Crude sampling is preferred up to this many evaluations, or multiply-adds over rtol: about a cross-check's cost.
_CRUDE_SAMPLES = 2e5
_CRUDE_WORK = 5e8
# With fewer evaluations than this no other method can finish, and crude sampling at least gives a true bound.
_FEWEST_EVALUATIONS = 5000
# The exact search may take this many multiply-adds, some seconds, if they buy this many first covers.
_PROOF_WORK = 2e11
_FEWEST_COVERS = 8
# Confirming an estimate costs about this many evaluations for each sigma of distance. Levels go as deep as
# that allows, up to `_FARTHEST` sigmas. Where no search found a failure so near, they stop at `_LOG_BOUND`.
_EVALUATIONS_PER_SIGMA = 1.5e5
_FARTHEST = 45.0
_LOG_BOUND = math.log(1e-30)
# Beyond this probability no decision hangs on the digits, so confirming gets just these evaluations or multiply-adds.
_LOG_REMOTE = math.log(1e-22)
_REMOTE_SAMPLES = 1.5e6
_REMOTE_WORK = 2e11
# The levels stop this far below a `limit`, so that the bound clears it.
_BELOW_LIMIT = 30
# A crude run that is to clear a `limit` is this many times as long as it would need to be with no hit.
_CLEARING_MARGIN = 2
_BOUND_RTOL = 0.3
# Methods that exploit the structure of one kind of named problem, and refuse the others.
_SPECIALISTS = ("minimax", "asmussen-kroese", "glasserman-wang", "critical-path", "long-service")


@dataclass(frozen=True, kw_only=True)
class Auto:
    """The guarantee where it can be had, and otherwise two methods that agree."""

    name: ClassVar[str] = "auto"

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        if problem.impossible:
            return impossible("bounds")
        far = _is_far(problem, run)
        if far and (proved := _with_proof(problem, run)):
            return proved
        if _crude_will_do(problem, run, _plain_pilot(problem, run)) or _is_starved(problem, run):
            return crude_sampling(problem, run)
        if not far and (proved := _with_proof(problem, run)):
            return proved
        if cleared := _clear_of_limit(problem, run):
            return cleared
        given = _by_specialist(problem, run)
        if given and given.estimate().status == "guaranteed":
            return given.estimate()

        exploration = Exploration(problem, run)
        if exploration.jumps and not (
            given or run.settings.samples or _crude_will_do(problem, run, exploration.log_expected)
        ):
            with run.share(0.5):
                if checked := by_one_jump(exploration.jumps, run):
                    return checked
        log_floor = _log_floor(exploration, given, run)
        check = CrossCheck(problem, run, exploration, log_floor)
        pilot = check.pilot
        if pilot.failures is not None and not given and _crude_will_do(problem, run, pilot.log_probability):
            return crude_sampling(problem, run)
        beyond_floor = pilot.failures is None and pilot.log_probability < log_floor
        if beyond_floor and not given and not check.finds_more():
            return _bound(pilot, problem, run)
        remote = pilot.log_probability < _LOG_REMOTE and not run.settings.samples
        with run.at_most(max(_REMOTE_SAMPLES, _REMOTE_WORK / work(problem)) if remote else math.inf):
            estimate = check.settle(given)
        return estimate or _out_of_reach(check.pilot, problem, run)


def _is_far(problem: Problem, run: Run) -> bool:
    if not run.settings.proof or not isinstance(problem, ReluProblem):
        return False
    return not problem.search.wrong and problem.search.first_radius > _FAR * problem.sigma


def _plain_pilot(problem: Problem, run: Run) -> float:
    """A rough log probability, from plain draws that no result uses."""
    hits = draws = 0
    with run.share(0.1):
        most = int(min(max(_PILOT_WORK / work(problem), _PILOT_SAMPLES[0]), _PILOT_SAMPLES[1]))
        for size in run.batches(most, first=100):
            hits += len(failures_among(problem, run, problem.law.draw(run.stream, size, problem.dim)).rows)
            draws += size
            if hits >= _PILOT_HITS:
                return math.log(hits / draws)
    return -math.inf


def _crude_allowance(problem: Problem, run: Run) -> float:
    return max(_CRUDE_SAMPLES, _CRUDE_WORK / run.rtol / work(problem))


def _crude_will_do(problem: Problem, run: Run, log_probability: float) -> bool:
    if samples := run.settings.samples:
        return log_probability + math.log(samples) >= math.log(hits_needed(run.rtol, run.confidence) / 10)
    affordable = min(_crude_allowance(problem, run), max(run.remaining, _FEWEST_EVALUATIONS * 10))
    return log_probability >= math.log(min(hits_needed(run.rtol, run.confidence) / affordable, 0.05))


def _is_starved(problem: Problem, run: Run) -> bool:
    return run.remaining < _FEWEST_EVALUATIONS and not (run.settings.proof and isinstance(problem, ReluProblem))


def _with_proof(problem: Problem, run: Run) -> Estimate | None:
    if not run.settings.proof or not isinstance(problem, ReluProblem):
        return None
    if _FEWEST_COVERS * problem.search.first_cover_work() > _PROOF_WORK:
        return None
    plan = plan_cover(problem, run, _PROOF_WORK, optional=run.remaining >= _FEWEST_EVALUATIONS)
    affordable = min(_PROOF_WORK / work(problem), run.remaining / 2)
    if plan.trials <= affordable or run.remaining < _FEWEST_EVALUATIONS:
        return sample_cover(plan, problem, run)
    return None


def _clear_of_limit(problem: Problem, run: Run) -> Estimate | None:
    """Crude sampling's bound, if a short run of fixed size puts it under the `limit`."""
    limit = run.settings.limit
    if limit is None or run.settings.samples:
        return None
    samples = math.ceil(-_CLEARING_MARGIN * math.log((1 - run.confidence) / 2) / limit)
    if samples > min(_crude_allowance(problem, run), run.remaining / 2):
        return None
    with run.asking(samples=samples, rtol=None):
        estimate = crude_sampling(problem, run)
    return estimate if estimate.interval[1] < limit else None


def _by_specialist(problem: Problem, run: Run) -> Finished | None:
    for specialist in map(parse_method, _SPECIALISTS) if isinstance(problem, Benchmark) else ():
        try:
            with run.share(0.3), run.asking(scout=False, rtol=None if run.settings.samples else min(run.rtol, 0.15)):
                estimate = replace(specialist(problem, run), confidence=run.confidence)
        except NotApplicable:
            continue
        if estimate.status != "unreliable" and (run.settings.samples or estimate.relative_half_width <= run.rtol):
            return Finished(estimate, specialist.family)  # type: ignore[attr-defined]
    return None


def _log_floor(exploration: Exploration, given: Finished | None, run: Run) -> float:
    if run.settings.limit:
        return math.log(run.settings.limit / _BELOW_LIMIT)
    log_deepest = -(min(run.remaining / _EVALUATIONS_PER_SIGMA, _FARTHEST) ** 2) / 2
    log_expected = given.estimate().log_probability if given else exploration.log_expected
    return min(1.2 * log_expected - 20, _LOG_BOUND) if log_expected > log_deepest else _LOG_BOUND


class _Nearer(View):
    """The event that a pilot run's highest level is reached, which every failure does."""

    def __init__(self, problem: Problem, pilot: LevelPilot) -> None:
        super().__init__(problem, problem.law)
        self._units, self._level = pilot.importance.units, pilot.levels[-1].threshold

    def margins(self, x: Tensor) -> Tensor:
        return self._problem.margins(x) * self._units - self._level


def _bound(pilot: LevelPilot, problem: Problem, run: Run) -> Estimate:
    nearer = _Nearer(problem, pilot)
    with run.asking(rtol=_BOUND_RTOL, samples=None):
        estimate = CrossCheck(nearer, run, Exploration(nearer, run), 2 * pilot.log_probability - 20).settle()
    if estimate is None:
        return unreached("subset", pilot)
    log_top = estimate.log_interval[1]
    return Estimate(
        method=estimate.method,
        log_probability=-math.inf,
        log_interval=(-math.inf, log_top),
        status=estimate.status,
        samples=estimate.samples,
        diagnostics=estimate.diagnostics,
        confirmation=estimate.confirmation,
        warnings=(
            f"the run did not reach the event: it stopped at a nearer one that holds every failure and has "
            f"probability below {scientific(log_top)}, so only that upper bound is known",
            *estimate.warnings,
        ),
    )


def _out_of_reach(pilot: LevelPilot, problem: Problem, run: Run) -> Estimate:
    """No method reached the event: give the bound from the highest level, or crude sampling's if that is as good."""
    limit = run.settings.limit
    if limit and pilot.levels and pilot.log_probability < math.log(limit / 3) and not run.exhausted:
        return _bound(pilot, problem, run)
    draws = min(run.remaining, 2 * _crude_allowance(problem, run))
    if draws * math.exp(pilot.log_bound) < 1:
        return unreached("subset", pilot)
    with run.at_most(draws):
        return crude_sampling(problem, run)
