"""Subset simulation (Au and Beck, "Estimation of small failure probabilities in high dimensions by subset simulation").

The probability is a product of the chances of passing each level from the one below, and Markov chains refill the
population at each. A scouting run fixes the levels and moves beforehand, so the estimate is unbiased. It needs no
gradient, though it uses one to choose its units and directions where there is one.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nnrare.core.problem import Problem
from nnrare.core.result import Estimate
from nnrare.core.run import Run
from nnrare.estimators.base import Family
from nnrare.sampling.particles import CHAIN_LENGTH, Particles
from nnrare.sampling.populations import Outcome, Populations

# Even with the best moves, only about one state of a chain in this many is independent.
_LEAST_DEPENDENCE = 3.0


@dataclass(frozen=True, kw_only=True)
class Subset:
    """Splitting by levels. `samples` is the number at each level."""

    name: ClassVar[str] = "subset"

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        return SubsetRuns.alone(problem, run)


class SubsetRuns(Populations):
    name = Subset.name
    family = Family.SPLITTING
    unit = CHAIN_LENGTH

    def count_scouting(self) -> None:
        """Take the scouting run as the first population. Choosing its own levels biased it by about 1 / chains."""
        scouting = self.scouting
        if scouting.arrivals is not None and scouting.failures is not None:
            log_each = scouting.log_probability - math.log(len(scouting.arrivals))
            self.record(scouting.size, Outcome(scouting.arrivals, np.full(len(scouting.arrivals), log_each)))
            self.failures = None  # the scouting run has its own

    @property
    def variance_guess(self) -> float:
        return self.scouting.relative_variance(_LEAST_DEPENDENCE)

    @property
    def particle_cost(self) -> int:
        return len(self.scouting.rungs)

    def _simulate(self, size: int) -> Outcome | None:
        landscape, run = self.scouting.landscape, self.run
        particles, log_each = Particles.plain(landscape, run, size), -math.log(size)
        for rung in self.scouting.rungs[:-1]:
            if not (passing := int((particles.heights >= rung.level).sum())):
                break
            if run.out_of_time:
                return None
            log_each += math.log(passing / size)
            seeds = particles.seeds(rung.level, size // CHAIN_LENGTH, run)
            particles = seeds.walk(rung.level, rung.move, landscape, run)[0]
        return Outcome(particles, np.where(particles.heights >= 0, log_each, -math.inf))
