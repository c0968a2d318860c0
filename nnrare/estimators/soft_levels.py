"""Splitting with soft levels (Papaioannou, Papadimitriou and Straub, "Sequential importance sampling for structural
reliability analysis").

One population follows the noise's law times a smooth step in the highest rival's height. The step's level rises a
little before each Langevin move, the particles are weighted by the change, and they are resampled when their weights
grow uneven. The product of the mean weights is unbiased however badly the moves mix.
"""

import itertools
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from nnrare.core import Estimate, Problem, Run
from nnrare.estimators.base import Family, require_between, require_gradients
from nnrare.sampling.langevin.chains import LangevinChains
from nnrare.sampling.langevin.climb import Climb, climb
from nnrare.sampling.langevin.lineages import Descent, PopulationRounds
from nnrare.sampling.langevin.slopes import Slope, progress
from nnrare.sampling.langevin.step import Spring
from nnrare.sampling.langevin.top import Top
from nnrare.sampling.particles import effective_share, log_mean, resample
from nnrare.support.arrays import to_array, widest
from nnrare.support.errors import NotApplicable


@dataclass(frozen=True, kw_only=True)
class SoftLevels:
    """Splitting with gradient moves. `samples` is the number of gradients.

    Attributes:
        stiffness: the curvature of the step's logarithm below its level, where the noise's own is 1.
        hold: the share of the moves that are made at the last level, over which the share of failures is averaged.
        resample_below: the effective share of the particles at which they are resampled.
        friction: how fast the momentum is forgotten, for each radian of motion.
        acceptance: the share of the proposals that the step size is tuned to have accepted.
    """

    name: ClassVar[str] = "soft-levels"
    family: ClassVar[Family] = Family.SPLITTING
    stiffness: float = 2.0
    hold: float = 0.14
    resample_below: float = 0.7
    friction: float = 0.5
    acceptance: float = 0.8

    def __post_init__(self) -> None:
        require_between("stiffness", self.stiffness, 0.1, 10)
        require_between("hold", self.hold, 0.05, 0.8)
        require_between("resample_below", self.resample_below, 0.1, 1)
        require_between("friction", self.friction, 0.1, 10)
        require_between("acceptance", self.acceptance, 0.3, 0.95)

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        require_gradients(self.name, problem)
        if problem.law.discrete:
            raise NotApplicable(
                "soft-levels needs gradients in the draws, which discrete noise lacks; use subset or auto"
            )
        return SoftLevelRuns(climb(problem, run), run, self).afresh()


class SoftLevelRuns(PopulationRounds):
    name, family = SoftLevels.name, SoftLevels.family

    def __init__(self, climb: Climb, run: Run, settings: SoftLevels | None = None) -> None:
        self._settings = settings or SoftLevels()
        super().__init__(climb, run, self._settings.stiffness)

    def simulate(self, slope: Slope, size: int, steps: int) -> Descent:
        run, heights, settings = self.run, self.climb.heights, self._settings
        assert heights is not None
        held, top = math.ceil(settings.hold * steps), slope.top(settings.stiffness)
        risen = progress(np.linspace(0, 1, steps - held)).tolist()
        springs = [Spring(settings.stiffness, top - max(top + slope.depth, 0) * (1 - share)) for share in risen]

        locate = heights.locator(np.ones((size, len(self.climb.slopes))))
        z, rows = run.stream.normal(size, self.climb.problem.dim), torch.arange(size, device=run.device)
        chains = LangevinChains(locate, z, run, friction=settings.friction, acceptance=settings.acceptance)
        lineages, log_weights = rows, springs[0].log_factor(chains.position.height).to(widest(run.device))
        least_variance = torch.zeros_like(log_weights[0])
        for step, (before, spring) in enumerate(itertools.pairwise(springs)):
            height = chains.position.height
            log_weights = log_weights + (spring.log_factor(height) - before.log_factor(height))
            # The device decides whether to resample, so that the host need not wait for it.
            uneven = (share := effective_share(log_weights)) < settings.resample_below
            ancestors = torch.where(uneven, resample(log_weights, size, run.stream.uniform(1)), rows)
            log_weights, lineages = torch.where(uneven, log_mean(log_weights), log_weights), lineages[ancestors]
            least_variance += uneven * (1 / share - 1) / size
            chains.keep(ancestors)
            chains.step(spring, settings.stiffness * top * risen[step])
            self.report(step + 1, steps)

        ending = Top(heights, np.ones((1, len(self.climb.slopes))), np.zeros(size), held, run)
        for step in range(steps - held, steps):
            chains.step(springs[-1], settings.stiffness * top)
            ending.visit(chains.position, springs[-1])
            self.report(step + 1, steps)
        return Descent(ending, to_array(log_weights), lineages.cpu().numpy(), float(least_variance))
