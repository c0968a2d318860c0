"""Intervals for particle methods. Particles depend on each other, so the error comes from independent replicates."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from nnrare.arrays import Array
from nnrare.estimators.averaging import diagnose
from nnrare.estimators.base import Family
from nnrare.estimators.particles import MOST_ELEMENTS
from nnrare.estimators.portrait import Portrait
from nnrare.estimators.scouting import Scouting, scout
from nnrare.points.averaged import find_targets
from nnrare.problems.base import Problem
from nnrare.result import Estimate, scientific
from nnrare.run import Run
from nnrare.stats.weights import Weights

#: The replicates that a run starts with, and so the fewest that its interval normally rests on.
FIRST_REPLICATES = 16
#: How many failures each replicate hands back.
FAILURES_EACH = 32

_HEADROOM = 1.15
# Replicates are skewed, so the interval is not trusted when a few carry the mean.
_FEWEST_EFFECTIVE = 6
_LARGEST_SHARE = 0.35
# Student's interval falls short for skewed values and for a run that stops once it is narrow, both by a part that
# shrinks with the count. This restores the coverage in simulation.
_SKEW_ALLOWANCE = 2.0
_MOST_KEPT = 2048
# A step holds about this many copies of its particles.
_COPIES = 4


class Replicates(ABC):
    """A growing set of independent, unbiased runs up one scouted ladder.

    Attributes:
        size: the particles, or samples a level, in each replicate.
        failures: some of their final states, in the normal space.
    """

    name: str
    family: Family
    #: The least and greatest size of a replicate.
    sizes: tuple[int, int]

    def __init__(self, scouting: Scouting, run: Run, size: int) -> None:
        self.scouting, self.run, self.size = scouting, run, size
        self.weights = Weights()
        self.failures: Tensor | None = None
        self._portrait = Portrait(scouting.landscape.problem, run)

    @classmethod
    def alone(cls, problem: Problem, run: Run) -> Estimate:
        """Scout, then make the run that the settings ask for."""
        with run.share(0.4):
            with run.share(0.3):
                searchable = problem.differentiable and not problem.law.heavy_tailed
                targets = find_targets(problem, run) if searchable else None
            scouting = scout(problem, run, targets)
        return unreached(cls.name, scouting) if scouting.failures is None else cls.sized(scouting, run).finish()

    @classmethod
    def sized(cls, scouting: Scouting, run: Run, error: float | None = None) -> Self:
        """With replicates of such a size that the first ones come near this error, or else what the settings ask."""
        most = max(min(cls.sizes[1], MOST_ELEMENTS // (_COPIES * scouting.landscape.problem.dim)), 2)
        least = min(cls.sizes[0], most)
        if error is None and (samples := run.settings.samples):
            count = max(min(FIRST_REPLICATES, samples // least), math.ceil(samples / most), 2)
            return cls(scouting, run, math.ceil(samples / count))
        wanted = cls.variance_guess(scouting) / (error or run.target_error) ** 2
        affordable = 0.45 * run.remaining / cls.particle_cost(scouting)
        return cls(scouting, run, int(np.clip(min(wanted, affordable) / FIRST_REPLICATES, least, most)))

    @staticmethod
    @abstractmethod
    def variance_guess(scouting: Scouting) -> float:
        """A low guess at one replicate's relative variance times its size."""

    @staticmethod
    @abstractmethod
    def particle_cost(scouting: Scouting) -> int:
        """One replicate's evaluations over its size."""

    @property
    def cost(self) -> int:
        return self.size * self.particle_cost(self.scouting)

    @abstractmethod
    def _simulate(self, groups: int) -> tuple[Array, Tensor] | None:
        """Log estimates [groups] and failures [groups, FAILURES_EACH, dim]; None if time ran out."""

    def add(self, count: int) -> None:
        """Run `count` more replicates, or as many as the budget allows."""
        problem, run = self.scouting.landscape.problem, self.run
        total = self.weights.count + count
        at_once = max(MOST_ELEMENTS // (_COPIES * self.size * problem.dim), 1)
        while groups := min(total - self.weights.count, at_once, self.affordable):
            if run.seconds_left < math.inf:
                groups = min(groups, self.affordable // 3 + 1)  # a batch that the clock cuts short is lost whole
            run.report(self.name, self.weights.count, total)
            if (result := self._simulate(groups)) is None:
                return
            log_estimates, states = result
            self.weights.add(log_estimates, groups)
            if (alive := np.flatnonzero(log_estimates > -math.inf)).size:
                z = states[alive.tolist()].flatten(0, 1)
                self._portrait.add(z, run.margins(problem, z), np.repeat(log_estimates[alive], FAILURES_EACH))
                self.failures = (z if self.failures is None else torch.cat([self.failures, z]))[:_MOST_KEPT]

    @property
    def affordable(self) -> int:
        return self.run.remaining // (self.cost + FAILURES_EACH)

    def price(self, error: float) -> float:
        """The further evaluations that it would take to reach this relative standard error."""
        count = self.weights.count
        if not count:
            guess = self.variance_guess(self.scouting) / self.size / error**2
            return max(FIRST_REPLICATES, guess) * self.cost
        return math.inf if self.is_stuck else self._lacking(error) * self.cost

    def _lacking(self, error: float) -> float:
        """How many more replicates it takes to meet the error, with no few of them carrying the mean."""
        count = self.weights.count
        widening = self._quantile / float(stdtrit(math.inf, (1 + self.run.confidence) / 2))
        needed = max(self.weights.relative_variance * (widening / error) ** 2, FIRST_REPLICATES)
        if needed <= count and not self._faults():
            return 0
        return max(_HEADROOM * needed - count, count / 4) if count >= FIRST_REPLICATES else FIRST_REPLICATES - count

    def reach(self, error: float) -> None:
        while self.affordable and not self.is_stuck and (lacking := self._lacking(error)):
            # A variance that one large replicate has inflated often falls again, so a run grows by steps.
            self.add(math.ceil(min(lacking, max(1.5 * self.weights.count, FIRST_REPLICATES))))

    def estimate(self) -> Estimate:
        weights = self.weights
        if not weights.hits:
            return unreached(self.name, self.scouting)
        reach = max(self._quantile * weights.relative_error, 3 / (weights.count * self.size))
        estimate = Estimate(
            method=self.name,
            log_probability=weights.log_mean,
            log_interval=(weights.log_mean - reach, weights.log_mean + reach),
            status="estimated",
            samples=weights.count * self.size,
            hits=weights.hits,
            diagnostics=diagnose(weights),
            details={"replicates": weights.count, "levels": len(self.scouting.rungs)},
        )
        return self._portrait.paint(estimate).doubted(*self._faults())

    @property
    def _quantile(self) -> float:
        count = max(self.weights.count, 2)
        return float(stdtrit(count - 1, (1 + self.run.confidence) / 2)) * (1 + _SKEW_ALLOWANCE / count)

    @property
    def is_stuck(self) -> bool:
        """Whether the moves have failed in a way that more replicates cannot mend."""
        return False

    def _faults(self) -> list[str]:
        if self.is_stuck:
            return ["the particles barely move, so the estimate may be far too low; try subset or auto"]
        if self.weights.effective_size >= _FEWEST_EFFECTIVE and (self.weights.largest_share or 1) <= _LARGEST_SHARE:
            return []
        return [
            f"only about {self.weights.effective_size:.0f} of {self.weights.count} replicates carry the estimate, "
            "so it may be far too low; try more samples"
        ]

    def afresh(self) -> Estimate:
        return self.sized(self.scouting, self.run).finish()

    def finish(self) -> Estimate:
        """The run that the settings ask for."""
        if samples := self.run.settings.samples:
            self.add(max(math.ceil(samples / self.size), 2))
        else:
            self.reach(self.run.target_error)
        return self.estimate()


def unreached(method: str, scouting: Scouting) -> Estimate:
    """What is known when no particle got to the event: the bound from the highest level."""
    why = "the margin is flat there" if scouting.stalled else "the budget ended there"
    estimate = Estimate(
        method=method, log_probability=-math.inf, log_interval=(-math.inf, scouting.log_bound), status="estimated"
    )
    if scouting.failures is not None:
        return replace(estimate, log_interval=(-math.inf, 0.0)).doubted(
            "no replicate reached the event, though a scouting run did; allow more samples, evaluations or time"
        )
    return estimate.doubted(
        f"the run did not reach the event: it got to a level of probability {scientific(scouting.log_probability)}, "
        f"and {why}; the upper bound is rough"
    )
