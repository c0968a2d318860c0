"""The pilot run: a small subset simulation that chooses its own levels, and needs no gradient.

Its levels and tuned kernels let later runs be unbiased, its failures show where proposals must go, and it is itself a
rough estimate.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from nnrare.core import Problem, Run, work
from nnrare.sampling.chains import (
    CHAIN_LENGTH,
    JUMPS,
    LOW_DIMENSION,
    STEPS,
    SWAPS,
    TARGET_ACCEPTANCE,
    LevelKernel,
    Move,
    Subspace,
    run_chains,
)
from nnrare.sampling.importance_function import ImportanceFunction, branch_units
from nnrare.sampling.kernels import JumpFloors
from nnrare.sampling.normal_scores import NormalScores
from nnrare.sampling.particles import Particles, log_indicator, resample
from nnrare.search.averaged import DesignPoints, find_design_points
from nnrare.search.jumps import JumpHeights
from nnrare.stats.binomial import clopper_pearson
from nnrare.stats.normal import normal_height
from nnrare.stats.weights import log_sum
from nnrare.support.arrays import Array, to_tensor, widest
from nnrare.support.errors import NotApplicable

#: The share of particles that passes each level.
LEVEL_PROBABILITY = 0.2

# Chains: as many as this work buys at each step, within these counts; the least for a loose rtol.
_STEP_WORK = 6e7
_CHAINS = (128, 300)
_LOOSE = 0.15
_FIRST_STEP = 0.6
# The states that are kept from each level, and from the last.
_LEVEL_STATES = 32
_FAILURES = 800
# A small budget is divided so as to last this many levels, down to about 1e-14.
_PLANNED_LEVELS = 21
# On a plateau the chains go on this many times before the run gives up.
_PLATEAU_ROUNDS = 100
# One state in this many is taken to be independent, when a bound or an error is read off the chains.
_DEPENDENCE = 8
# Fresh jumps come from tails this much likelier, as a logarithm, than a level alone implies: the other elements help.
_LOG_SLACK = 0.3
# A jump is never commoner than this, or else few states would have just one.
_LOG_COMMONEST = math.log(0.5)


@dataclass(frozen=True)
class Level:
    """A threshold of importance, the log probability of reaching it, and a kernel tuned for chains above it."""

    threshold: float
    log_probability: float
    kernel: LevelKernel

    def chains(
        self, seeds: Particles, importance: ImportanceFunction, run: Run, length: int = CHAIN_LENGTH, tune: bool = False
    ) -> tuple[Particles, "Level"]:
        """Chains from these seeds that stay at or above the threshold."""
        particles, kernel = run_chains(
            seeds,
            self.kernel,
            lambda z: importance.evaluate(z, run),
            lambda proposed, _: proposed.values >= self.threshold,
            run.stream,
            length,
            tune,
        )
        return particles, replace(self, kernel=kernel)


@dataclass
class LevelPilot:
    """What a pilot run saw.

    Attributes:
        plain: the values of its first, plain draws.
        levels: rising; the last threshold is 0 if it reached the event.
        level_states: a few states [n, dim] from each level.
        failures: states [n, dim] in the event, lineage after lineage, or None.
        first_failures: the particles that first reached the event, unless there was a plateau on the way.
        log_bound: a rough upper bound on the log probability of failure.
    """

    importance: ImportanceFunction
    plain: Tensor
    design_points: DesignPoints | None
    levels: list[Level] = field(default_factory=list)
    level_states: list[Tensor] = field(default_factory=list)
    failures: Tensor | None = None
    first_failures: Particles | None = None
    stalled: bool = False
    log_bound: float = 0.0

    @property
    def size(self) -> int:
        return len(self.plain)

    @property
    def log_probability(self) -> float:
        """Of the highest level reached."""
        return self.levels[-1].log_probability if self.levels else 0.0

    @property
    def distance(self) -> float:
        """That probability's reliability index: the distance of a half-space that has it."""
        return max(normal_height(min(self.log_probability, -1e-3)), 0)

    def relative_variance(self, dependence: float = _DEPENDENCE) -> float:
        """A guess at the variance of a run through these levels, times its samples a level. By default a high one."""
        return float(dependence * (1 / self._passing - 1).sum())

    def normal_scores(self) -> NormalScores:
        return NormalScores(
            self.plain, *np.array([(level.threshold, level.log_probability) for level in self.levels]).T
        )

    @property
    def crossed_plateau(self) -> bool:
        """Whether it left a plateau by a rare chance, which is no better than crude sampling."""
        return bool((self._passing < LEVEL_PROBABILITY / 100).any())

    @property
    def _passing(self) -> Array:
        return np.exp(np.diff([0.0, *(level.log_probability for level in self.levels)]))


def pilot_levels(
    problem: Problem,
    run: Run,
    design_points: DesignPoints | None = None,
    *,
    log_floor: float = -math.inf,
    chains: int | None = None,
    patience: int = _PLATEAU_ROUNDS,
    log_chances: Array | None = None,
    level_probability: float = LEVEL_PROBABILITY,
    acceptance: float = TARGET_ACCEPTANCE,
) -> LevelPilot:
    """Raise the level until the event, a level rarer than `log_floor`, a plateau, or the end of the budget.

    Args:
        design_points: from gradient search; they set the branches' units and the directions of short steps.
        patience: the rounds of chains after which a plateau is given up.
        log_chances: under heavy tails, each element's of failing alone.
    """
    view = problem.in_normal_space
    chains = chains or (int(np.clip(_STEP_WORK / work(problem), *_CHAINS)) if run.rtol < _LOOSE else _CHAINS[0])
    chains = max(min(chains, min(run.most_elements // view.dim, run.remaining // _PLANNED_LEVELS) // CHAIN_LENGTH), 2)
    z = run.stream.normal(chains * CHAIN_LENGTH, view.dim)
    margins = run.margins(view, z)
    importance = ImportanceFunction(view, branch_units(margins, design_points))
    particles = Particles.first(z, importance.of_margins(margins))
    if run.is_own(view):
        run.note_plain(int((particles.values >= 0).sum()), particles.size)
    pilot = LevelPilot(importance, particles.values, design_points)
    # In few dimensions every direction gets a step of its own size anyway.
    is_decisive = np.isin(np.arange(view.dim), problem.decisive if view.dim > LOW_DIMENSION else ())
    decisive = to_tensor(is_decisive, run.device) if is_decisive.any() else None
    leading = np.empty((0, view.dim)) if design_points is None else design_points.directions(~is_decisive)
    usual = JUMPS if log_chances is not None else SWAPS if problem.heavy_tailed and view.dim > 1 else STEPS
    moves = (*[Move.DECISIVE] * (decisive is not None), *[Move.REDRAW] * problem.law.discrete, *usual)
    sized = (Move.STEP, Move.REDRAW, Move.DECISIVE)

    sizes: Mapping[Move, Tensor] = {move: to_tensor(_FIRST_STEP, run.device) for move in sized if move in moves}
    rounds, met_plateau = 1, False
    while True:
        threshold, seen = _next_threshold(particles.values, level_probability), rounds * pilot.size
        pilot.log_bound = min(_log_bound(pilot, int((particles.values >= 0).sum()), seen), pilot.log_bound)
        if run.remaining < pilot.size or (pilot.log_probability < log_floor and threshold != 0):
            return pilot
        if threshold is None:
            if rounds == patience:
                return replace(pilot, stalled=True)
            particles, rounds, met_plateau = _again(pilot, particles, chains, run), rounds + 1, True
            continue
        passing = (particles.values >= threshold).nonzero()[:, 0]
        log_probability = pilot.log_probability + math.log(len(passing) / seen)
        if threshold == 0 and not met_plateau:
            pilot.first_failures = particles.take(passing)
        # The last chains only spread the failures out, which takes no more of them than there are failures to keep.
        seeds = seeds_above(particles, threshold, min(chains, _FAILURES // 2) if threshold == 0 else chains, run)
        pilot.level_states.append(seeds_above(seeds, threshold, min(_LEVEL_STATES, chains // 4 + 1), run).z)
        subspace = Subspace.of(seeds.z, leading, normal_height(log_probability))
        jumps = None if log_chances is None else _jump_floors(log_chances, log_probability, run.device)
        level = Level(threshold, log_probability, LevelKernel(subspace, sizes, moves, jumps, acceptance, decisive))
        particles, level = level.chains(seeds, importance, run, tune=True)
        pilot.levels.append(level)
        run.report("pilot run, level", len(pilot.levels))
        if threshold == 0:
            return replace(pilot, failures=particles.z[CHAIN_LENGTH // 2 - 1 :: CHAIN_LENGTH // 2].clone())
        sizes, rounds = level.kernel.sizes, 1


def searched_pilot(problem: Problem, run: Run, **settings: float) -> LevelPilot:
    """The pilot run of a particle method that runs alone, after a search for design points or harmful jumps."""
    design_points, log_chances = None, None
    with run.share(0.4):
        with run.share(0.3), suppress(NotApplicable):
            if problem.law.heavy_tailed:
                log_chances = JumpHeights(problem, run).log_chances
            elif problem.differentiable:
                design_points = find_design_points(problem, run)
        return pilot_levels(problem, run, design_points, log_chances=log_chances, **settings)  # type: ignore[arg-type]


def seeds_above(particles: Particles, threshold: float, count: int, run: Run) -> Particles:
    """`count` of the particles at or above the threshold, of which there must be one."""
    return particles.take(resample(log_indicator(particles.values >= threshold), count, run.stream.uniform(1)))


def moved_failures(
    z: Tensor, level: Level, importance: ImportanceFunction, run: Run, tune: bool = False
) -> tuple[Tensor, Level]:
    """The last states of chains that start at failures z [n, dim] and stay in the event."""
    particles, level = level.chains(Particles.first(z, z.new_zeros(len(z))), importance, run, tune=tune)
    return particles.z[CHAIN_LENGTH - 1 :: CHAIN_LENGTH].clone(), level


def _next_threshold(values: Tensor, level_probability: float) -> float | None:
    """The value that this share reaches, or 0 if that is lower; None where all values are equal and under 0."""
    ordered = values.sort().values
    quantile = ordered[math.ceil((len(values) - 1) * (1 - level_probability))]
    above_lowest = torch.where(ordered > ordered[0], ordered, math.inf).min()
    lowest, threshold = torch.stack([ordered[0], quantile.maximum(above_lowest)]).tolist()
    return min(threshold, 0.0) if threshold < math.inf or lowest >= 0 else None


def _again(pilot: LevelPilot, particles: Particles, chains: int, run: Run) -> Particles:
    """More particles at the same level."""
    if not pilot.levels:
        return pilot.importance.evaluate(run.stream.normal(*particles.z.shape), run)
    level = pilot.levels[-1]
    return level.chains(seeds_above(particles, level.threshold, chains, run), pilot.importance, run)[0]


def _jump_floors(log_chances: Array, log_probability: float, device: torch.device) -> JumpFloors:
    """Floors at which all jumps do about the same harm, and just enough for a level of this probability."""
    log_tails = log_chances - log_sum(log_chances) + min(log_probability + _LOG_SLACK, _LOG_COMMONEST)
    return JumpFloors.at(to_tensor(log_tails, device, widest(device)))


def _log_bound(pilot: LevelPilot, failing: int, seen: int) -> float:
    """The chance of the last level, three errors up, times the top of the interval for failing from there."""
    dependence = _DEPENDENCE if pilot.levels else 1
    _, top = clopper_pearson(math.ceil(failing / dependence), math.ceil(seen / dependence), 0.95)
    return pilot.log_probability + 3 * math.sqrt(pilot.relative_variance() / pilot.size) + math.log(top)
