"""The sum of the pieces: how precisely each is measured, which must be confirmed, and what they come to."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from nnrare.core import HUGE, Estimate, Piece, Run
from nnrare.estimators.auto import tuning
from nnrare.estimators.auto.confirmation import second_opinion
from nnrare.estimators.auto.measurements import Repeatable
from nnrare.estimators.auto.parts import Part
from nnrare.estimators.auto.verdict import added, disagreement, exceeds, is_sound, raised
from nnrare.stats.normal import two_sided
from nnrare.support.arrays import Array


def confirmed_sum(parts: list[Part], run: Run) -> Estimate:
    """The sum, `checked` if second opinions confirm all parts but a few small ones."""
    is_minor, seconds, place = _minor([part.main.estimate() for part in parts]), [], 0
    while place < len(parts):
        if is_minor[place] and not parts[place].may_hide_more:
            seconds.append(parts[place].estimate())
            place += 1
        elif (opinion := second_opinion(parts[place:], run)) is None:
            total, why = summed(parts), " within the budget" if run.remaining < run.evaluations else ""
            return total.warned(f"no method of another family could confirm it{why}") if is_sound(total) else total
        elif not opinion.agrees:
            others = [part.estimate() for part in (*parts[:place], *parts[place + opinion.parts :])]
            second = replace(added([opinion.estimate, *others]), method=opinion.estimate.method)
            return disagreement(summed(parts), second)
        else:
            seconds.append(opinion.estimate)
            place += opinion.parts
    total = summed(parts)
    return replace(total, status="checked", confirmation=added(seconds)) if is_sound(total) else total


def refined_further(total: Estimate, parts: list[Part], log_extra: float, run: Run) -> Estimate:
    """With the rest of the budget, if it is short of `rtol`. Its second opinion must still agree."""
    if raised(total, log_extra).relative_half_width <= run.rtol or run.exhausted:
        return total
    refine(parts, log_extra, run)
    further, second = summed(parts), total.confirmation
    if not is_sound(further):
        return further
    if second and (exceeds(further, second) or exceeds(second, further)):
        return disagreement(further, second)
    return replace(further, status=total.status, confirmation=second, warnings=total.warnings)


def _wary_shares(estimates: list[Estimate]) -> Array:
    """Each piece's share. One whose diagnostics fail is judged by its upper end."""
    return softmax([max(e.log_probability if is_sound(e) else e.log_interval[1], -HUGE) for e in estimates])


def _minor(estimates: list[Estimate]) -> list[bool]:
    """Which pieces are too small to matter."""
    shares = _wary_shares(estimates)
    return [shares[shares <= share].sum() < tuning.UNCONFIRMED for share in shares]


def summed(parts: list[Part]) -> Estimate:
    """With its pieces listed. A small piece's own diagnostics do not decide the status."""
    estimates = [part.estimate() for part in parts]
    major = [estimate for estimate, is_minor in zip(estimates, _minor(estimates), strict=True) if not is_minor]
    shares = softmax([max(estimate.log_probability, -HUGE) for estimate in estimates])
    pieces = [
        Piece(part.lead.found_by, estimate.method, float(share), estimate.classes)
        for part, estimate, share in zip(parts, estimates, shares, strict=True)
    ]
    return replace(
        added(estimates),
        pieces=tuple(sorted(pieces, key=lambda piece: -piece.share)),
        status="estimated" if all(map(is_sound, major)) else "unreliable",
        warnings=tuple(dict.fromkeys(warning for estimate in major for warning in estimate.warnings)),
    )


def refine(parts: list[Part], log_extra: float, run: Run) -> None:
    """Take the sum to `rtol`, less what the upper end must allow for."""
    if run.settings.samples:
        largest = max((part.main for part in parts), key=lambda main: main.estimate().log_probability)
        assert isinstance(largest, Repeatable)
        largest.afresh()
        return
    for again in (False, True):  # the shares are rough at first
        estimates = [part.estimate() for part in parts]
        total = added(estimates)
        if total.log_probability == -math.inf or (again and raised(total, log_extra).relative_half_width <= run.rtol):
            return
        rtol = max(run.rtol - math.exp(min(log_extra - total.log_probability, 0)) / 2, run.rtol / 2)
        error = math.asinh(rtol) / two_sided(run.confidence) / 1.01
        shares = softmax([estimate.log_probability for estimate in estimates])
        # The work is least if each part's variance goes as its share times the root of its price.
        roots = shares * np.sqrt([min(part.main.price(error / 10), HUGE) + 1 for part in parts])
        errors = error * np.sqrt(roots / roots.sum()) / np.maximum(shares, 1 / HUGE)
        # Any error asks for sound diagnostics, which can cost a minor piece more than all the others. Nothing rests on
        # those, so it gets work in proportion to its share: still enough to show a region that matters inside its cut.
        full = max(run.evaluations, tuning.REPEATS * tuning.VISITS[1])
        most = np.where(_minor(estimates), full * _wary_shares(estimates) / tuning.UNCONFIRMED, math.inf)
        for place, index in enumerate(np.argsort(shares)):
            with run.share(1 / (len(parts) - place)), run.at_most(float(most[index])):
                parts[index].main.reach(float(np.clip(errors[index], error / 2, max(error, tuning.ROUGH_ERROR))))
