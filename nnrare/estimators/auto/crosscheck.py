"""The general route of `auto`: pilot, run the two cheapest sound methods of different families, and compare them."""

import math
from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from nnrare.core import Estimate, Problem, Run, work
from nnrare.estimators.annealing import Annealing, AnnealingSampler
from nnrare.estimators.auto.candidates import Candidate, ImportanceRuns, ParticleRuns
from nnrare.estimators.auto.exploration import Exploration
from nnrare.estimators.auto.pilots import best_proposal, log_surely_above
from nnrare.estimators.auto.race import SWITCHING_FACTOR, PriceFactors, Race, other_families
from nnrare.estimators.auto.verdict import confirms, is_exceeded, is_sound, unconfirmed
from nnrare.estimators.base import Family
from nnrare.estimators.cooling import Cooling, CoolingSampler
from nnrare.estimators.smc import SequentialMonteCarlo, SmcSampler
from nnrare.estimators.subset import Subset, SubsetSampler
from nnrare.sampling.chains import LOW_DIMENSION
from nnrare.sampling.levels import LevelPilot, pilot_levels
from nnrare.support.arrays import to_tensor

# The main run's standard error is at most this, and the second's at first this. Most pairs then already have their
# ratio's interval within a factor of 2, and the second run of any other is lengthened to these shares of its error.
_LOOSEST_ERROR = 0.1
_FIRST_ERROR = 0.23
_LONGER_TRIES = (1.0, 0.82, 0.67, 0.55, 0.42)
# Where this many multiply-adds, about a second, allow it, a more precise main run gets a more precise second.
_SPARE_WORK = 3e10
_SECOND_OVER_MAIN = 4.5
# The same allowance takes it to this error, or 70 independent lineages, where its failures test a fitted proposal.
_HELD_OUT_ERROR = 0.12
# A short run of skewed weights tends to come out low, with too narrow an interval. So importance sampling that gives
# the estimate gets at least this share of the evaluations so far, even if its error is met sooner.
_LEAST_WEIGHTED = 0.1
# If a particle method overruns its price, the others' prices rise by the same factor, up to this.
_GREATEST_OVERRUN = 10
# A penalty on the price of SMC and cooling, so that annealing, which is of their family, can be the second method.
_TEMPERING_PENALTY = 4
# A pilot run has missed a region when it is this many of its rough standard errors too low.
_MISSED_ERRORS = 4.5
# Each attempt's pilot run has this much effort. It is made if the budget holds this many times the last one's cost.
_EFFORTS = (1, 2, 4)
_RETRY = 1.5


class CrossCheck:
    """Attempts at a pair of estimates that agree, each with a larger pilot run than the last.

    Attributes:
        pilot: the latest pilot run.
    """

    def __init__(self, problem: Problem, run: Run, exploration: Exploration, log_floor: float) -> None:
        self._problem, self._run, self._exploration, self._log_floor = problem, run, exploration, log_floor
        self._error = _LOOSEST_ERROR if run.settings.samples else min(run.target_error, _LOOSEST_ERROR)
        self._race = Race(run)
        self._mains: list[Estimate] = []
        self._pilot_failures: list[Tensor] = []
        self.pilot = self._new_pilot(1)

    def settle(self, given: Candidate | None = None) -> Estimate | None:
        """A checked estimate, or failing that an honest one; None if no method reached the event.

        Args:
            given: a finished run that only needs confirming.
        """
        for effort in _EFFORTS:
            started = self._run.evaluations
            if effort > 1:
                self._exploration.look_again(effort, self._failures)
                self.pilot = self._new_pilot(effort)
            if checked := self._attempt(effort, given):
                return checked
            seen = [estimate for estimate in self._race.latest.values() if estimate.hits]
            if not seen or self._run.remaining < _RETRY * (self._run.evaluations - started):
                break
        return unconfirmed([main for main in self._mains if main.hits] or seen, seen) if seen else None

    def finds_more(self) -> bool:
        """Whether importance sampling shows failures to be likelier than the pilot run allows."""
        return log_surely_above(self._best_proposal(1)) > self.pilot.log_probability

    def _attempt(self, effort: int, given: Candidate | None) -> Estimate | None:
        run = self._run
        weighted = None if given else self._best_proposal(effort)
        shown = [*self._race.latest.values(), *([given.estimate()] if given else [])]
        if self._pilot_missed(max([log_surely_above(weighted), *(estimate.log_interval[0] for estimate in shown)])):
            self.pilot = self._new_pilot(effort, self.pilot)
            weighted = None if given else self._best_proposal(effort)

        factors, first = self._candidates(weighted, given, effort)
        with run.share(0.6):
            second = self._race.winner(other_families(factors, first), _FIRST_ERROR)
        pair = [candidate for candidate in (second, first) if candidate]
        standing = {candidate: 1.0 for candidate in pair if not self._race.is_exceeded(self._race.latest[candidate])}
        if len(standing) < len(pair) and effort < _EFFORTS[-1] and run.remaining > _RETRY * run.evaluations:
            return None
        with run.share(0.85):
            # Importance sampling's interval is the better founded, so it gives the estimate wherever that costs little.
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
        return self._confirmed(estimate, other_families(factors, main))

    def _candidates(
        self, weighted: ImportanceRuns | None, given: Candidate | None, effort: int
    ) -> tuple[PriceFactors, Candidate | None]:
        """Every run on offer, and the particle method that went first, whose failures put the proposals to the test."""
        run, factors = self._run, self._particle_methods(self.pilot)
        cheap = given or (weighted and weighted.price(_FIRST_ERROR) < self._pilot_cost)
        rough = self._exploration.gradients_reach and not cheap
        # Annealing may then give the estimate, and another tempering method could not confirm it.
        penalised = [candidate for candidate in factors if rough and candidate.family is Family.TEMPERING]
        factors |= {candidate: factors[candidate] * _TEMPERING_PENALTY for candidate in penalised}
        with run.share(0.5):
            first = self._first_particle_run(factors, effort)
            if isinstance(first, ParticleRuns) and (rough or self._exploration.fitted_to_pilot):
                self._find_held_out(first)
        factors |= {candidate: factors[candidate] / _TEMPERING_PENALTY for candidate in penalised}
        fresh = self._failures_of(factors)
        if weighted:
            held_out = fresh if fresh and self._exploration.fitted_to_pilot else [*self._pilot_failures, *fresh]
            weighted.hold_out(held_out, self._race.latest[first].log_probability if first else -math.inf)
        factors |= {sampler: 0.5 for sampler in (weighted, given) if sampler}
        if fresh and rough:
            pilot = replace(self.pilot, design_points=self._exploration.design_points)
            with run.share(0.2):
                factors[ParticleRuns(Annealing(), AnnealingSampler(Annealing(), pilot, run, torch.cat(fresh)))] = 0.5
        return factors, first

    def _confirmed(self, estimate: Estimate, factors: PriceFactors) -> Estimate | None:
        """The estimate as checked, if one of these runs agrees and none that was made lies clearly higher."""
        while is_sound(estimate) and not self._race.is_exceeded(estimate):
            with self._run.share(0.7):
                other = self._race.winner(factors, _FIRST_ERROR)
            if other is None:
                break
            if self._agrees(other, estimate):
                return replace(estimate, status="checked", confirmation=self._race.latest[other])
            del factors[other]
        return None

    def _first_particle_run(self, factors: PriceFactors, effort: int) -> Candidate | None:
        """Race the particle methods. If the favourite overruns its price, guided runs join the race."""
        if factors and self._can_guide:
            favourite = min(factors, key=lambda candidate: factors[candidate] * candidate.price(_FIRST_ERROR))
            expected = 2 * (favourite.price(_FIRST_ERROR) + self._pilot_cost)
            with self._run.at_most(expected):
                self._race.reach(favourite, _FIRST_ERROR)
            if (overrun := min(favourite.price(_FIRST_ERROR) / expected, _GREATEST_OVERRUN)) > 1:
                # What made it costly is likely to make the others that follow the same margins costly too.
                factors |= {
                    candidate: factor * overrun for candidate, factor in factors.items() if candidate is not favourite
                }
                for candidate, factor in self._particle_methods(self._new_pilot(effort, self.pilot)).items():
                    # Cooling takes no notice of guides.
                    if not (isinstance(candidate, ParticleRuns) and isinstance(candidate.sampler, CoolingSampler)):
                        factors[candidate] = factor / SWITCHING_FACTOR**2
        return self._race.winner(factors, _FIRST_ERROR)

    def _find_held_out(self, particles: ParticleRuns) -> None:
        """A proposal that was built on the pilot run's failures may have missed as many regions again: find others."""
        if particles.failures is None:
            particles.add(self.pilot.size)
        spare = particles.price(_HELD_OUT_ERROR) * work(self._problem) < _SPARE_WORK
        self._race.reach(particles, _HELD_OUT_ERROR if spare else _FIRST_ERROR)

    def _agrees(self, other: Candidate, estimate: Estimate) -> bool:
        run, error = self._run, min(_SECOND_OVER_MAIN * self._error, _FIRST_ERROR)
        while error < _FIRST_ERROR and other.price(error) * work(self._problem) > _SPARE_WORK:
            error = min(1.2 * error, _FIRST_ERROR)
        for share in _LONGER_TRIES:
            with run.share(0.7), run.at_most(SWITCHING_FACTOR * max(other.price(share * error), 1)):
                opinion = self._race.reach(other, share * error)
            if is_exceeded(estimate, [opinion]) or is_exceeded(opinion, [estimate]):
                return False
            if confirms(opinion, estimate):
                return True
        return False

    @property
    def _failures(self) -> list[Tensor]:
        """Those of the pilot runs, and of the particle runs that can be trusted to be typical."""
        return [*self._pilot_failures, *self._failures_of(self._race.latest)]

    def _failures_of(self, candidates: Iterable[Candidate]) -> list[Tensor]:
        sound = [one for one in candidates if isinstance(one, ParticleRuns) and self._race.is_sound(one)]
        return [one.failures for one in sound if one.failures is not None]

    @property
    def _pilot_cost(self) -> int:
        return self.pilot.size * len(self.pilot.levels)

    def _new_pilot(self, effort: int, unguided: LevelPilot | None = None) -> LevelPilot:
        """A pilot run on the margins alone, or one with guides after such a run."""
        run, exploration = self._run, self._exploration
        guides = to_tensor(exploration.guides, run.device) if unguided else None
        with run.share(0.4):
            pilot = pilot_levels(
                self._problem,
                run,
                exploration.design_points,
                log_floor=self._log_floor,
                effort=effort,
                guides=guides,
                unguided=unguided,
                log_chances=exploration.jumps.log_chances if exploration.jumps else None,
            )
        if pilot.failures is not None:
            self._pilot_failures = [pilot.failures]
        return pilot

    @property
    def _can_guide(self) -> bool:
        return self.pilot.importance.guides is None and len(self._exploration.guides) > 0

    def _pilot_missed(self, log_least: float) -> bool:
        """Whether the pilot run missed failures that a sampler has shown to exist, or met them only by luck."""
        pilot = self.pilot
        if not self._can_guide or log_least == -math.inf:
            return False
        slack = _MISSED_ERRORS * math.sqrt(pilot.relative_variance() / pilot.size)
        return pilot.stalled or pilot.crossed_plateau or log_least > pilot.log_probability + slack

    def _best_proposal(self, effort: int) -> ImportanceRuns | None:
        return best_proposal(
            self._exploration, self.pilot, self._pilot_failures, self._run, error=self._error, effort=effort
        )

    def _particle_methods(self, pilot: LevelPilot) -> PriceFactors:
        """The particle methods that start from plain noise and apply here."""
        if pilot.failures is None:
            return {}
        problem, run, gradients_reach = self._problem, self._run, self._exploration.gradients_reach
        # Subset simulation shares least with the gradient search, so tempering must be cheaper to go first.
        factors: PriceFactors = {(subset := ParticleRuns(Subset(), SubsetSampler(Subset(), pilot, run))): 1.0}
        if gradients_reach:
            factors[ParticleRuns(SequentialMonteCarlo(), SmcSampler(SequentialMonteCarlo(), pilot, run))] = 1.2
        if not problem.law.heavy_tailed or problem.dim <= LOW_DIMENSION:
            # Without gradients, the proposal was fitted to subset simulation's failures, and shares its blind spots.
            factors[ParticleRuns(Cooling(), CoolingSampler(Cooling(), pilot, run))] = 3.0 if gradients_reach else 0.1
        if gradients_reach or self._exploration.jumps:
            subset.count_pilot()
            if subset.weights.hits:
                self._race.note(subset)
        return factors
