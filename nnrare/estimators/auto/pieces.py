"""The general route of `auto`: find, measure, and account for the rest.

1. Follow the margins to a first piece of the failure set, and measure it roughly.
2. Cut out what that measurement covers, and search the rest: by the other rivals' margins, and under distorted noise.
3. If the rest is not small, it gives the next piece. Go back to 2. So too if the pieces prove far smaller.
4. Where plain draws can prove the rest small at little cost, they must.
5. Take the pieces to the precision that their shares ask for, and add them up.
6. Confirm each piece that matters with a run of another family.

Crude sampling takes over if it is cheaper than step 5, if a plain draw hits the rest, or if only it can sign off.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import expit

from nnrare.core import HUGE, Estimate, Problem, Run, work
from nnrare.core.result import scientific
from nnrare.estimators.auto import tuning
from nnrare.estimators.auto.confirmation import confirmed_bound
from nnrare.estimators.auto.cuts import Rest
from nnrare.estimators.auto.leads import Lead, found_lead
from nnrare.estimators.auto.measurements import ImportanceRuns
from nnrare.estimators.auto.parts import Part, take_up, with_directions
from nnrare.estimators.auto.rest import Finding, Search, left_of, rest_fails_plainly, search_rest
from nnrare.estimators.auto.rivals import OtherRivals
from nnrare.estimators.auto.sums import confirmed_sum, refine, refined_further, summed
from nnrare.estimators.auto.verdict import added, exceeds, is_refuted, is_sound, log_error, raised
from nnrare.estimators.crude import crude_sampling, log_crude_price
from nnrare.stats.normal import two_sided
from nnrare.stats.weights import log_sum, safe_log

_STATUSES = ("checked", "estimated", "unreliable")


def by_pieces(
    problem: Problem, rivals: OtherRivals, first: Lead | None, everything: Rest, run: Run, bound: Callable[[], Estimate]
) -> Estimate:
    """`bound` gives the answer if nothing leads to a failure."""
    parts, search = _find(problem, rivals, first, everything, run)
    if parts:
        return _from_parts(problem, parts, search, everything, run) or crude_sampling(problem, run)
    if search.found:
        return _only_seen(search)
    return _with_rest(found, search) if (found := bound()).status == "checked" else found


def _from_parts(problem: Problem, parts: list[Part], search: Search, everything: Rest, run: Run) -> Estimate | None:
    """Steps 4 to 6; None if crude sampling should take over."""
    main = _largest(parts).main
    if is_sound(main.estimate()) and _crude_takes_under(main.price(run.target_error), parts, run):
        return None
    if _crude_takes_under(tuning.PLAIN_WORK / work(problem), parts, run):
        log_small = _log_small(parts, run)
        draws = math.ceil(-math.log((1 - run.confidence) / 2) / math.exp(log_small))
        if rest_fails_plainly(replace(everything, cuts=tuple(part.cut for part in parts)), draws, run):
            return None
        search = search._replace(log_bound=max(search.log_bound, log_small))
    estimate = _with_rest(_measure(parts, search, run), search)
    return None if estimate.status != "checked" and _crude_takes_under(math.inf, parts, run) else estimate


def _rtol(run: Run) -> float:
    return two_sided(run.confidence) * tuning.STAGES[-1] if run.settings.samples else run.rtol


def _log_total(parts: list[Part]) -> float:
    return log_sum(np.array([part.main.estimate().log_probability for part in parts]))


def _log_small(parts: list[Part], run: Run) -> float:
    """A rest under this does not matter."""
    limit, log_total = run.settings.limit, _log_total(parts)
    if all(part.is_bound for part in parts):
        return math.log(tuning.SMALL_REST * limit) if limit else max(log_total, math.log(tuning.DEEPEST))
    return log_total + math.log(tuning.SMALL_REST * _rtol(run))


def _largest(parts: list[Part]) -> Part:
    return max(parts, key=lambda part: part.main.estimate().log_probability)


def _crude_takes_under(evaluations: float, parts: list[Part], run: Run) -> bool:
    if parts[0].is_bound or run.settings.samples:
        return False
    parts = [part for part in parts if not is_refuted(part.main.estimate(), run.plain_bound)]
    return log_crude_price(_log_total(parts), run) <= safe_log(min(evaluations, tuning.MAJOR_SHARE * run.remaining))


def _error_for(lead: Lead, parts: list[Part], run: Run) -> float:
    """About how precisely a new piece will have to be measured: less so, the smaller it is beside the others."""
    log_others = _log_total([part for part in parts if not part.is_bound])
    share = expit(lead.seen.log_probability - log_others) if lead.seen else 1.0
    return min(_rtol(run) / two_sided(run.confidence) / math.sqrt(max(share, 1 / HUGE)), tuning.STAGES[0])


def _find(problem: Problem, rivals: OtherRivals, lead: Lead | None, rest: Rest, run: Run) -> tuple[list[Part], Search]:
    """The parts, and the last search of what they leave."""
    parts, passed_over = list[Part](), list[Finding]()
    search = Search(-math.inf, None, finished=False)
    while True:
        if lead and (part := take_up(lead, problem, error := _error_for(lead, parts, run), run)):
            if search.found and not isinstance(part.main, ImportanceRuns):
                part, others = _fitted_first(part, search.found, problem, error, run)
                passed_over += others
            part = with_directions(part, run) if search.found else part
            for earlier in parts:
                earlier.followed = True
            parts.append(part)
            rest = rest.without(part.cut)
            run.report_estimate(added([each.main.estimate() for each in parts]))
        elif search.found:
            return parts, search
        elif lead:
            rivals.follow_each()
        with run.share(tuning.MAJOR_SHARE):
            if len(parts) < tuning.MOST_PIECES and (lead := rivals.next_lead(rest, _log_small(parts, run))):
                search = Search(-math.inf, None, finished=False)
                continue
            left = replace(rest, unfollowed=rivals.unfollowed, has_near_rivals=rivals.log_left > -math.inf)
            search = search_rest(left, _log_small(parts, run), run)
        search = search._replace(log_bound=max(search.log_bound, rivals.log_left))
        if search.finished and _is_outdated(search, parts, run):
            rivals.reconsider()
            lead = None
            continue
        # A later scan may miss a region that an earlier one hit by luck.
        while passed_over and not search.found:
            if found := left_of(passed_over.pop(), rest, _log_small(parts, run), run):
                search = search._replace(log_bound=max(search.log_bound, found.log_bound), found=found, finished=False)
        if search.found and search.found.path.failures is not None and len(parts) < tuning.MOST_PIECES:
            lead = found_lead(search.found, run)
        else:
            return parts, search


def _is_outdated(search: Search, parts: list[Part], run: Run) -> bool:
    """Take a closer look at rough pieces, and say whether the rest was small only beside a first look that was high."""
    if all(part.is_bound for part in parts):
        return False
    log_before = _log_small(parts, run)
    for _ in parts:
        estimate = (largest := _largest(parts)).main.estimate()
        if not largest.is_bound and not (is_sound(estimate) and log_error(estimate) <= tuning.STAGES[0]):
            with run.share(tuning.FITTING_SHARE):
                largest.main.reach(tuning.STAGES[0])
    log_left, log_small = max(search.log_bound, log_before + math.log(tuning.BELOW_LIMIT)), _log_small(parts, run)
    return min(log_left, log_before) + math.log(tuning.SMALL_REST) > log_small > -math.inf


def _fitted_first(part: Part, found: Finding, problem: Problem, error: float, run: Run) -> tuple[Part, list[Finding]]:
    """This part, unless another distortion leads to a region that must be cut out before it; and what else was seen.

    Its cut will let in all abrupt failures of its ways, even those that its own distortion never reaches. But the other
    distortions favour regions of which histograms can be fitted, and a proposal's cut holds no more than it should.
    """
    log_floor = found.path.log_probability + math.log(tuning.UNCONFIRMED)
    distortions, name = found.region.distortions(), found.levels.distortion.name
    later = list(itertools.dropwhile(lambda each: each.name != name, distortions))[1:]
    uses, seen, chosen = [part.cut.use], [found], found
    for distortion in itertools.chain(later, found.region.sparing(uses)):
        with run.share(tuning.FITTING_SHARE):
            search = search_rest(found.region, log_floor, run, [distortion])
        uses += search.uses
        if (other := search.found) is None or other.path.failures is None:
            continue
        seen.append(other)
        own = take_up(found_lead(other, run), problem, error, run, thorough=False)
        if own and isinstance(own.main, ImportanceRuns) and own.estimate().log_probability > log_floor:
            part, chosen = own, other
            break
        uses += [own.cut.use] if own else []
        doubt = tuning.DOUBT * math.sqrt(other.path.variance + found.path.variance)
        if own and other.path.log_probability - found.path.log_probability > 2 * doubt:
            part, found, chosen = own, other, other
        elif own and exceeds(own.estimate(), part.estimate()):
            with run.share(tuning.FITTING_SHARE):  # one lucky lineage may have made it seem larger
                own.main.reach(tuning.STAGES[0])
            if is_sound(own.estimate()) and exceeds(own.estimate(), part.estimate()):
                part, chosen = own, other
    return part, [each for each in seen if each is not chosen]


def _measure(parts: list[Part], search: Search, run: Run) -> Estimate:
    """The sum of the parts. It is `checked` if all are confirmed but a few small ones."""
    limit, measured = run.settings.limit, [part for part in parts if not part.is_bound]
    log_wanted = math.log(limit - min(math.exp(search.log_bound), tuning.SMALL_REST * limit)) if limit else math.inf
    bound = confirmed_bound(parts[0], log_wanted, run) if parts[0].is_bound else None
    if not measured:
        assert bound is not None
        return _as_bound(bound, parts[0].lead)

    log_extra = log_sum(np.array([search.log_bound, bound.log_interval[1] if bound else -math.inf]))
    signable = search.finished and not search.found
    # A sign-off is worth more than a narrower interval, which gets what the second opinions leave.
    with run.share(tuning.MAJOR_SHARE if signable and not run.settings.samples else 1):
        refine(measured, log_extra, run)
    total = confirmed_sum(measured, run) if signable else summed(measured)
    if signable and is_sound(total) and not run.settings.samples:
        total = refined_further(total, measured, log_extra, run)
    if bound is None:
        return total
    status = max(total.status, bound.status, key=_STATUSES.index)
    return replace(raised(total, bound.log_interval[1]), status=status)


def _as_bound(estimate: Estimate, lead: Lead) -> Estimate:
    log_top, nearer = estimate.log_interval[1], lead.levels is not None
    why = (
        "the run did not reach the event: it stopped at a nearer one that holds every failure"
        if nearer
        else "the run stopped as soon as it was clear of the limit"
    )
    return Estimate(
        method=estimate.method,
        log_probability=-math.inf,
        log_interval=(-math.inf, log_top),
        log_rough_probability=lead.log_rough if nearer else estimate.log_probability,
        status=estimate.status,
        samples=estimate.samples,
        classes=estimate.classes,
        examples=type(estimate.examples)() if nearer else estimate.examples,
        diagnostics=estimate.diagnostics,
        confirmation=estimate.confirmation,
        details={"nearer_event": True} if nearer else {},
        warnings=(f"{why}, so only the upper bound is known", *estimate.warnings),
    )


def _only_seen(search: Search) -> Estimate:
    nothing = -math.inf
    blank = Estimate(method="distortion", log_probability=nothing, log_interval=(nothing, nothing), status="estimated")
    return _with_rest(blank, search)


def _with_rest(estimate: Estimate, search: Search) -> Estimate:
    """Allow for the rest in the upper end, and withhold the sign-off unless it was shown to be small."""
    estimate = raised(estimate, search.log_bound)
    if found := search.found:
        size = f"{'up to' if found.path.cut_short else 'about'} {scientific(found.path.log_probability, 1)}"
        return estimate.doubted(
            f"{found.levels.distortion.name} led to other failures, of probability {size}, which could not be "
            "measured, so the estimate may be far too low; raise --max-evaluations"
        )
    if search.finished:
        return replace(estimate, log_rest_bound=search.log_bound)
    estimate = replace(estimate, status="estimated") if is_sound(estimate) else estimate
    if search.stuck:
        return estimate.warned(
            "the search for other failure regions met some that it could not follow; try another seed"
        )
    return estimate.warned("the budget ended before the search for other failure regions did; raise it to sign off")
