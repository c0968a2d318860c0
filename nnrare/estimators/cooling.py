"""Sequential Monte Carlo over the size of the noise, which needs no gradient and no slope.

Inflate the noise until failure is common, keep the failures, and shrink it step by step, reweighting the particles
and moving them within the failure set. It asks only whether an input fails, so a margin that is high far from failure
and low near it cannot mislead it, as it can subset simulation. Its cost grows with the dimension.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from nnrare.core.problem import Problem
from nnrare.core.result import Estimate
from nnrare.core.run import Run
from nnrare.estimators.base import Family
from nnrare.sampling.kernels import TARGET_ACCEPTANCE
from nnrare.sampling.levels import Scouting
from nnrare.sampling.particles import CHAIN_LENGTH, Particles, resample
from nnrare.sampling.populations import Outcome, Populations
from nnrare.stats.normal import normal_height
from nnrare.stats.weights import log_sum
from nnrare.support.arrays import to_array

# The noise is first inflated until failure lies about this many sigmas out, and drawn this many times a particle.
_FIRST_DISTANCE = 1.8
_FIRST_DRAWS = 8
# The spread of the log weights at each step.
_STEP_SPREAD = 0.5


@dataclass(frozen=True, kw_only=True)
class Cooling:
    """Tempering in the noise's size. `samples` is the number of particles."""

    name: ClassVar[str] = "cooling"

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        return CooledRuns.alone(problem, run)


class CooledRuns(Populations):
    name = Cooling.name
    family = Family.TEMPERING
    copies = _FIRST_DRAWS + 2
    _step = 0.5

    @property
    def variance_guess(self) -> float:
        return 4 + len(_scales(self.scouting))

    @property
    def particle_cost(self) -> int:
        return _FIRST_DRAWS + CHAIN_LENGTH * len(_scales(self.scouting))

    def _simulate(self, size: int) -> Outcome | None:
        run, problem, scales = self.run, self.scouting.landscape.problem, _scales(self.scouting)
        z = run.stream.normal(size * _FIRST_DRAWS, problem.dim).mul_(scales[0])
        particles = Particles(z, to_array(run.margins(problem, z).amax(1)), np.arange(len(z)) // _FIRST_DRAWS)
        log_weights = np.where(particles.heights >= 0, -math.log(len(z)), -math.inf)
        for scale, before in zip(scales, [scales[0], *scales], strict=False):
            if run.out_of_time:
                return None
            squares = to_array(particles.z.square().sum(1))
            log_weights = log_weights + squares / 2 * (before**-2 - scale**-2) + problem.dim * math.log(before / scale)
            if (log_total := log_sum(log_weights)) == -math.inf:
                break
            particles = particles[resample(log_weights, size, run)]
            log_weights = np.full(size, log_total - math.log(size))
            self._walk(particles.z, scale)
        return Outcome(particles, log_weights)

    def _walk(self, z: Tensor, scale: float) -> None:
        """Move the states in place, within the failure set."""
        for _ in range(CHAIN_LENGTH):
            proposed = self.run.stream.normal(*z.shape).mul_(scale * self._step)
            proposed.add_(z, alpha=math.sqrt(1 - self._step**2))
            rows = (self.run.margins(self.scouting.landscape.problem, proposed).amax(1) >= 0).nonzero()[:, 0]
            z.index_copy_(0, rows, proposed.index_select(0, rows))
            self._step = min(self._step * math.exp(len(rows) / len(z) - TARGET_ACCEPTANCE), 1.0)


def _scales(scouting: Scouting) -> list[float]:
    distance = normal_height(min(scouting.log_probability, -1e-3))
    first = max(distance / _FIRST_DISTANCE, 1)
    # The log weights vary with the squared norm: by this much for a unit change in the log of the scale.
    spread = math.sqrt(2 * scouting.landscape.problem.dim) + 2
    steps = math.ceil(math.log(first) * spread / _STEP_SPREAD)
    return np.geomspace(first, 1, steps + 1).tolist()
