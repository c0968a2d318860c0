"""The run that first measures a piece, and the runs of other families that could confirm it."""

import math
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from scipy.special import log_ndtr
from torch import Tensor

from nnrare.core import Problem, Run, View
from nnrare.estimators.auto import tuning
from nnrare.estimators.auto.conditional import conditional_estimate
from nnrare.estimators.auto.cuts import Approach, Cut, Rest
from nnrare.estimators.auto.measurements import (
    AscentRuns,
    Finished,
    ImportanceRuns,
    InflatedRuns,
    Measurement,
    ParticleRuns,
)
from nnrare.estimators.auto.rest import Finding, scan_draws, search_rest
from nnrare.estimators.auto.verdict import is_sound
from nnrare.estimators.base import Family
from nnrare.estimators.big_jump import BigJump
from nnrare.estimators.soft_levels import SoftLevelRuns
from nnrare.estimators.subset import Subset, SubsetSampler
from nnrare.estimators.sweep import SweepRuns
from nnrare.sampling.chains import LOW_DIMENSION
from nnrare.sampling.distorted import LENGTH
from nnrare.sampling.distorted_runs import Descents
from nnrare.sampling.langevin.climb import Climb, climb
from nnrare.sampling.langevin.excursions import FEWEST_SWEEP_CHAINS
from nnrare.sampling.levels import LevelPilot, pilot_levels
from nnrare.sampling.particles import evenly
from nnrare.sampling.proposals.cells import CellProposal
from nnrare.sampling.proposals.jumps import Jumps
from nnrare.search.averaged import DesignPoints, find_design_points
from nnrare.search.cells import MOST_DIMENSIONS, refined_grid
from nnrare.stats.weights import safe_log
from nnrare.support.errors import NotApplicable

#: Starts a run on the piece that has this cut, or gives None if that cannot reach it.
Starter = Callable[[Cut], Measurement | None]


class Seen(NamedTuple):
    """Failures [n, dim] from a rough run, with its log probability."""

    failures: Tensor
    log_probability: float


@dataclass
class Lead:
    """A run that has reached a region.

    Attributes:
        others: runs of other families, in the order in which to try them.
        levels: [branches], at most 0, if the runs measure the nearer event that some margin reaches its level.
        log_rough: a guess at the event's own log probability, for when there are levels.
        chased: the branches that its runs give chains of their own.
        seen: for a piece after the first, what the search for it saw.
    """

    found_by: str
    region: Rest
    runs: Measurement
    others: list[Starter] = field(default_factory=list)
    design_points: DesignPoints | None = None
    levels: Tensor | None = None
    log_rough: float | None = None
    chased: tuple[int, ...] = ()
    seen: Seen | None = None


def looks(run: Run) -> list[tuple[float, float]]:
    """Ever closer looks for a run that may soon have shown enough: an error, and the most to spend on getting there."""
    first = tuning.FIRST_LOOK * max(run.fewest_rows / FEWEST_SWEEP_CHAINS, 1)  # an accelerator takes no longer for it
    return [(tuning.ROUGH_ERROR / 2 ** (look / 2), first * 2**look) for look in range(len(tuning.STAGES))]


class ChangedMargins(View):
    """The same draws, with a function of their margins [n, branches] in place of those."""

    def __init__(self, problem: Problem, change: Callable[[Tensor], Tensor]) -> None:
        super().__init__(problem, problem.law)
        self._change, self.rivals = change, problem.rivals

    def margins(self, x: Tensor) -> Tensor:
        return self._change(self._problem.margins(x))

    def examples(self, x: Tensor) -> Tensor:
        return self._problem.examples(x)


class MarginLeads:
    """The ways to follow the margins to the first piece.

    Attributes:
        pilot: the last pilot run of subset simulation, which says how far the margins led if they led to no failure.
        climb: the gradient search that screened the rivals, if one reached the event.
        log_rough: what a gradient search made of the probability, even if it did not get there.
        log_grid_bound: the mass of what a grid left, if it cleared all that matters.
    """

    def __init__(self, problem: Problem, everything: Rest, plain_margins: Tensor, run: Run) -> None:
        self._problem, self._everything, self._plain, self._run = problem, everything, plain_margins, run
        limit = run.settings.limit
        self._log_floor = math.log(tuning.BELOW_LIMIT * limit if limit else tuning.DEEPEST)
        self._jumps: Jumps | None = None
        self.log_grid_bound: float | None = None
        self.log_rough: float | None = None
        self.climb: Climb | None = None
        self.pilot: LevelPilot | None = None

    def first(self) -> Lead | None:
        """The first that applies and is sound. Where few draws decide, subset simulation is sturdier, though dearer."""
        problem = self._problem
        if problem.law.heavy_tailed:
            return self._by_jumps() or self._by_subset()
        if problem.dim <= MOST_DIMENSIONS and (lead := self._by_grid()):
            return lead
        if self.log_grid_bound is not None:  # subset simulation can only confirm that, or find what the grid missed
            return self._by_subset(may_stop_short=False) or (None if self._run.settings.limit else self._by_sweep())
        if (problem.dim <= LOW_DIMENSION or problem.decisive) and self._run.remaining > tuning.CRUDE_DRAWS:
            lead = self._by_subset()
            # Without a limit, only a sweep goes deeper than the floor.
            return lead if lead and (lead.levels is None or self._run.settings.limit) else self._by_sweep() or lead
        lead = self._by_sweep()
        is_spent = self.log_rough is not None and self._run.remaining < tuning.FEWEST_EVALUATIONS
        return lead if lead or is_spent else self._by_subset()

    def _by_jumps(self) -> Lead | None:
        run = self._run
        with run.share(tuning.MAJOR_SHARE), suppress(NotApplicable):
            self._jumps = jumps = Jumps(self._problem, run)
            runs = ImportanceRuns(BigJump.name, jumps, self._everything, None)
            if runs.pilot.effective_size > tuning.ROUGH_ERROR**-2:
                others: list[Starter] = [
                    lambda _: Finished(conditional_estimate(jumps, run), Family.CONDITIONAL),
                    partial(self._distorted, None),
                    lambda _: self._subset(self._problem),
                ]
                return Lead("single jumps", self._everything, runs, others)
        return None

    def _by_grid(self) -> Lead | None:
        run, view = self._run, self._problem.in_normal_space
        with run.share(tuning.FITTING_SHARE), run.at_most(tuning.CRUDE_DRAWS):
            allowance = min(scan_draws(view), run.remaining // 2)
            grid = refined_grid(self._everything.approach.unrecorded, allowance, self._log_floor, run)
        if not grid.fails:
            log_mass = max(safe_log(float(grid.cells.masses.sum())), self._log_floor)
            self.log_grid_bound = log_mass if log_mass < self._log_floor - math.log(tuning.NEGLIGIBLE) else None
            return None
        proposal = CellProposal(view, grid.cells)
        runs = ImportanceRuns("grid", proposal, self._everything, proposal.log_mass)
        if runs.pilot.effective_size < tuning.PLAIN_HITS:
            return None
        log_probability = runs.pilot.log_mean  # a run of a given size discards its pilot
        others: list[Starter] = [
            lambda _: InflatedRuns(view, log_probability, run),
            lambda _: self._subset(self._problem),
            partial(self._distorted, None),
        ]
        return Lead("a grid", self._everything, runs, others)

    def _by_sweep(self) -> Lead | None:
        run = self._run
        is_ample = run.remaining >= tuning.SIGN_OFF_EVALUATIONS
        log_floor = -math.inf if is_ample and not run.settings.limit else self._log_floor
        start = climb(self._problem, run, self._plain, log_floor, wary=is_ample)
        self.log_rough = start.log_rough if start.log_rough > -math.inf else None
        if not start.reached:
            return None
        runs, problem, self.climb = _along_gradients(start, run), self._nearer(start.levels), start
        # A budget that could not sign the answer off is best spent in one go.
        if run.remaining < tuning.SIGN_OFF_EVALUATIONS and not run.settings.limit:
            runs.reach(run.target_error)
        for error, evaluations in looks(run):
            with run.share(tuning.MAJOR_SHARE), run.at_most(evaluations):
                runs.reach(error)
            if is_sound(runs.estimate()):
                break
        if runs.failures is None or (not is_sound(runs.estimate()) and run.remaining > tuning.FEWEST_EVALUATIONS):
            return None
        others: list[Starter] = [
            lambda _: SoftLevelRuns(start, run),
            lambda _: self._subset(problem),
            partial(self._distorted, start.levels),
        ]
        others = others[isinstance(runs, SoftLevelRuns) :]
        return Lead("margins", self._everything, runs, others, None, start.levels, start.log_rough, start.chased)

    def _by_subset(self, may_stop_short: bool = True) -> Lead | None:
        runs, pilot = self._subset(self._problem, self._log_floor), self.pilot
        assert pilot is not None
        levels = log_rough = None
        limit = self._run.settings.limit
        is_deep = pilot.log_probability < (math.log(tuning.NEGLIGIBLE * limit) if limit else self._log_floor)
        if runs is None and is_deep and may_stop_short:
            levels = pilot.levels[-1].threshold / pilot.importance.units
            log_rough = float(log_ndtr(-pilot.distance - float(pilot.normal_scores()(levels.new_zeros(1))[0])))
            log_rough, runs = max(log_rough, math.log(sys.float_info.min)), self._subset(self._nearer(levels))
        if runs is None:
            return None
        others: list[Starter] = [
            partial(self._distorted, levels),
            lambda _: sweep_runs(self._nearer(levels), self._run),
        ]
        return Lead("margins", self._everything, runs, others, pilot.design_points, levels, log_rough)

    def _nearer(self, levels: Tensor | None) -> Problem:
        """The event that some branch's margin reaches its own level."""
        return self._problem if levels is None else ChangedMargins(self._problem, lambda margins: margins - levels)

    def _subset(self, problem: Problem, log_floor: float = -math.inf) -> Measurement | None:
        run, points = self._run, None
        with run.share(tuning.MAJOR_SHARE):
            if problem.differentiable and not problem.law.heavy_tailed:
                with run.share(tuning.FITTING_SHARE):
                    points = find_design_points(problem, run)
            log_chances = self._jumps.log_chances if self._jumps else None
            self.pilot = pilot_levels(problem, run, points, log_floor=log_floor, log_chances=log_chances, patience=2)
        return subset_runs(self.pilot, run)

    def _distorted(self, levels: Tensor | None, cut: Cut) -> Measurement | None:
        region = self._everything
        if levels is not None:
            region = Rest(Approach(self._nearer(levels), self._plain - levels, self._run))
        return descents_in(region, 2 * self._log_floor, self._run, cut)


def subset_runs(pilot: LevelPilot, run: Run) -> Measurement | None:
    """Along the pilot's levels. A plateau is left to the search under distorted noise."""
    if pilot.failures is None or pilot.crossed_plateau:
        return None
    runs = ParticleRuns(Subset.name, Subset.family, SubsetSampler(Subset(), pilot, run))
    if pilot.first_failures is not None:
        runs.count_pilot(pilot.size, pilot.first_failures, pilot.log_probability)
    return runs


def can_sweep(problem: Problem) -> bool:
    """Whether gradients lead to the failures. Under heavy tails single jumps do, and discrete noise has no slope."""
    return problem.differentiable and not (problem.law.heavy_tailed or problem.law.discrete)


def sweep_runs(problem: Problem, run: Run) -> Measurement | None:
    start = climb(problem, run) if can_sweep(problem) else None
    return _along_gradients(start, run) if start and start.reached else None


def _along_gradients(start: Climb, run: Run) -> Measurement:
    """Steps in the margin hold chains back, which biases a sweep but not soft levels."""
    return SoftLevelRuns(start, run) if start.problem.stepwise else SweepRuns(start, run)


def descents_in(region: Rest, log_floor: float, run: Run, cut: Cut) -> Measurement | None:
    """Into the ways to fail that this cut's piece followed."""
    found = search_rest(replace(region, needed=cut.followed), log_floor, run).found
    return found_lead(found, run).runs if found and found.path.failures is not None else None


def found_lead(found: Finding, run: Run) -> Lead:
    """That of a region in the rest."""
    path, sampler = found.path, Descents(found.region.approach.problem, found.levels, found.path, run)
    assert path.failures is not None
    runs = ParticleRuns("distortion", Family.DISTORTION, sampler)
    runs.count_pilot(found.chains * LENGTH, path.failures, path.log_probability)
    seen = evenly(path.failures.z, runs.most_kept)
    return Lead(
        found.levels.distortion.name,
        found.region,
        runs,
        [lambda _: AscentRuns(found.levels, path, seen if runs.failures is None else runs.failures, run)],
        seen=Seen(seen, path.log_probability),
    )
