"""Choose a method, cheapest proof first.

1. Bounds may show that failure is impossible.
2. Where failures are common, crude sampling is quick and exact.
3. A dense ReLU network under light-tailed additive noise gets the guaranteed interval, if that is affordable.
4. A named problem may have a method of its own.
5. Otherwise the failures are found and measured piece by piece: see `pieces`.
6. If nothing leads to a failure, the answer is an upper bound.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor

from nnrare.core import Estimate, Problem, Run, work
from nnrare.core.settings import DEFAULT_RTOL
from nnrare.estimators import parse_method
from nnrare.estimators.auto import tuning
from nnrare.estimators.auto.cuts import Approach, Rest
from nnrare.estimators.auto.leads import Lead, MarginLeads, can_sweep
from nnrare.estimators.auto.measurements import Finished
from nnrare.estimators.auto.parts import take_up
from nnrare.estimators.auto.pieces import by_pieces
from nnrare.estimators.auto.rest import minor_draws
from nnrare.estimators.auto.rivals import OtherRivals
from nnrare.estimators.auto.sums import confirmed_sum
from nnrare.estimators.crude import crude_sampling, log_crude_price
from nnrare.estimators.half_space import impossible, sample_cover
from nnrare.problems.benchmark import Benchmark
from nnrare.proof.problem import ReluProblem
from nnrare.sampling.covers.planning import Planner
from nnrare.sampling.intervals.counting import plain_pilot
from nnrare.sampling.intervals.lineages import unreached
from nnrare.stats.binomial import hits_needed
from nnrare.support.errors import NotApplicable

# Methods that exploit the structure of one kind of named problem, and refuse the others. They can miss no region.
_SPECIALISTS = ("minimax", "asmussen-kroese", "glasserman-wang", "critical-path", "long-service")


@dataclass(frozen=True, kw_only=True)
class Auto:
    """The guarantee where it can be had, and otherwise pieces that two methods agree on, with the rest searched."""

    name: ClassVar[str] = "auto"

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        if problem.impossible:
            return impossible("bounds")
        far = _is_far(problem, run)
        if far and (proved := _with_proof(problem, run)):
            return proved
        plain_margins, log_plain = _plain_pilot(problem, run)
        if plain_margins is None:
            return crude_sampling(problem, run)
        # A proof is as exact as crude sampling, so it goes first unless that is very quick.
        is_common = _crude_will_do(problem, run, log_plain)
        is_quick = is_common and (
            run.settings.samples or _crude_work(problem, run, log_plain) < tuning.CRUDE_WORK / run.rtol
        )
        if not (far or is_quick) and (proved := _with_proof(problem, run)):
            return proved
        if is_common or _is_starved(problem, run):
            return crude_sampling(problem, run)
        if cleared := _clear_of_limit(problem, run):
            return cleared
        given = _by_specialist(problem, run)
        if given and given.estimate().status == "guaranteed":
            return given.estimate()

        everything = Rest(Approach(problem, plain_margins, run))
        leads = MarginLeads(problem, everything, plain_margins, run)
        lead = leads.first()
        if given:
            return _confirm_specialist(given, lead, problem, run)
        if lead and lead.levels is None and (counted := _crude_after(lead, problem, run)):
            return counted
        rivals = OtherRivals(problem, plain_margins, leads.climb, run)
        return by_pieces(problem, rivals, lead, everything, run, lambda: _out_of_reach(leads, problem, run))


def _is_far(problem: Problem, run: Run) -> bool:
    if not run.settings.proof or not isinstance(problem, ReluProblem):
        return False
    return not problem.search.wrong and problem.search.first_radius > tuning.FAR * problem.sigma


def _plain_pilot(problem: Problem, run: Run) -> tuple[Tensor | None, float]:
    """The margins of some plain draws that no estimate uses, and a rough log probability if many of them fail."""
    with run.share(tuning.MINOR_SHARE):
        hits, draws, margins = plain_pilot(problem, run, minor_draws(problem), tuning.PLAIN_HITS, tuning.SAMPLE)
    return margins, math.log(hits / draws) if hits >= tuning.PLAIN_HITS else -math.inf


def _crude_allowance(problem: Problem, run: Run) -> float:
    return max(tuning.CRUDE_DRAWS, tuning.CRUDE_WORK / run.rtol / work(problem))


def _crude_work(problem: Problem, run: Run, log_probability: float) -> float:
    return min(math.exp(log_crude_price(log_probability, run)), run.remaining) * work(problem)


def _crude_will_do(problem: Problem, run: Run, log_probability: float) -> bool:
    """Whether it would meet `rtol` at a fair cost, or else see so many failures that no other method is narrower."""
    wanted: float = hits_needed(run.rtol, run.confidence)
    draws = run.settings.samples or min(_crude_allowance(problem, run), run.remaining)
    if run.settings.samples or run.remaining < _crude_allowance(problem, run):
        wanted = min(wanted, tuning.STAGES[-1] ** -2)
    return log_probability >= math.log(min(wanted / max(draws, 1), tuning.MINOR_SHARE))


def _crude_after(lead: Lead, problem: Problem, run: Run) -> Estimate | None:
    """Crude sampling, if the lead's first look says that it will do, and that look does not prove far too high."""
    if not _crude_will_do(problem, run, log_probability := lead.runs.estimate().log_probability):
        return None
    price = run.settings.samples or math.exp(log_crude_price(log_probability, run))
    with run.at_most(tuning.OVERRUN * price):
        estimate, overran = crude_sampling(problem, run), run.exhausted
    return None if overran and not run.exhausted else estimate


def _is_starved(problem: Problem, run: Run) -> bool:
    return run.remaining < tuning.FEWEST_EVALUATIONS * (tuning.UNCONFIRMED if can_sweep(problem) else 1)


def _with_proof(problem: Problem, run: Run) -> Estimate | None:
    if not run.settings.proof or not isinstance(problem, ReluProblem):
        return None
    plan = Planner(problem, run, tuning.PROOF_WORK, optional=True).plan()
    # A tight `rtol` is dear by any method. On a budget that no other sign-off fits, even a wide interval will do.
    rtol = max(run.rtol, DEFAULT_RTOL) if run.remaining >= tuning.SIGN_OFF_EVALUATIONS else tuning.ROUGH_ERROR
    trials = min(plan.trials, plan.forecast.values_needed(rtol, run.confidence))
    if trials <= min(tuning.PROOF_WORK / work(problem), run.remaining) or _is_starved(problem, run):
        return sample_cover(plan, problem, run)
    return None


def _clear_of_limit(problem: Problem, run: Run) -> Estimate | None:
    """Crude sampling's bound, if a short run of fixed size puts it under the `limit`."""
    limit = run.settings.limit
    if limit is None or run.settings.samples:
        return None
    # Twice the draws that would clear it with no hit, so that a hit or two does no harm.
    samples = math.ceil(-2 * math.log((1 - run.confidence) / 2) / limit)
    cheap = max(tuning.SIGN_OFF_EVALUATIONS, tuning.CRUDE_WORK / run.rtol / work(problem))
    if samples > min(cheap, run.remaining / 2):
        return None
    with run.asking(samples=samples, rtol=None):
        estimate = crude_sampling(problem, run)
    return estimate if estimate.interval[1] < limit else None


def _by_specialist(problem: Problem, run: Run) -> Finished | None:
    rtol = None if run.settings.samples else min(run.rtol, 2 * tuning.STAGES[-1])
    for specialist in map(parse_method, _SPECIALISTS) if isinstance(problem, Benchmark) else ():
        try:
            with run.share(tuning.MAJOR_SHARE / 2), run.asking(scout=False, rtol=rtol):
                estimate = replace(specialist(problem, run), confidence=run.confidence)
        except NotApplicable:
            continue
        if estimate.status != "unreliable" and (run.settings.samples or estimate.relative_half_width <= run.rtol):
            return Finished(estimate, specialist.family)  # type: ignore[attr-defined]
    return None


def _confirm_specialist(given: Finished, lead: Lead | None, problem: Problem, run: Run) -> Estimate:
    part = lead and take_up(lead, problem, tuning.STAGES[0], run)
    if not part or part.is_bound:
        return given.estimate()
    seconds = [lambda _: part.main] * (part.main.family != given.family) + part.seconds
    estimate = confirmed_sum([replace(part, main=given, seconds=seconds)], run)
    return replace(estimate, pieces=(), log_rest_bound=-math.inf)


def _out_of_reach(leads: MarginLeads, problem: Problem, run: Run) -> Estimate:
    """No method reached the event: give the bound from the highest level, or crude sampling's if that says more."""
    pilot, draws = leads.pilot, min(run.remaining, 2 * _crude_allowance(problem, run))
    is_lower = pilot is not None and draws * math.exp(pilot.log_bound) < 1
    if pilot and leads.log_grid_bound is not None:
        will_do = is_lower or math.exp(pilot.log_bound) < (run.settings.limit or 0)
        return _cleared_by_grid(leads.log_grid_bound, unreached("subset", pilot) if will_do else None, run)
    # A margin that has stalled may be on a low peak, which says nothing of the others.
    if pilot and is_lower and not pilot.stalled:
        return unreached("subset", pilot)
    with run.at_most(draws):
        estimate = crude_sampling(problem, run)
    # Its hits show that the event is within its reach after all.
    if estimate.hits and estimate.relative_half_width > run.rtol and run.remaining > 2 * draws:
        return crude_sampling(problem, run)
    log_rough = pilot.log_bound if pilot else leads.log_rough
    return estimate if estimate.hits else replace(estimate, log_rough_probability=log_rough)


def _cleared_by_grid(log_bound: float, by_subset: Estimate | None, run: Run) -> Estimate:
    """Signed off at the higher of the two bounds, if subset simulation got far enough to give a useful one."""
    alone = Estimate(
        method="grid",
        log_probability=-math.inf,
        log_interval=(-math.inf, log_bound),
        status="estimated",
        warnings=("the run did not reach the event anywhere on a fine grid, so only the upper bound is known",),
    )
    if by_subset is None:
        return alone
    second = replace(by_subset, confidence=run.confidence, status="estimated", warnings=())
    return replace(
        alone, log_interval=(-math.inf, max(log_bound, second.log_interval[1])), status="checked", confirmation=second
    )
