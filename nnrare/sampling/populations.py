"""Intervals for particle methods.

Particles depend on each other, but the lines that descend from different first draws hardly do. So the estimate is a
mean over first draws, each worth the weight of its failing descendants, and its error is that mean's (Chan and Lai, "A
general theory of particle filters in hidden Markov models and some applications"). Resampling a fixed number ties the
lines together a little, in the direction that makes this error too large.
"""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nnrare.core.problem import Problem
from nnrare.core.result import Estimate, scientific
from nnrare.core.run import Run
from nnrare.estimators.base import Family
from nnrare.estimators.big_jump import Jumps
from nnrare.sampling.failures import Portrait
from nnrare.sampling.importance import with_missed_share
from nnrare.sampling.intervals.averaging import diagnose, is_within
from nnrare.sampling.levels import Scouting, scout
from nnrare.sampling.particles import MOST_ELEMENTS, Particles, resample
from nnrare.search.averaged import Targets, find_targets
from nnrare.stats.normal import two_sided
from nnrare.stats.quantiles import student_two_sided
from nnrare.stats.weights import Weights, log_sum
from nnrare.support.arrays import Array
from nnrare.support.errors import NotApplicable

_HEADROOM = 1.1
# Lines are skewed, so the interval is not trusted when a few carry the mean.
_FEWEST_EFFECTIVE = 10
_LARGEST_SHARE = 0.25
# Student's quantile gets this many degrees of freedom for each effective line, which allows for that skew.
_FREEDOM = 0.6
# A population is large enough for about this many effective lines, or else it ends as one line and says little.
_FEWEST_LINES = 6
# A larger population than this is no more efficient, and leaves the cache.
_BEST_ELEMENTS = 2**23
_BEST_LINES = 40
# The failures that are kept from each population, and from all.
_FAILURES_EACH = 256
_MOST_KEPT = 2048


@dataclass(frozen=True)
class Outcome:
    """A population's last particles, with log weights [n] that add up to its estimate. Only failures have weight."""

    particles: Particles
    log_weights: Array


class Populations(ABC):
    """A growing set of independent runs that a scouting run has planned.

    Attributes:
        weights: a value for each line.
        failures: some of their final states, in the normal space.
    """

    name: str
    family: Family
    #: A population's size is a multiple of this.
    unit = 1
    #: A step holds about this many copies of the population.
    copies: float = 4

    def __init__(self, scouting: Scouting, run: Run) -> None:
        self.scouting, self.run = scouting, run
        self._forget()

    def _forget(self) -> None:
        self.weights, self._count = Weights(), 0
        self.failures: Tensor | None = None
        self._portrait = Portrait(self.scouting.landscape.problem, self.run)

    @classmethod
    def alone(cls, problem: Problem, run: Run) -> Estimate:
        """Scout, then make the run that the settings ask for."""
        scouting = prepare(problem, run)[0]
        return unreached(cls.name, scouting) if scouting.failures is None else cls(scouting, run).afresh()

    @property
    @abstractmethod
    def variance_guess(self) -> float:
        """A low guess at the relative variance of a population's estimate, times its size."""

    @property
    @abstractmethod
    def particle_cost(self) -> int:
        """A population's evaluations over its size."""

    @abstractmethod
    def _simulate(self, size: int) -> Outcome | None:
        """Run one population; None if time ran out."""

    @property
    def is_stuck(self) -> bool:
        """Whether the moves have failed in a way that more particles cannot mend."""
        return False

    @property
    def missed_share(self) -> float | None:
        """The share of independently found failures that the particles cannot have reached, where that is tested."""
        return None

    @property
    def _most(self) -> float:
        """The largest population that memory allows."""
        return max(MOST_ELEMENTS / (self.copies * self.scouting.landscape.problem.dim), 2)

    def add(self, count: int) -> None:
        """Run `count` more particles, or as many as the budget allows."""
        run, dim, total = self.run, self.scouting.landscape.problem.dim, self.weights.count + count
        most = min(max(_BEST_ELEMENTS / dim, _BEST_LINES * self._variance), self._most)
        while (lacking := min(total - self.weights.count, self._affordable)) > 0:
            size = lacking / math.ceil(lacking / most)
            if run.seconds_left < math.inf:  # a population that the clock cuts short is lost whole
                size = min(size, max(self._affordable / 3, _FEWEST_LINES * self._variance))
            size = self.unit * math.ceil(size / self.unit)
            run.report(self.name, self.weights.count, total)
            if (outcome := self._simulate(size)) is None:
                return
            self.record(size, outcome)

    def record(self, size: int, outcome: Outcome) -> None:
        run, particles, log_total = self.run, outcome.particles, log_sum(outcome.log_weights)
        self._count += 1
        if log_total == -math.inf:
            return self.weights.add(np.empty(0), size)
        shares = np.bincount(particles.lines, np.exp(outcome.log_weights - log_total))
        self.weights.add(np.log(size * shares[shares > 0]) + log_total, size)
        z = particles[resample(outcome.log_weights, min(_FAILURES_EACH, size), run)].z
        margins = run.margins(self.scouting.landscape.problem, z)
        self._portrait.add(z, margins, np.full(len(z), log_total + math.log(size / len(z))))
        self.failures = (z if self.failures is None else torch.cat([self.failures, z]))[:_MOST_KEPT]

    @property
    def _affordable(self) -> int:
        """Particles, in whole units."""
        each = self.particle_cost
        size = max(self.run.remaining - _FAILURES_EACH, self.run.remaining * each // (each + 1)) // each
        return size - size % self.unit

    @property
    def _variance(self) -> float:
        return self.weights.relative_variance if self.weights.hits > 1 else max(self.variance_guess, self.weights.count)

    def price(self, error: float) -> float:
        """The further evaluations that it would take to reach this relative standard error."""
        return math.inf if self.is_stuck else self._lacking(error) * self.particle_cost

    def _lacking(self, error: float) -> float:
        """How many more particles it takes to meet the error, with no few lines carrying the mean."""
        count, variance = self.weights.count, self._variance
        if self.weights.hits and is_within(self._reach, self.missed_share, error, self.run) and not self._faults():
            return 0
        widening = self._quantile(error**-2) / two_sided(self.run.confidence)
        needed = max(variance * (widening / error) ** 2, 3 / error)
        return max(_HEADROOM * needed - count, count / 5, _FEWEST_LINES * variance, self.unit)

    def reach(self, error: float) -> None:
        while not self.is_stuck and (lacking := self._lacking(error)):
            before = self.weights.count
            # A sliver of a budget buys a population that ends as one line, and that only adds variance.
            if before and self._affordable < min(lacking, _FEWEST_LINES * self._variance) / 2:
                return
            # A variance that one large line has inflated often falls again, so a run grows by steps.
            self.add(math.ceil(min(lacking, 2 * before if before else lacking, 2**62)))
            if self.weights.count == before:
                return

    def afresh(self) -> Estimate:
        """A new run, as the settings ask."""
        self._forget()
        if samples := self.run.settings.samples:
            self.add(samples)
        else:
            self.reach(self.run.target_error)
        return self.estimate()

    def estimate(self) -> Estimate:
        weights = self.weights
        if not weights.hits:
            return unreached(self.name, self.scouting)
        estimate = Estimate(
            method=self.name,
            log_probability=weights.log_mean,
            log_interval=(weights.log_mean - self._reach, weights.log_mean + self._reach),
            status="estimated",
            samples=weights.count,
            hits=weights.hits,
            diagnostics=diagnose(weights),
            details={"replicates": self._count, "levels": len(self.scouting.rungs)},
        )
        if (missed := self.missed_share) is not None:
            estimate = with_missed_share(estimate, missed, weights.relative_error, self.run)
        return self._portrait.paint(estimate).doubted(*self._faults())

    @property
    def _reach(self) -> float:
        """The interval's half-width on the log scale."""
        weights = self.weights
        return max(self._quantile(weights.effective_size) * min(weights.relative_error, 1), 3 / weights.count)

    def _quantile(self, lines: float) -> float:
        return student_two_sided(max(_FREEDOM * lines, 1), self.run.confidence)

    def _faults(self) -> list[str]:
        if self.is_stuck:
            return ["the particles barely move, so the estimate may be far too low; try subset or auto"]
        if self.weights.effective_size >= _FEWEST_EFFECTIVE and (self.weights.largest_share or 1) <= _LARGEST_SHARE:
            return []
        return [
            f"only about {self.weights.effective_size:.0f} lines of particles carry the estimate, "
            "so it may be far too low; try more samples"
        ]


def prepare(problem: Problem, run: Run) -> tuple[Scouting, Targets | None]:
    """What a particle method needs when it runs alone: a scouting run, after a search for gradients or jumps."""
    targets, log_chances = None, None
    with run.share(0.4):
        with run.share(0.3), suppress(NotApplicable):
            if problem.law.heavy_tailed:
                log_chances = Jumps(problem, run).log_chances
            elif problem.differentiable:
                targets = find_targets(problem, run)
        return scout(problem, run, targets, log_chances=log_chances), targets


def unreached(method: str, scouting: Scouting) -> Estimate:
    """What is known when no particle got to the event: the bound from the highest level."""
    why = "the margin is flat there" if scouting.stalled else "the budget ended there"
    estimate = Estimate(
        method=method, log_probability=-math.inf, log_interval=(-math.inf, scouting.log_bound), status="estimated"
    )
    if scouting.failures is not None:
        return replace(estimate, log_interval=(-math.inf, 0.0)).doubted(
            "no particle reached the event, though a scouting run did; allow more samples, evaluations or time"
        )
    return estimate.doubted(
        f"the run did not reach the event: it got to a level of probability {scientific(scouting.log_probability)}, "
        f"and {why}; the upper bound is rough"
    )
