"""Subset simulation (Au and Beck, "Estimation of small failure probabilities in high dimensions by subset simulation").

The probability is a product of the chances of passing each level from the one below, and Markov chains refill the
population at each. A scouting run fixes the levels and moves beforehand, so every replicate is unbiased. It needs no
gradient, though it uses one to choose its units and directions where there is one.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from nnrare.arrays import Array
from nnrare.estimators.base import Family
from nnrare.estimators.particles import CHAIN_LENGTH, Particles
from nnrare.estimators.replicates import FAILURES_EACH, Replicates
from nnrare.estimators.scouting import Scouting
from nnrare.problems.base import Problem
from nnrare.result import Estimate
from nnrare.run import Run

# The first replicates are sized for this share of the scouting run's cautious guess at the variance.
_FIRST_SHARE = 0.55


@dataclass(frozen=True, kw_only=True)
class Subset:
    """Splitting by levels. `samples` is the number at each level, over all replicates."""

    name: ClassVar[str] = "subset"

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        return SubsetRuns.alone(problem, run)


class SubsetRuns(Replicates):
    name = Subset.name
    family = Family.SPLITTING
    sizes = (200, 20_000)

    def __init__(self, scouting: Scouting, run: Run, size: int) -> None:
        super().__init__(scouting, run, CHAIN_LENGTH * math.ceil(size / CHAIN_LENGTH))

    @staticmethod
    def variance_guess(scouting: Scouting) -> float:
        return _FIRST_SHARE * scouting.relative_variance

    @staticmethod
    def particle_cost(scouting: Scouting) -> int:
        return len(scouting.rungs)

    def _simulate(self, groups: int) -> tuple[Array, Tensor] | None:
        landscape, run = self.scouting.landscape, self.run
        particles, log_estimates = Particles.plain(landscape, run, groups, self.size), np.zeros(groups)
        for rung in self.scouting.rungs:
            with np.errstate(divide="ignore"):
                log_estimates += np.log((particles.heights >= rung.level).mean(1))
            if rung.level == 0 or log_estimates.max() == -math.inf:
                break
            if run.out_of_time:
                return None
            seeds = particles.seeds(rung.level, self.size // CHAIN_LENGTH, run)
            particles = seeds.walk(rung.level, rung.move, landscape, run)[0]
        return log_estimates, particles.seeds(min(particles.heights.max(), 0), FAILURES_EACH, run).z
