"""Find a cover that is cheap to sample. A poor one only makes the run longer, so search until sampling is cheaper."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr

from nnrare.core import Run, work
from nnrare.laws import STANDARD_NORMAL
from nnrare.proof.chernoff import exponentials
from nnrare.proof.cuts import Point
from nnrare.proof.envelope import envelopes
from nnrare.proof.exact import Cover
from nnrare.proof.problem import ReluProblem
from nnrare.proof.relaxation import HalfSpaces
from nnrare.sampling.covers.envelopes import Envelopes
from nnrare.sampling.covers.strata import Conditionals, Strata, Tilts
from nnrare.sampling.covers.weighing import PILOT_HITS, Allotment
from nnrare.sampling.intervals.counting import plain_pilot
from nnrare.stats.betting import Forecast
from nnrare.stats.binomial import hits_needed
from nnrare.stats.weights import log_sum

#: No use of a model is repeated often enough for a probability under this to matter.
NEGLIGIBLE = 1e-20
#: Under this, not even `half-space` itself goes on.
UNDERFLOW = 1e-300

# Sampling may always cost this many multiply-adds, some milliseconds.
_SAMPLING_WORK = 1e8
# It may also cost this many times the search so far.
_SAMPLING_OVER_SEARCH = 2
# The nearest failure is worth this many multiply-adds of its own, since users are told its distance.
_NEAREST_WORK = 2e9
# What a cover costs before its first node, and what Chernoff's bound costs for each element of each half-space.
_SETUP_WORK, _CHERNOFF_WORK = 1e7, 4e3
# After this much work a search is judged, hopefully: as if the probability were this many times the nearest failure's
# own, and the cover's mass fell as this power of the work. Powers of 1 to 2 are usual.
_FAIR_TRIAL_WORK, _LUCK, _SHRINKING = 5e9, 100, 3
# A tree is not begun unless the work buys this many first covers.
_FEWEST_COVERS = 8
# No larger ball is tried once one has lowered the log mass by less than this.
_LEAST_GAIN = 0.02
# With more switching neurons than this, a tree is seldom as quick as envelopes.
_MOST_SWITCHING = 24
# Plain draws are better than a cover of more mass than this.
_MOST_MASS = 4
# The logarithms of the factors by which a guide's mass is widened.
_WIDENINGS = np.array([0.0, 0.7, 1.5, 2.5])
# A pilot takes at most this share of the trials that could be afforded, and all pilots this share of the budget.
_PILOT_SHARE = 0.25
# An atom of the law may lie on a half-space's edge, where the model's rounding decides. So it is this much nearer.
_FLOAT32_ROOM = 1e-5
_LOG_UNDERFLOW = math.log(UNDERFLOW)


@dataclass(frozen=True)
class CoverPlan:
    """The cover to sample, None for the whole space, and the trials that it is expected to need (0 for a bound)."""

    allotment: Allotment | None = None
    forecast: Forecast = Forecast(0.0, 0.0, 1.0)  # noqa: RUF009  (it is frozen)
    trials: float = math.inf
    nearest: Point | None = None

    @property
    def log_mass(self) -> float:
        return math.inf if self.allotment is None else self.allotment.log_mass


@dataclass(frozen=True)
class Planner:
    """Searches for at most `most_work` multiply-adds.

    Attributes:
        optional: give up as soon as that much work has no hope of being enough, and take a bound under `NEGLIGIBLE`
            as answer enough unless an estimate comes cheaply.
    """

    problem: ReluProblem
    run: Run
    most_work: float
    optional: bool = False

    def plan(self) -> CoverPlan:
        problem = self.problem
        if problem.search.wrong:
            return CoverPlan()
        with self.run.at_most(_PILOT_SHARE * self.run.remaining, self.run.seconds_left / 2):
            if len(problem.conditions.weights) != 2:
                return self._by_tree(self.most_work)
            # With few switching neurons the tree is as quick, and it also proves the nearest failure.
            first = self._by_tree(_NEAREST_WORK) if problem.search.switching <= _MOST_SWITCHING else CoverPlan()
            if first.trials * work(problem) <= _NEAREST_WORK:
                return first
            if (best := _better(first, self._by_envelopes())).trials * work(problem) <= self.most_work:
                return best
            return _better(best, self._by_tree(self.most_work))

    @property
    def _log_negligible(self) -> float:
        return math.log(NEGLIGIBLE) if self.optional else _LOG_UNDERFLOW

    def _by_envelopes(self) -> CoverPlan:
        problem, run = self.problem, self.run
        found = envelopes(problem, self.most_work, _LOG_UNDERFLOW, lambda: run.out_of_time)
        if found is None:
            return CoverPlan()
        allotment = Allotment.guided(Envelopes(found, problem.law, run.stream), problem, run)
        return self._settled(self._piloted(allotment, _FAIR_TRIAL_WORK), _FAIR_TRIAL_WORK)

    def _by_tree(self, most_work: float) -> CoverPlan:
        """Double the tree's nodes until its cover will do. Move to a larger ball when the escapes weigh most."""
        problem, run, search = self.problem, self.run, self.problem.search
        if not search.affords(_FEWEST_COVERS, self.most_work):
            return CoverPlan()
        ball, copy, other_work, nearest, best = 0, 0, _SETUP_WORK, None, CoverPlan()
        is_gaussian, log_finished = problem.law is STANDARD_NORMAL, math.inf
        while True:
            cover, copy = search.cover(ball, copy, lambda: run.seconds_left), copy + 1
            spaces = len(cover.leaves.distances) + len(cover.escapes.distances)
            other_work += 0 if is_gaussian else _CHERNOFF_WORK * spaces * problem.dim
            spent, nearest = other_work + cover.work, nearest or cover.nearest
            run.report("proving", int(100 * min(spent / most_work, 1)), 100)
            last = run.out_of_time or spent + cover.work > most_work
            # Users are told the nearest failure's distance, so a little work goes to it before any cover is tried.
            awaits_nearest = is_gaussian and not nearest
            is_early = awaits_nearest and spent < _NEAREST_WORK and not (last or cover.finished)
            if is_early and run.settings.limit is None:
                continue
            allotment, log_escaping = self.allotted(cover)
            if self._is_hopeless(min(allotment.log_mass, best.log_mass), spent, nearest):
                return CoverPlan(nearest=nearest)
            if cover.finished:  # stop if this ball is hardly better than the one before
                last, log_finished = last or allotment.log_mass > log_finished - _LEAST_GAIN, allotment.log_mass
            affordable = max(_SAMPLING_WORK, _SAMPLING_OVER_SEARCH * spent)
            is_promising = not is_early and allotment.log_mass < self._log_usable(affordable, nearest)
            is_piloted = last or cover.finished or is_promising or self._clears(allotment)
            best = _better(best, self._piloted(allotment, affordable) if is_piloted else CoverPlan(allotment))
            if last or spent > _FAIR_TRIAL_WORK or (cover.finished and best.log_mass < _LOG_UNDERFLOW):
                best = self._settled(best, affordable)
            if last or best.trials * work(problem) <= affordable:
                return replace(best, nearest=nearest)
            if cover.finished or (not awaits_nearest and log_escaping > allotment.log_mass - math.log(2)):
                ball, copy, other_work = ball + 1, 0, spent

    def allotted(self, cover: Cover) -> tuple[Allotment, float]:
        """The cover with the gradient search's half-spaces, and the log mass of its escapes."""
        parts = self._guides, cover.escapes, cover.leaves
        strata, kept = self._strata(HalfSpaces.join(*parts))
        kinds = np.repeat(np.arange(3), [len(part.distances) for part in parts])[kept]
        return Allotment.guided(strata, self.problem, self.run, kinds == 0), log_sum(strata.log_masses[kinds == 1])

    @cached_property
    def _guides(self) -> HalfSpaces:
        """The half-spaces of the gradient search's points. Sharp ones come again nearer, where failures bulge out."""
        points, sigma = self.problem.search.local[0], self.problem.sigma
        distances = np.linalg.norm(points, axis=1)
        widenings = _WIDENINGS if self.problem.law is STANDARD_NORMAL else _WIDENINGS[:1]
        nearer = np.sqrt(np.maximum(distances**2 - 2 * sigma**2 * widenings[:, None], 0))
        return HalfSpaces(np.tile(points / distances[:, None], (len(widenings), 1)), nearer.ravel())

    def _strata(self, spaces: HalfSpaces) -> tuple[Strata, np.ndarray]:
        """Those of the half-spaces that the law can reach, and which they are."""
        problem, distances = self.problem, spaces.distances / self.problem.sigma
        if problem.law is STANDARD_NORMAL:
            return Conditionals(HalfSpaces(spaces.normals, distances), self.run.stream), np.ones(len(distances), bool)
        normals, distances = problem.on_draws(spaces.normals), np.clip(distances * (1 - _FLOAT32_ROOM), 0, 1e6)
        functions, reached = exponentials(problem.law, normals, distances + normals @ problem.moments[0], distances)
        return Tilts(functions, problem.law, self.run.stream), reached

    def _piloted(self, allotment: Allotment, affordable: float) -> CoverPlan:
        if not len(allotment):
            return CoverPlan(allotment, trials=0)
        run, clears = self.run, self._clears(allotment)
        most = _PILOT_SHARE * (_SAMPLING_WORK if clears else affordable) / work(self.problem)
        with run.at_most(run.remaining / 2):
            if allotment.log_mass > math.log(_MOST_MASS):
                hits, draws, _ = plain_pilot(self.problem, run, math.ceil(most), PILOT_HITS)
                return CoverPlan(trials=hits_needed(run.rtol, run.confidence) * draws / hits if hits else math.inf)
            allotment, forecast = allotment.piloted(most)
        return CoverPlan(allotment, forecast, 0 if clears else forecast.values_needed(run.rtol, run.confidence))

    def _settled(self, plan: CoverPlan, affordable: float) -> CoverPlan:
        """The plan, or just its bound if that is negligible and an estimate would cost more than this."""
        is_dear = plan.trials * work(self.problem) > affordable
        return replace(plan, trials=0) if is_dear and plan.log_mass < self._log_negligible else plan

    def _clears(self, allotment: Allotment) -> bool:
        limit = self.run.settings.limit
        return not len(allotment) or (limit is not None and allotment.log_mass < math.log(limit))

    def _is_hopeless(self, log_mass: float, spent: float, nearest: Point | None) -> bool:
        if not self.optional or spent < _FAIR_TRIAL_WORK:
            return False
        log_limit = math.log(self.run.settings.limit or UNDERFLOW)
        log_enough = max(self._log_usable(self.most_work, nearest), self._log_negligible, log_limit)
        return log_mass - _SHRINKING * math.log(self.most_work / spent) > log_enough

    def _log_usable(self, sampling_work: float, nearest: Point | None) -> float:
        """The greatest mass of a cover that, with luck, this much work could sample."""
        problem, run = self.problem, self.run
        distance = nearest.distance if nearest else problem.search.first_radius
        # A run takes at least this many trials for each time that the cover's mass holds the probability.
        trials = -math.log((1 - run.confidence) / 2) / (2 * run.rtol)
        return float(log_ndtr(-distance / problem.sigma)) + math.log(_LUCK * sampling_work / work(problem) / trials)


def _better(first: CoverPlan, second: CoverPlan) -> CoverPlan:
    """The one that needs fewer trials, or else has less mass, with any nearest failure that either proved."""
    best = min(first, second, key=lambda plan: (plan.trials, plan.log_mass))
    return replace(best, nearest=first.nearest or second.nearest)
