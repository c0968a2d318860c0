"""Turn a lead into a part of the answer: choose the run that measures it, and cut out what that run covers."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from nnrare.core import Estimate, Problem, Run, work
from nnrare.estimators.auto import tuning
from nnrare.estimators.auto.cuts import Cut, Rest
from nnrare.estimators.auto.leads import Lead, Starter
from nnrare.estimators.auto.measurements import ImportanceRuns, Measurement, ParticleRuns
from nnrare.estimators.auto.proposals import Offer, best_offer
from nnrare.estimators.auto.rest import scan_draws
from nnrare.estimators.auto.verdict import is_refuted, is_sound, log_error
from nnrare.sampling.distorted import MOVE_COST
from nnrare.sampling.distorted_runs import more_states
from nnrare.sampling.particles import evenly
from nnrare.stats.normal import two_sided


@dataclass
class Part:
    """A piece in the making.

    Attributes:
        seconds: the runs that could confirm `main`, in the order in which to try them.
        is_bound: only its upper end counts, since it is far under the limit or is a nearer event.
        followed: whether a later piece holds what this one's cut leaves out.
    """

    lead: Lead
    main: Measurement
    seconds: list[Starter]
    cut: Cut
    is_bound: bool = False
    followed: bool = False
    _shares: dict[Measurement, tuple[Tensor | None, float]] = field(default_factory=dict)

    @property
    def may_hide_more(self) -> bool:
        """Whether margins led to it and yet jump. Its cut then takes in what lies behind the jump, unmeasured."""
        return not self.lead.seen and self.cut.least_approach is not None and self.cut.log_slopes is None

    def estimate(self, runs: Measurement | None = None) -> Estimate:
        """By the main run or another. A particle method also counts failures of other pieces, which are taken off."""
        runs = runs or self.main
        estimate, z = replace(runs.estimate(), confidence=self.lead.region.approach.run.confidence), runs.failures
        if z is None or self.is_bound or not (self.followed or self.lead.region.cuts):
            return estimate
        share, middle = self._share_inside(runs, z), estimate.log_probability
        independent = min(estimate.diagnostics.effective_sample_size or math.inf, min(len(z), tuning.SAMPLE) / 4)
        reach = two_sided(estimate.confidence) * math.sqrt((1 - share) / (share * independent))
        below, above = (math.hypot(end - middle, reach) for end in estimate.log_interval)
        middle += math.log(share)
        return replace(estimate, log_probability=middle, log_interval=(middle - below, middle + above))

    def _share_inside(self, runs: Measurement, failures: Tensor) -> float:
        """It is tested again when a run has new failures, if the budget has room."""
        approach, (tested, share) = self.lead.region.approach, self._shares.get(runs, (None, 1.0))
        if tested is not failures and len(z := evenly(failures, min(tuning.SAMPLE, approach.run.remaining // 3))):
            margins = approach.run.margins(approach.problem, z)
            inside = self.lead.region.holds(z, margins)
            if self.followed:
                inside &= ~Rest(approach, (self.cut,)).holds(z, margins)
            share = max(int(inside.sum()), 0.5) / len(z)
            self._shares[runs] = failures, share
        return share


def take_up(lead: Lead, problem: Problem, error: float, run: Run, thorough: bool = True) -> Part | None:
    """The part that a lead becomes, to be measured to about this error; None if its run has nothing to show.

    Args:
        thorough: whether to spend evaluations on fitting a proposal.
    """
    runs, is_bound = lead.runs, _first_look(lead, run)
    if isinstance(runs, ImportanceRuns):
        return Part(lead, runs, lead.others, runs.cut, is_bound)
    if isinstance(runs, ParticleRuns) and not lead.seen and runs.has_stumbled and run.remaining > run.evaluations:
        return None
    failures, log_probability = lead.seen or (runs.failures, runs.estimate().log_probability)
    if failures is None or (not lead.seen and is_refuted(runs.estimate(), run.plain_bound)):
        return None
    if run.remaining < tuning.SAMPLE:  # the rest will not be searched, so any cut will do
        return Part(lead, runs, [], Cut(failures.new_ones(1, dtype=torch.bool)), is_bound)
    z = evenly(failures, min(math.ceil(tuning.MINOR_SHARE * run.remaining / MOVE_COST), tuning.SAMPLE))
    around = Cut.around(z, lead.region, lead.levels, lead.chased)
    # A bound needs no proposal. But a proposal's cut leaves far less to search, and on a cheap model that is the cost.
    fits = not is_bound or (lead.levels is None and scan_draws(problem) == tuning.SCAN_DRAWS[1])
    error = tuning.STAGES[0] if is_bound else error
    if fits and (offer := best_offer(lead, failures, log_probability, problem, error, run, thorough)):
        weighted = ImportanceRuns(offer.name, offer.proposal, lead.region, offer.log_largest, around)
        if _replaces(weighted, offer, lead, error, run):
            weighted.unserved = 0 if offer.is_whole else 1 - offer.served
            return Part(lead, weighted, [lambda _: runs, *lead.others], weighted.cut, is_bound)
    return Part(lead, runs, lead.others, around, is_bound)


def with_directions(part: Part, run: Run) -> Part:
    """For a part that a distortion found. Its region may hide others from that, unless the search goes round it."""
    assert part.lead.seen
    z, region = part.lead.seen.failures, part.lead.region
    most = min(tuning.PLAIN_WORK / work(region.approach.problem), tuning.FITTING_SHARE * run.remaining)
    if most < tuning.SIGN_OFF_EVALUATIONS:
        return replace(part, cut=replace(part.cut, directions=z[:0]))
    with run.at_most(min(tuning.MIXING * z.shape[1], most)):
        return replace(part, cut=part.cut.along(more_states(region, z, run)))


def _first_look(lead: Lead, run: Run) -> bool:
    """Take the run far enough to fit a proposal to its failures, and say whether a bound on its piece will do."""
    runs, limit = lead.runs, run.settings.limit
    if lead.seen:
        return False
    # More would be wasted on a piece that the rest then dwarfs.
    with run.share(tuning.MAJOR_SHARE), run.at_most(max(tuning.OVERRUN * run.evaluations, tuning.SIGN_OFF_EVALUATIONS)):
        if not is_sound(runs.estimate()):
            runs.reach(tuning.ROUGH_ERROR)
        for error in (tuning.ROUGH_ERROR, tuning.ROUGH_ERROR / 2, tuning.STAGES[0]):
            if lead.levels is not None or (limit and runs.estimate().interval[1] < limit * tuning.NEGLIGIBLE):
                return True
            if not isinstance(runs, ImportanceRuns) and (limit or error in tuning.STAGES):
                runs.reach(error)
        # A near event is precise after very few failures, and a cut round those would leave much of it to the rest.
        if runs.failures is not None and len(runs.failures) < 2 * tuning.EXEMPLARS:
            with run.at_most(tuning.FEWEST_EVALUATIONS):
                runs.reach(log_error(runs.estimate()) / 2)
    return False


def _replaces(weighted: ImportanceRuns, offer: Offer, lead: Lead, error: float, run: Run) -> bool:
    """Whether importance sampling should measure the piece, and leave the lead's own run to confirm it."""
    if weighted.price(tuning.STAGES[0]) > run.remaining:
        return False
    # The interval must be able to allow for what the proposal leaves out.
    return offer.is_whole or (1 - offer.served < error and 2 * weighted.price(error) < lead.runs.price(error))
