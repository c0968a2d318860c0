"""Second opinions, in stages whose sizes are planned beforehand."""

import math
from dataclasses import replace
from typing import NamedTuple

from nnrare.core import HUGE, Estimate, Run
from nnrare.estimators.auto import tuning
from nnrare.estimators.auto.leads import looks
from nnrare.estimators.auto.measurements import ImportanceRuns, Measurement
from nnrare.estimators.auto.parts import Part
from nnrare.estimators.auto.verdict import added, confirms, exceeds, is_sound, log_error
from nnrare.estimators.base import Family


class Opinion(NamedTuple):
    """A second estimate of the sum of so many of the parts that it was asked about."""

    estimate: Estimate
    parts: int
    agrees: bool


def second_opinion(parts: list[Part], run: Run) -> Opinion | None:
    """One that confirms the first part, or failing that contradicts it; None if no other family can say.

    A particle method measures all that it finds outside the earlier cuts, so it may confirm the later parts too. A run
    that disagrees may have a blind spot of its own, so the next family is asked.
    """
    against = None
    for start in parts[0].seconds:
        if not is_sound(parts[0].main.estimate()) or run.exhausted:
            break
        if (second := start(parts[0].cut)) is None or (opinion := _compared(parts, second, run)) is None:
            continue
        if opinion.agrees:
            return opinion
        if second.family is Family.ASCENT and isinstance(parts[0].main, ImportanceRuns):
            continue  # it errs high, and bounded weights have no mixing for it to test
        against = opinion
        # Bounded weights cannot miss a part of their cut, but a particle method can, so no third run can clear it.
        if exceeds(opinion.estimate, parts[0].estimate()) and not isinstance(parts[0].main, ImportanceRuns):
            break
    return against


def _compared(parts: list[Part], second: Measurement, run: Run) -> Opinion | None:
    first = parts[0]
    # A rough run comes first, which shows a gross difference cheaply.
    for error in (tuning.ROUGH_ERROR, *tuning.STAGES):
        if not run.settings.samples and error in tuning.STAGES:
            with run.share(tuning.MAJOR_SHARE):
                first.main.reach(_own_share(first.main, second, error) * error)
        estimate = first.estimate()
        wanted = math.sqrt(max(error**2 - log_error(estimate) ** 2, error**2 / 4))
        with run.at_most(min(tuning.OVERRUN * second.price(wanted), run.remaining)):
            second.reach(wanted)
        whole = replace(second.estimate(), confidence=run.confidence)
        total = added([estimate, *(part.estimate() for part in parts[1:])])
        if confirms(whole, total):
            return Opinion(whole, len(parts), agrees=True)
        # A short ascent lags, and is expected to be high.
        if (
            is_sound(whole)
            and exceeds(whole, total)
            and (second.family is not Family.ASCENT or error < tuning.STAGES[0])
        ):
            return Opinion(whole, len(parts), agrees=False)
        own = first.estimate(second) if len(parts) > 1 else whole
        if confirms(own, estimate):
            return Opinion(own, 1, agrees=True)
        if exceeds(estimate, own):
            return Opinion(own, 1, agrees=False) if is_sound(own) else None
        if not is_sound(whole) and error in tuning.STAGES:
            break
    return None


def _own_share(main: Measurement, second: Measurement, error: float) -> float:
    """The main run's part of the ratio's error that costs least. Well beyond a run, its price goes as 1 / error²."""
    own, other = (math.sqrt(min(runs.price(error / 10), HUGE)) for runs in (main, second))
    return math.sqrt(min(max(own / (own + other), 0.25), 0.75)) if own else 1.0


def confirmed_bound(part: Part, log_wanted: float, run: Run) -> Estimate:
    """An upper bound that two families both put the piece under, as low as is wanted if a few stages get there."""
    if isinstance(part.main, ImportanceRuns):
        part.main.reach(tuning.ROUGH_ERROR)  # its pilot has not been everywhere in its cut
    estimate = part.estimate()
    for start in part.seconds:
        if not is_sound(estimate) or run.exhausted:
            break
        if (second := start(part.cut)) is None:
            continue
        for runs in (part.main, second):
            # Each look is taken twice, since a run whose few lineages collapsed by chance needs only as many again.
            for error, evaluations in sorted(2 * looks(run), reverse=True):
                if not is_sound(so_far := runs.estimate()) or so_far.log_interval[1] > log_wanted:
                    with run.at_most(1.5 * evaluations):
                        runs.reach(error)
        estimate, opinion = part.estimate(), part.estimate(second)
        log_top = max(estimate.log_interval[1], opinion.log_interval[1])
        if is_sound(estimate) and is_sound(opinion):
            return replace(estimate, log_interval=(-math.inf, log_top), status="checked", confirmation=opinion)
    return estimate
