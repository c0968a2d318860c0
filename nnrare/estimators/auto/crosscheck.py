"""The general route of `auto`: pilot, run the two cheapest sound methods of different families, and compare them."""

import math
from collections.abc import Iterable
from dataclasses import replace

from torch import Tensor

from nnrare.core.problem import Problem
from nnrare.core.result import Estimate
from nnrare.core.run import Run, work
from nnrare.estimators.annealing import AnnealedRuns
from nnrare.estimators.auto.candidates import Contender, WeightedRuns
from nnrare.estimators.auto.exploration import Survey
from nnrare.estimators.auto.pilots import best_proposal, log_surely_above
from nnrare.estimators.auto.race import LOYALTY, Field, Race, other_families
from nnrare.estimators.auto.verdict import confirms, is_sound, is_topped, unconfirmed
from nnrare.estimators.base import Family
from nnrare.estimators.cooling import CooledRuns
from nnrare.estimators.smc import TemperedRuns
from nnrare.estimators.subset import SubsetRuns
from nnrare.sampling.kernels import LOW_DIMENSION
from nnrare.sampling.levels import Scouting, scout
from nnrare.sampling.populations import Populations
from nnrare.support.arrays import to_tensor

# The main run's standard error is at most this, and the second's at first this. Most pairs then already have their
# ratio's interval within a factor of 2, and the second run of any other is lengthened to these shares of its error.
_LOOSEST_ERROR = 0.1
_FIRST_ERROR = 0.23
_LONGER_TRIES = (1.0, 0.82, 0.67, 0.55, 0.42)
# Where this many multiply-adds, about a second, allow it, a more precise main run gets a more precise second.
_SPARE_WORK = 3e10
_SECOND_OVER_MAIN = 4.5
# The same allowance takes it to this error, or 70 independent lines, where it has to test a fitted proposal.
_WITNESS_ERROR = 0.12
# A short run of skewed weights tends to come out low and sure of itself. Importance sampling that leads gets at least
# this share of the evaluations so far, even if its error is met sooner.
_LEAST_WEIGHTED = 0.1
# The most that one dear climber raises the prices of the others, and the handicap of one that would block annealing.
_GREATEST_SURPRISE = 10
_CROWDING = 4
# A scouting run is taken to be blind when it is this many of its rough errors too low.
_BLIND_ERRORS = 4.5
# Each attempt scouts with this much effort, and is made if the budget holds this many times the last one's cost.
_EFFORTS = (1, 2, 4)
_RETRY = 1.5


class CrossCheck:
    """Attempts at a pair of estimates that agree, each with more scouting than the last.

    Attributes:
        scouting: the latest scouting run.
    """

    def __init__(self, problem: Problem, run: Run, survey: Survey, log_floor: float) -> None:
        self._problem, self._run, self._survey, self._log_floor = problem, run, survey, log_floor
        self._error = _LOOSEST_ERROR if run.settings.samples else min(run.target_error, _LOOSEST_ERROR)
        self._race = Race(run)
        self._mains: list[Estimate] = []
        self._scouted: list[Tensor] = []
        self.scouting = self._scout(1)

    def settle(self, given: Contender | None = None) -> Estimate | None:
        """A checked estimate, or failing that an honest one; None if no method reached the event.

        Args:
            given: a finished run that only needs confirming.
        """
        for effort in _EFFORTS:
            started = self._run.evaluations
            if effort > 1:
                self._survey.look_again(effort, self._failures)
                self.scouting = self._scout(effort)
            if checked := self._attempt(effort, given):
                return checked
            seen = [estimate for estimate in self._race.latest.values() if estimate.hits]
            if not seen or self._run.remaining < _RETRY * (self._run.evaluations - started):
                break
        return unconfirmed([main for main in self._mains if main.hits] or seen, seen) if seen else None

    def finds_more(self) -> bool:
        """Whether importance sampling shows failures to be likelier than the scouting run allows."""
        return log_surely_above(self._best_proposal(1)) > self.scouting.log_probability

    def _attempt(self, effort: int, given: Contender | None) -> Estimate | None:
        run = self._run
        weighted = None if given else self._best_proposal(effort)
        shown = [*self._race.latest.values(), *([given.estimate()] if given else [])]
        if self._is_blind(max([log_surely_above(weighted), *(estimate.log_interval[0] for estimate in shown)])):
            self.scouting = self._scout(effort, self.scouting)
            weighted = None if given else self._best_proposal(effort)

        field, first = self._open_field(weighted, given, effort)
        with run.share(0.6):
            second = self._race.winner(other_families(field, first), _FIRST_ERROR)
        pair = [runner for runner in (second, first) if runner]
        standing = {runner: 1.0 for runner in pair if not self._race.is_topped(self._race.latest[runner])}
        if len(standing) < len(pair) and effort < _EFFORTS[-1] and run.remaining > _RETRY * run.evaluations:
            return None
        with run.share(0.85):
            # Importance sampling's interval is the better founded, so it leads wherever that costs little.
            if weighted and weighted in standing and weighted.price(self._error) < run.evaluations / 4:
                weighted.lengthen(int(_LEAST_WEIGHTED * run.evaluations))
                self._race.reach(weighted, self._error)
            main = self._race.winner(standing, self._error)
            if main is None:
                return None
            estimate = (
                replace(main.afresh(), confidence=run.confidence) if run.settings.samples else self._race.latest[main]
            )
        self._mains.append(estimate)
        return self._confirmed(estimate, other_families(field, main))

    def _open_field(
        self, weighted: WeightedRuns | None, given: Contender | None, effort: int
    ) -> tuple[Field, Contender | None]:
        """Every run on offer, and the particle method that went first, whose failures put the proposals to the test."""
        run, field = self._run, self._climbers(self.scouting)
        cheap = given or (weighted and weighted.price(_FIRST_ERROR) < self._scouting_cost)
        rough = self._survey.has_slope and not cheap
        # Annealing may then lead, and another tempering method could not confirm it.
        crowded = [runner for runner in field if rough and runner.family is Family.TEMPERING]
        field |= {runner: field[runner] * _CROWDING for runner in crowded}
        with run.share(0.5):
            first = self._first_climber(field, effort)
            if isinstance(first, Populations) and (rough or self._survey.taught):
                self._find_witnesses(first)
        field |= {runner: field[runner] / _CROWDING for runner in crowded}
        fresh = self._failures_of(field)
        if weighted:
            witnesses = fresh if fresh and self._survey.taught else [*self._scouted, *fresh]
            weighted.witness(witnesses, self._race.latest[first].log_probability if first else -math.inf)
        field |= {sampler: 0.5 for sampler in (weighted, given) if sampler}
        if fresh and rough:
            field[annealed := AnnealedRuns(self.scouting, run, self._survey.targets, fresh)] = 0.5
            with run.share(0.2):
                annealed.learn()
        return field, first

    def _confirmed(self, estimate: Estimate, field: Field) -> Estimate | None:
        """The estimate as checked, if one of these runs agrees and none that was made lies clearly higher."""
        while is_sound(estimate) and not self._race.is_topped(estimate):
            with self._run.share(0.7):
                other = self._race.winner(field, _FIRST_ERROR)
            if other is None:
                break
            if self._agrees(other, estimate):
                return replace(estimate, status="checked", confirmation=self._race.latest[other])
            del field[other]
        return None

    def _first_climber(self, field: Field, effort: int) -> Contender | None:
        """Race the particle methods. If the favourite proves dear, guided runs join the field."""
        if field and self._can_guide:
            favourite = min(field, key=lambda runner: field[runner] * runner.price(_FIRST_ERROR))
            expected = 2 * (favourite.price(_FIRST_ERROR) + self._scouting_cost)
            with self._run.at_most(expected):
                self._race.reach(favourite, _FIRST_ERROR)
            if (surprise := min(favourite.price(_FIRST_ERROR) / expected, _GREATEST_SURPRISE)) > 1:
                # What made it dear is likely to make the others that follow the same margins dear too.
                field |= {runner: factor * surprise for runner, factor in field.items() if runner is not favourite}
                for runner, factor in self._climbers(self._scout(effort, self.scouting)).items():
                    if not isinstance(runner, CooledRuns):  # which takes no notice of guides
                        field[runner] = factor / LOYALTY**2
        return self._race.winner(field, _FIRST_ERROR)

    def _find_witnesses(self, climber: Populations) -> None:
        """A proposal that was built on the scouted failures may have missed as many regions again: find others."""
        if climber.failures is None:
            climber.add(self.scouting.size)
        spare = climber.price(_WITNESS_ERROR) * work(self._problem) < _SPARE_WORK
        self._race.reach(climber, _WITNESS_ERROR if spare else _FIRST_ERROR)

    def _agrees(self, other: Contender, estimate: Estimate) -> bool:
        run, error = self._run, min(_SECOND_OVER_MAIN * self._error, _FIRST_ERROR)
        while error < _FIRST_ERROR and other.price(error) * work(self._problem) > _SPARE_WORK:
            error = min(1.2 * error, _FIRST_ERROR)
        for share in _LONGER_TRIES:
            with run.share(0.7), run.at_most(LOYALTY * max(other.price(share * error), 1)):
                opinion = self._race.reach(other, share * error)
            if is_topped(estimate, [opinion]) or is_topped(opinion, [estimate]):
                return False
            if confirms(opinion, estimate):
                return True
        return False

    @property
    def _failures(self) -> list[Tensor]:
        """Those of the scouting runs, and of the particle runs that can be trusted to be typical."""
        return [*self._scouted, *self._failures_of(self._race.latest)]

    def _failures_of(self, runners: Iterable[Contender]) -> list[Tensor]:
        climbers = [runner for runner in runners if isinstance(runner, Populations) and self._race.is_sound(runner)]
        return [climber.failures for climber in climbers if climber.failures is not None]

    @property
    def _scouting_cost(self) -> int:
        return self.scouting.size * len(self.scouting.rungs)

    def _scout(self, effort: int, unguided: Scouting | None = None) -> Scouting:
        """A climb by the margins alone, or one with guides after such a climb."""
        run, survey = self._run, self._survey
        guides = to_tensor(survey.guides, run.device) if unguided else None
        with run.share(0.4):
            scouting = scout(
                self._problem,
                run,
                survey.targets,
                log_floor=self._log_floor,
                effort=effort,
                guides=guides,
                unguided=unguided,
                log_chances=survey.jumps.log_chances if survey.jumps else None,
            )
        if scouting.failures is not None:
            self._scouted = [scouting.failures]
        return scouting

    @property
    def _can_guide(self) -> bool:
        return self.scouting.landscape.guides is None and len(self._survey.guides) > 0

    def _is_blind(self, log_least: float) -> bool:
        """Whether the scouting run missed failures that a sampler has shown to exist, or met them only by luck."""
        scouting = self.scouting
        if not self._can_guide or log_least == -math.inf:
            return False
        slack = _BLIND_ERRORS * math.sqrt(scouting.relative_variance() / scouting.size)
        return scouting.stalled or scouting.leapt or log_least > scouting.log_probability + slack

    def _best_proposal(self, effort: int) -> WeightedRuns | None:
        return best_proposal(self._survey, self.scouting, self._scouted, self._run, error=self._error, effort=effort)

    def _climbers(self, scouting: Scouting) -> Field:
        """The particle methods that start from plain noise and apply here."""
        if scouting.failures is None:
            return {}
        problem, run, has_slope = self._problem, self._run, self._survey.has_slope
        # Subset simulation shares least with the gradient search, so tempering must be cheaper to go first.
        field: Field = {(subset := SubsetRuns(scouting, run)): 1.0}
        if has_slope:
            field[TemperedRuns(scouting, run)] = 1.2
        if not problem.law.heavy_tailed or problem.dim <= LOW_DIMENSION:
            # Without a slope, the proposal was fitted to subset simulation's failures, and shares its blind spots.
            field[CooledRuns(scouting, run)] = 3.0 if has_slope else 0.1
        if has_slope or self._survey.jumps:
            subset.count_scouting()
            if subset.weights.hits:
                self._race.note(subset)
        return field
