"""Fit proposals to half of a piece's failures, and choose among them by the other half, which costs no evaluation."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from nnrare.core import Problem, Run
from nnrare.estimators.auto import tuning
from nnrare.estimators.auto.cuts import Rest
from nnrare.estimators.auto.leads import Lead
from nnrare.estimators.shift import AveragedShift
from nnrare.sampling.distorted_runs import more_states
from nnrare.sampling.importance import weights_at
from nnrare.sampling.intervals.averaging import samples_needed
from nnrare.sampling.proposals.base import Proposal
from nnrare.sampling.proposals.gaussian_mixture import fit_gaussians
from nnrare.sampling.proposals.histograms import fit_histograms
from nnrare.sampling.proposals.tilt_mixture import TiltMixture
from nnrare.search.averaged import find_design_points

#: A method's name in results, and its proposal.
Named = tuple[str, Proposal]


class Offer(NamedTuple):
    """A proposal, as held-out failures show it.

    Attributes:
        log_largest: the log weight at which its piece would end.
        served: the share of the failures inside that piece.
        is_whole: whether next to none would lie outside it.
        samples: how many it would take.
        log_visits: the log of the samples that it takes to get once to the worst of the failures, strays aside.
    """

    name: str
    proposal: Proposal
    log_largest: float
    served: float
    is_whole: bool
    samples: float
    log_visits: float


class Judge(NamedTuple):
    """Failures [n, dim] that no proposal is fitted to, the log probability of their region, and the error wanted."""

    held_out: Tensor
    log_probability: float
    error: float

    def offer(self, name: str, proposal: Proposal) -> Offer:
        # A weight over the probability is about the number of samples that it takes to get there once.
        log_weights = weights_at(proposal, self.held_out)
        log_visits = np.minimum(log_weights - self.log_probability, 200)
        median, high = np.quantile(log_visits, [0.5, 1 - tuning.STRAYS])
        wanted, visits = math.exp(min(high + tuning.SLACK / 2 * (high - median), 200)), np.exp(log_visits)
        most = float(np.clip(wanted, *tuning.VISITS))
        served = max(float((visits <= most).mean()), 1 / len(visits))
        variance = float(visits[visits <= most].sum()) / len(visits) / served**2
        samples = max(samples_needed(variance, self.error), tuning.REPEATS * most / served)
        return Offer(
            name,
            proposal,
            self.log_probability + math.log(most),
            served,
            wanted <= most and served > 1 - tuning.STRAYS / 2,
            samples,
            float(high),
        )

    def best(self, proposals: list[Named]) -> Offer:
        """The cheapest that serves enough, with what it leaves out priced as a further piece; or else the nearest."""
        further = tuning.REPEATS * tuning.VISITS[1] / self.error
        offers = [self.offer(*named) for named in proposals]
        if serving := [offer for offer in offers if offer.served >= 1 - self.error]:
            return min(serving, key=lambda offer: offer.samples + (1 - offer.served) * further)
        return min(offers, key=lambda offer: offer.log_visits)


def best_offer(
    lead: Lead, z: Tensor, log_probability: float, problem: Problem, error: float, run: Run, thorough: bool
) -> Offer | None:
    """The best proposal for a lead's failures z, if it saves evaluations. Finding it costs a part of that saving."""
    view = problem.in_normal_space
    tilted: list[Named] = []
    if len(z) < 2 * tuning.EXEMPLARS:
        return None

    def best(z: Tensor) -> Offer:
        known, held_out = z.chunk(2)
        return Judge(held_out, log_probability, error).best([*tilted, *_fitted(view, known, run)])

    # Without a proposal, the lead's run must be taken to the error, and a second one costs a few times what it has.
    without = lead.runs.price(error) + lead.runs.price(tuning.STAGES[0] / 2)
    allowance = tuning.FITTING_SHARE * min(without, run.remaining) * thorough
    # A search from the clean input would lead a later piece back to the first.
    if thorough and not lead.region.cuts and problem.differentiable and not problem.law.heavy_tailed:
        with run.at_most(max(allowance, min(tuning.FEWEST_EVALUATIONS, run.remaining * tuning.FITTING_SHARE))):
            points = lead.design_points or find_design_points(problem, run)
        if points.significant().any():
            tilted.append((AveragedShift.name, TiltMixture.fitted(points, z.chunk(2)[0])))
    # A piece that the margins led to is mostly too rough for any fit, so it gets more failures only if it is very dear.
    is_worth_more = lead.seen is not None or allowance > tuning.OVERRUN * tuning.SIGN_OFF_EVALUATIONS
    offer = _with_more_failures(best, z, lead.region, allowance * is_worth_more, run)
    worth = min(without + tuning.SIGN_OFF_EVALUATIONS, run.remaining * tuning.MAJOR_SHARE)
    return offer if offer.samples < worth and 1 - offer.served < max(error, tuning.UNCONFIRMED) else None


def _with_more_failures(best: Callable[[Tensor], Offer], z: Tensor, region: Rest, allowance: float, run: Run) -> Offer:
    """Chains in the region itself give more failures to fit to, far more cheaply than a further descent.

    Twice the failures halve a fit's noise, so about as much is left to gain as the last round gained. The second round
    is a fair part of the allowance, since chains that have not yet mixed gain nothing.
    """
    offer, spent, gain = best(z), float(tuning.SIGN_OFF_EVALUATIONS), math.inf
    while spent < allowance and not (offer.is_whole and offer.samples < 2 * spent):
        if offer.log_visits - 2 * gain > math.log(tuning.VISITS[1]):
            break
        with run.at_most(spent):
            z = more_states(region, z, run)
        better, longer = best(z), max(2 * spent, allowance / tuning.OVERRUN)
        offer, gain, spent = better, math.inf if longer > 2 * spent else offer.log_visits - better.log_visits, longer
    return offer


def _fitted(view: Problem, failures: Tensor, run: Run) -> Iterator[Named]:
    """The proposals that need no gradient."""
    yield from (("fitted-histograms", proposal) for proposal in fit_histograms(view, failures, run.stream))
    # A centre fitted to n failures multiplies the weights' variance by about exp(dim / n).
    if len(failures) > view.dim / math.log(tuning.VISITS[0]):
        yield "fitted-mixture", fit_gaussians(view, failures, run.stream)
