"""The general route of `auto`: pilot, run the two cheapest sound methods of different families, and compare them."""

import math
from dataclasses import replace

from torch import Tensor

from nnrare.arrays import to_tensor
from nnrare.estimators.averaging import faults
from nnrare.estimators.contenders import Contender, WeightedRuns
from nnrare.estimators.replicates import Replicates
from nnrare.estimators.scouting import Scouting, scout
from nnrare.estimators.smc import TemperedRuns
from nnrare.estimators.subset import SubsetRuns
from nnrare.estimators.survey import Survey
from nnrare.estimators.verdict import confirms, is_sound, is_topped, unconfirmed
from nnrare.problems.base import Problem
from nnrare.result import Estimate
from nnrare.run import Run, work

# With these standard errors on the main run and the second, any two that do not differ significantly also have
# their ratio's interval within a factor of 2.
_LOOSEST_ERROR = 0.1
_CONFIRMING_ERROR = 0.14
# Where this many multiply-adds, about a second, allow it, the second run is made nearly as precise as the main one.
_SPARE_WORK = 3e10
_CONFIRMING_OVER_MAIN = 2.0
# A proposal that needs no more than this many multiply-adds is not worth trying to better.
_CHEAP_WORK = 2e9
_PILOT_SAMPLES = 16_000
# Subset simulation shares least with the gradient search, so tempering must be this much cheaper to go first.
_TEMPERING_ADVANTAGE = 1.5
# Each attempt scouts with this much effort.
_EFFORTS = (1, 2, 4)


class CrossCheck:
    """Attributes: `scouting`, the latest scouting run, and `survey`, what the searches have found."""

    def __init__(self, problem: Problem, run: Run, survey: Survey, log_floor: float) -> None:
        self._problem, self._run, self.survey, self._log_floor = problem, run, survey, log_floor
        self._error = min(run.target_error, _LOOSEST_ERROR) if not run.settings.samples else _LOOSEST_ERROR
        self._finished: list[Estimate] = []
        self._others: list[Estimate] = []
        self._failures: list[Tensor] = []
        self.scouting = self._scout(1, guided=False)

    def settle(self, given: Contender | None = None) -> Estimate | None:
        """A checked estimate, or failing that an honest one; None if no method reached the event.

        Args:
            given: a finished run that only needs confirming.
        """
        for effort in _EFFORTS:
            started = self._run.evaluations
            if effort > 1:
                self.survey.look_wide(effort)
                self.scouting = self._scout(effort, guided=effort == _EFFORTS[-1])
            if checked := self._attempt(effort, given):
                return checked
            if not self._finished or self._run.remaining < 1.5 * (self._run.evaluations - started):
                break
        return unconfirmed(self._finished, self._others) if self._finished else None

    def finds_more(self) -> bool:
        """Whether importance sampling shows failures to be likelier than the scouting run allows."""
        return _log_surely_above(self._best_proposal(1)) > self.scouting.log_probability

    def _attempt(self, effort: int, given: Contender | None) -> Estimate | None:
        weighted = None if given else self._best_proposal(effort)
        if self._is_blind(given.estimate().log_interval[0] if given else _log_surely_above(weighted)):
            self.scouting = self._scout(effort, guided=True)
            weighted = None if given else self._best_proposal(effort)

        # A particle method runs first: one is needed in any case, and its failures put the proposal to the test.
        climbers, running = self._climbers(effort), list[Contender]()
        while climbers and not running:
            running += self._start(climbers.pop(0))
        if weighted:
            weighted.witness(self._failures, self.scouting.log_probability if self._failures else -math.inf)
            cheapest = min((climber.first_price for climber in climbers), default=math.inf)
            if weighted.price(_CONFIRMING_ERROR) < min(2 * cheapest, self._run.remaining / 2):
                running += self._start(weighted)
        running += [given] if given else []
        while climbers and len(running) < 2:
            running += self._start(climbers.pop(0))
        if not running:
            self._finished = self._finished or [estimate for estimate in self._others if estimate.hits]
            return None

        main, *seconds = sorted(running, key=lambda contender: contender.price(self._error))
        with self._run.share(0.85):
            estimate = main.afresh() if self._run.settings.samples else self._reached(main, self._error)
        self._finished.append(estimate)
        if not is_sound(estimate) and seconds and not self._run.settings.samples:
            main, seconds = seconds[0], []
            with self._run.share(0.6):
                self._finished.append(estimate := self._reached(main, self._error))
        while is_sound(estimate) and (seconds or climbers):
            for second in seconds or self._start(climbers.pop(0)):
                if (opinion := self._second_opinion(second, estimate)) and not is_topped(estimate, self._seen):
                    return replace(estimate, status="checked", confirmation=opinion)
            seconds = []
        return None

    @property
    def _seen(self) -> list[Estimate]:
        return [*self._finished, *self._others]

    def _second_opinion(self, second: Contender, estimate: Estimate) -> Estimate | None:
        """The second run's estimate if it confirms. One in twenty differs by chance, so it gets a longer try too."""
        error = min(_CONFIRMING_OVER_MAIN * self._error, _CONFIRMING_ERROR)
        while error < _CONFIRMING_ERROR and second.price(error) * work(self._problem) > _SPARE_WORK:
            error = min(1.2 * error, _CONFIRMING_ERROR)
        for wanted in (error, error / 1.6):
            with self._run.share(0.7):
                opinion = self._reached(second, wanted)
            if confirms(opinion, estimate):
                return opinion
            if is_topped(estimate, [opinion]) or is_topped(opinion, [estimate]):
                break
        self._others.append(opinion)
        return None

    def _reached(self, contender: Contender, error: float) -> Estimate:
        contender.reach(error)
        return replace(contender.estimate(), confidence=self._run.confidence)

    def _start(self, contender: Contender) -> list[Contender]:
        """Take a run as far as a second opinion needs, and keep it if its diagnostics pass."""
        with self._run.share(0.5):
            estimate = self._reached(contender, _CONFIRMING_ERROR)
        if isinstance(contender, Replicates) and contender.failures is not None:
            self._failures.append(contender.failures)
        if is_sound(estimate):
            return [contender]
        self._others.append(estimate)
        return []

    def _scout(self, effort: int, *, guided: bool) -> Scouting:
        run, survey = self._run, self.survey
        guides = to_tensor(survey.guides, run.device) if guided and len(survey.guides) else None
        with run.share(0.4):
            scouting = scout(
                self._problem, run, survey.targets, log_floor=self._log_floor, effort=effort, guides=guides
            )
        if scouting.failures is not None:
            self._failures.append(scouting.failures)
        return scouting

    def _is_blind(self, log_least: float) -> bool:
        """Whether the scouting run missed failures that a sampler has shown to exist, or met them only by luck."""
        scouting = self.scouting
        if scouting.landscape.guides is not None or not len(self.survey.guides) or log_least == -math.inf:
            return False
        slack = 2 * math.sqrt(scouting.relative_variance / scouting.size)
        return scouting.stalled or scouting.leapt or log_least > scouting.log_probability + slack

    def _best_proposal(self, effort: int) -> WeightedRuns | None:
        failures, run = self.scouting.failures, self._run
        log_probability = -math.inf if failures is None else self.scouting.log_probability
        piloted: list[WeightedRuns] = []
        for build in (lambda: self.survey.searched(failures, log_probability), lambda: self.survey.fitted(failures)):
            if run.exhausted or (piloted and piloted[0].price(self._error) * work(self._problem) < _CHEAP_WORK):
                break
            if named := build():
                with run.share(0.1):
                    piloted.append(WeightedRuns(*named, run, effort * _PILOT_SAMPLES))
                piloted[-1].witness(self._failures, log_probability)
        # A proposal can be cheap just because it sees less.
        log_least = max(map(_log_surely_above, piloted), default=-math.inf)
        fair = [one for one in piloted if one.pilot.log_mean + 2 * one.pilot.relative_error >= log_least]
        return min(fair, key=lambda one: one.price(self._error), default=None)

    def _climbers(self, effort: int) -> list[Replicates]:
        """The particle methods that apply, in the order to try them."""
        scouting, run = self.scouting, self._run
        if scouting.failures is None:
            return []
        subset = SubsetRuns.sized(scouting, run, _CONFIRMING_ERROR / effort**0.5)
        if not self._problem.differentiable or self._problem.law.heavy_tailed or scouting.landscape.guides is not None:
            return [subset]
        tempered = TemperedRuns.sized(scouting, run, _CONFIRMING_ERROR / effort**0.5)
        first = _TEMPERING_ADVANTAGE * tempered.first_price < subset.first_price
        return [tempered, subset] if first else [subset, tempered]


def _log_surely_above(weighted: WeightedRuns | None) -> float:
    """A log probability that the pilot shows to be exceeded."""
    if weighted is None or not weighted.pilot.hits:
        return -math.inf
    return weighted.pilot.log_mean - 2 * weighted.pilot.relative_error - (2 if faults(weighted.pilot) else 0)
