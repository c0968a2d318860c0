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
from nnrare.estimators.particles import CHAIN_LENGTH, MOST_ELEMENTS, Particles
from nnrare.estimators.replicates import FAILURES_EACH, FIRST_REPLICATES, Replicates, replicate_size, unreached
from nnrare.estimators.scouting import Scouting, scout_with_gradients
from nnrare.problems.base import Problem
from nnrare.result import Estimate
from nnrare.run import Run

_SIZES = (200, 20_000)
# The first replicates are sized for this share of the scouting run's cautious guess at the variance.
_FIRST_SHARE = 0.4


@dataclass(frozen=True, kw_only=True)
class Subset:
    """Splitting by levels. `samples` is the number at each level, over all replicates."""

    name: ClassVar[str] = "subset"

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        with run.share(0.4):
            scouting = scout_with_gradients(problem, run)
        if scouting.failures is None:
            return unreached(self.name, scouting)
        total = SubsetRuns.total(scouting, run.target_error, run)
        return SubsetRuns(scouting, run, replicate_size(total, run, *SubsetRuns.sizes(scouting))).finish()


class SubsetRuns(Replicates):
    name = Subset.name
    family = Family.SPLITTING

    def __init__(self, scouting: Scouting, run: Run, size: int) -> None:
        super().__init__(scouting, run, CHAIN_LENGTH * math.ceil(size / CHAIN_LENGTH))

    @staticmethod
    def sizes(scouting: Scouting) -> tuple[int, int]:
        most = max(min(_SIZES[1], MOST_ELEMENTS // (4 * scouting.landscape.problem.dim)), CHAIN_LENGTH)
        return min(_SIZES[0], most), most

    @staticmethod
    def total(scouting: Scouting, error: float, run: Run) -> float:
        """The samples a level to start with."""
        affordable = run.remaining / (len(scouting.rungs) + 1) / (1 + 1 / FIRST_REPLICATES)
        return min(_FIRST_SHARE * scouting.relative_variance / error**2, affordable)

    @property
    def cost(self) -> int:
        return self.size * len(self.scouting.rungs)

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
