"""A small subset simulation that chooses its own levels: a map of the way to failure, made without gradients.

Its levels and tuned moves let later runs be unbiased, its failures show where proposals must go, and it is itself a
rough estimate.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from nnrare.core.problem import Problem
from nnrare.core.run import Run, work
from nnrare.sampling.jump_kernels import FreshJump
from nnrare.sampling.kernels import Geometry, Move
from nnrare.sampling.particles import CHAIN_LENGTH, MOST_ELEMENTS, Landscape, Particles
from nnrare.sampling.ranks import Ranks
from nnrare.search.averaged import Targets
from nnrare.stats.binomial import clopper_pearson
from nnrare.stats.normal import normal_height
from nnrare.support.arrays import Array, to_array, to_tensor

#: The share of particles that passes each level.
PASSING = 0.2

# Chains: as many as this work buys at each step, within these counts; the least for a loose rtol.
_STEP_WORK = 6e7
_CHAINS = (128, 300)
_LOOSE = 0.15
# States kept from each level, as a record of the way up, and from the last.
_TRAIL = 32
_FAILURES = 800
# A small budget is divided so as to last this many levels, down to about 1e-14.
_PLANNED_LEVELS = 21
# Beyond this many sigmas a branch is as good as flat.
_FARTHEST = 40.0
# On a plateau the chains walk on this many times before the climb gives up.
_PLATEAU_ROUNDS = 100
# One state in this many is taken to be independent, when a bound or an error is read off the chains.
_DEPENDENCE = 8


@dataclass(frozen=True)
class Rung:
    """A level, the log probability of reaching it, and a move tuned for chains held above it."""

    level: float
    log_probability: float
    move: Move


@dataclass
class Scouting:
    """What a scouting run saw.

    Attributes:
        plain: the heights of its first, plain draws, sorted.
        rungs: rising levels; the last is 0 if it reached the event.
        trail: a few states [n, dim] from each level.
        failures: states [n, dim] in the event, line after line, or None.
        arrivals: the particles that first reached the event, unless it lingered on a plateau on the way.
        log_bound: a rough upper bound on the log probability of failure.
    """

    landscape: Landscape
    plain: Array
    size: int
    rungs: list[Rung] = field(default_factory=list)
    trail: list[Tensor] = field(default_factory=list)
    failures: Tensor | None = None
    arrivals: Particles | None = None
    stalled: bool = False
    log_bound: float = 0.0

    @property
    def log_probability(self) -> float:
        """Of the highest level reached."""
        return self.rungs[-1].log_probability if self.rungs else 0.0

    def relative_variance(self, dependence: float = _DEPENDENCE) -> float:
        """A guess at the variance of a climb up these rungs, times its samples a level. By default a cautious one."""
        return float(dependence * (1 / self._passing - 1).sum())

    def ranks(self) -> Ranks:
        return Ranks(self.plain, *np.array([(rung.level, rung.log_probability) for rung in self.rungs]).T)

    @property
    def leapt(self) -> bool:
        """Whether it left a plateau by a rare chance, which is no better than crude sampling."""
        return bool((self._passing < PASSING / 100).any())

    @property
    def _passing(self) -> Array:
        return np.exp(np.diff([0.0, *(rung.log_probability for rung in self.rungs)]))


def scout(
    problem: Problem,
    run: Run,
    targets: Targets | None = None,
    *,
    log_floor: float = -math.inf,
    effort: float = 1,
    guides: Tensor | None = None,
    unguided: Scouting | None = None,
    log_chances: Array | None = None,
) -> Scouting:
    """Climb until the event, a level rarer than `log_floor`, a plateau, or the end of the budget.

    Args:
        targets: what a gradient search knows of each branch; it sets their units and the directions of short steps.
        effort: multiplies the number of chains.
        guides: see `Landscape`.
        unguided: an earlier climb, to put the margins on the guides' scale.
        log_chances: under heavy tails, each element's of failing alone.
    """
    view = problem.in_normal_space
    chains = int(effort * (np.clip(_STEP_WORK / work(problem), *_CHAINS) if run.rtol < _LOOSE else _CHAINS[0]))
    most = min(MOST_ELEMENTS // view.dim, run.remaining // _PLANNED_LEVELS) // CHAIN_LENGTH
    chains = max(min(chains, most), 2)
    z = run.stream.normal(chains * CHAIN_LENGTH, view.dim)
    margins = run.margins(view, z)
    landscape = Landscape(view, branch_units(margins, targets), guides)
    if guides is not None and unguided and unguided.failures is not None and not unguided.leapt:
        landscape = replace(unguided.landscape, guides=guides, ranks=unguided.ranks())
    heights = to_array(landscape.guided(z, landscape.heights(margins)))
    particles = Particles(z, heights, np.arange(len(z)))
    found = Scouting(landscape, np.sort(heights), len(z))
    leads = np.empty((0, view.dim)) if targets is None else targets.leads()
    turns = "matched" if log_chances is not None else "heavy" if problem.heavy_tailed and view.dim > 1 else "light"

    size, seen, rounds, lingered = 0.6, len(z), 1, False
    while True:
        level = _next_level(particles.heights)
        found.log_bound = min(_log_bound(found, int((particles.heights >= 0).sum()), seen), found.log_bound)
        if run.remaining < found.size or (found.log_probability < log_floor and level != 0):
            return found
        if level is None:
            if rounds == _PLATEAU_ROUNDS:
                found.stalled = True
                return found
            particles, seen, rounds = _walk_on(found, particles, chains, run), seen + found.size, rounds + 1
            lingered = True
            continue
        passing = np.flatnonzero(particles.heights >= level)
        log_probability = found.log_probability + math.log(len(passing) / seen)
        if level == 0 and not lingered:
            found.arrivals = particles[passing]
        # The last walk only spreads the failures out, which takes no more chains than there are failures to keep.
        seeds = particles.seeds(level, min(chains, _FAILURES // 2) if level == 0 else chains, run)
        found.trail.append(seeds.seeds(level, min(_TRAIL, chains // 4 + 1), run).z)
        geometry = Geometry.of(seeds.z, leads, normal_height(log_probability))
        fresh = None if log_chances is None else FreshJump(log_chances, log_probability, run.device)
        move = Move(geometry, size, turns, fresh)
        particles, move = seeds.walk(level, move, landscape, run, tune=True)
        found.rungs.append(Rung(level, log_probability, move))
        run.report("scouting, level", len(found.rungs))
        if level == 0:
            found.failures = particles.z[CHAIN_LENGTH // 2 - 1 :: CHAIN_LENGTH // 2].clone()
            return found
        size, seen, rounds = move.size, found.size, 1


def more_failures(scouting: Scouting, count: int, run: Run) -> Tensor:
    """About `count` failures, line after line, from longer chains that start at the scouting run's."""
    assert scouting.failures is not None
    kept, size = [scouting.failures], len(scouting.failures)
    while len(kept) * size < count and run.remaining > CHAIN_LENGTH * size:
        start = Particles(kept[-1], np.zeros(size), np.arange(size))
        walked = start.walk(0.0, scouting.rungs[-1].move, scouting.landscape, run)[0]
        kept.append(walked.z[CHAIN_LENGTH - 1 :: CHAIN_LENGTH].clone())
    return torch.stack(kept, 1).flatten(0, 1)


def branch_units(margins: Tensor, targets: Targets | None) -> Tensor:
    """Scale each branch so that its typical margin is minus its distance to failure, in sigmas."""
    low, centre, high = np.quantile(to_array(margins), [0.16, 0.5, 0.84], axis=0)
    gap = np.maximum(np.maximum(-centre, (high - low) / 2), 1e-20)
    distances = gap / np.maximum((high - low) / 2, gap / _FARTHEST)
    if targets is not None:
        distances = targets.branch_distances(distances)
    return to_tensor(np.maximum(distances, 1) / gap, margins.device)


def _next_level(heights: Array) -> float | None:
    """The next level, at most 0; None where all heights are equal and short of it."""
    level, lowest = min(float(np.quantile(heights, 1 - PASSING, method="higher")), 0.0), heights.min()
    if level > lowest or level == 0:
        return level
    higher = heights[heights > lowest]
    return min(float(higher.min()), 0.0) if len(higher) else None


def _walk_on(found: Scouting, particles: Particles, chains: int, run: Run) -> Particles:
    if not found.rungs:
        return Particles.plain(found.landscape, run, found.size)
    rung = found.rungs[-1]
    return particles.seeds(rung.level, chains, run).walk(rung.level, rung.move, found.landscape, run)[0]


def _log_bound(found: Scouting, failing: int, seen: int) -> float:
    """The chance of the last level, three errors up, times the top of the interval for failing from there."""
    dependence = _DEPENDENCE if found.rungs else 1
    _, top = clopper_pearson(math.ceil(failing / dependence), math.ceil(seen / dependence), 0.95)
    return found.log_probability + 3 * math.sqrt(found.relative_variance() / found.size) + math.log(top)
