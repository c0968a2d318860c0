"""A sweep to the failure boundary and back: thermodynamic integration along independent Langevin chains.

A spring on a rival's height is stiffened until the chains sit at the boundary, held, and slackened again. The mean of
its energy, integrated over the stiffness, is the log normalising constant (Gelman and Meng, "Simulating normalizing
constants: from importance sampling to bridge sampling to path sampling"). The way up lags and errs low, and the way
down errs high, so they are averaged. Weights that undo the spring at the top then give the share that fails.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from nnrare.core import Estimate, Problem, Run
from nnrare.estimators.base import Family, require_between, require_gradients
from nnrare.sampling.langevin.chains import LangevinChains
from nnrare.sampling.langevin.climb import Climb, climb
from nnrare.sampling.langevin.controls import ControlVariate
from nnrare.sampling.langevin.excursions import ExcursionRounds, SweepRecord
from nnrare.sampling.langevin.slopes import Slope, progress
from nnrare.sampling.langevin.step import Spring
from nnrare.support.arrays import Array, to_array, to_tensor
from nnrare.support.errors import NotApplicable


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """Thermodynamic integration with gradient moves. `samples` is the number of gradients.

    Attributes:
        stiffness: the spring's at the top, where the noise's own is 1.
        hold: the share of the steps that are taken at the top.
        friction: how fast the momentum is forgotten, for each radian of motion.
        acceptance: the share of the proposals that the step size is tuned to have accepted.
    """

    name: ClassVar[str] = "sweep"
    family: ClassVar[Family] = Family.TEMPERING
    stiffness: float = 2.0
    hold: float = 0.25
    friction: float = 0.7
    acceptance: float = 0.75

    def __post_init__(self) -> None:
        require_between("stiffness", self.stiffness, 0.1, 10)
        require_between("hold", self.hold, 0.1, 0.8)
        require_between("friction", self.friction, 0.1, 10)
        require_between("acceptance", self.acceptance, 0.3, 0.95)

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        require_gradients(self.name, problem)
        if problem.stepwise:
            raise NotApplicable(
                "sweep is biased where the input moves in steps, as under this noise; use subset or auto"
            )
        if problem.law.heavy_tailed:
            raise NotApplicable("sweep errs low under heavy tails, where single jumps decide; use big-jump or auto")
        return SweepRuns(climb(problem, run), run, self).afresh()


class SweepRuns(ExcursionRounds):
    name, family = Sweep.name, Sweep.family

    def __init__(self, climb: Climb, run: Run, settings: Sweep | None = None) -> None:
        self._settings = settings or Sweep()
        super().__init__(climb, run, self._settings.stiffness)

    def simulate(self, teams: np.ndarray, slopes: list[Slope], steps: int) -> SweepRecord:
        run, heights, settings = self.run, self.climb.heights, self._settings
        assert heights is not None
        levels = np.array([slope.top(settings.stiffness) for slope in slopes])
        forces, variances = settings.stiffness * levels, np.array([slope.variance for slope in slopes])
        ramp = int((1 - settings.hold) * (steps - 1) / 2)
        risen = progress(np.minimum(np.minimum(np.arange(steps), np.arange(steps)[::-1]) / ramp, 1))[:, None]
        stiffness = settings.stiffness * risen / (1 + settings.stiffness * variances * (1 - risen))
        schedule, level = to_tensor(stiffness, run.device), to_tensor(levels, run.device)

        locate, z = heights.locator(self.members[teams]), run.stream.normal(len(teams), self.climb.problem.dim)
        chains = LangevinChains(locate, z, run, friction=settings.friction, acceptance=settings.acceptance)
        control, top, seen = ControlVariate(teams, run), self.top(teams, steps - 2 * ramp), []
        for step in range(steps):
            spring = Spring(schedule[step], level)
            if step:
                chains.step(spring, float(risen[step, 0] * forces.mean()))
            seen.append(torch.stack([chains.position.height, control(chains, spring)]))
            if ramp <= step < steps - ramp:
                top.visit(chains.position, spring)
            self.report(step + 1, steps)

        height, controls = to_array(torch.stack(seen, 1))
        energy = np.maximum(levels - height, 0) ** 2 / 2
        work, corrections = -_trapezoids(energy, stiffness), _trapezoids(controls, forces * risen)
        return SweepRecord(work, corrections, forces * controls[ramp:-ramp], top)


def _trapezoids(values: Array, over: Array) -> Array:
    return np.diff(over, axis=0) * (values[1:] + values[:-1]) / 2
