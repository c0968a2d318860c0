"""Subset simulation on the amount by which the noise is distorted. It asks only whether a draw lies in a region.

A state is a normal draw and an amount, such that the draw lands in the region once it is distorted by that amount. A
level is the states whose amount is under a threshold. So the levels are nested whatever the region's shape, and no
margin can mislead them. Amounts are spread evenly, down to a little under 0, and a negative one distorts nothing. The
mass of the last level, over the width of that range, is therefore the region's probability under the true noise.

Chains move the draw and the amount together. At each level they run until they have forgotten their amounts.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nnrare.core import Run
from nnrare.sampling.distortions import Distortion
from nnrare.sampling.levels import seeds_above
from nnrare.sampling.particles import Particles
from nnrare.sampling.region_moves import RegionKernel
from nnrare.stats.normal import normal_height
from nnrare.support.devices import joined

#: Says which of these normal draws [n, dim] lie in a region.
Indicator = Callable[[Tensor], Tensor]

#: The states that each chain gives at each level.
LENGTH = 16
_LEVEL_PROBABILITY = 0.3
# With a leap, the amount moves by about this many times its spread.
_AMOUNT_STEP = 3.0
# Mixing shows in the odds of the amounts' variance between chains to that within them. So many chains have mixed under
# the first odds. A random walk from one point has odds of 2, so higher ones that more moves do not lower mean that
# the chains lie in separate regions.
_CHAINS, _MIXED, _APART = 48, 1.2, 3.0
#: Chains that have not mixed make up to this many moves for each state.
MOST_THINNING = 32
# A chain is worth one independent state over this times those odds, by trials on exact regions, and the
# second number stands for chains that have not moved at all.
_DEPENDENCE, _MOST_DEPENDENCE = 0.7, 32.0
# A descent whose log estimate has this variance can say nothing more.
_HOPELESS = 25.0
# A fall that the last few levels have all shown is extrapolated at this share of its slope. Tails mostly steepen.
_SHOWN_LEVELS, _CAUTION = 3, 0.6
#: A move takes at most about this many evaluations, with the tests of a region's cuts.
MOVE_COST = 3
# Plain draws replace the levels that one in this many reaches. Enough are made for this many hits for each chain, as if
# at least one in the second number did.
_FIRST_DRAWS, _MOST_DRAWS, _HITS_A_CHAIN = 100, 1000, 1.5


class AmountLevel(NamedTuple):
    """The states whose amount is from `low` to `high`, and how chains move among them.

    Attributes:
        log_mass: the region's probability, integrated over those amounts.
        spread: how far under `high` an amount lies on average.
        thinning: the moves for each state that is kept.
    """

    low: float
    high: float
    log_mass: float
    spread: float
    kernel: RegionKernel
    thinning: int = 1

    @property
    def log_probability(self) -> float:
        """About the region's, at the amount `high`."""
        return self.log_mass - math.log(self.spread)

    @property
    def log_share(self) -> float:
        """That of plain draws, with amounts in its range, that lie in it."""
        return self.log_mass - math.log(self.high - self.low)

    @property
    def first_draws(self) -> float:
        """How many plain draws to make for each chain."""
        return _HITS_A_CHAIN * math.exp(min(-self.log_share, math.log(_MOST_DRAWS)))


class LevelPath(NamedTuple):
    """How far a descent came.

    Attributes:
        log_probability: the region's estimate or, if it stopped early, a cautious extrapolation.
        variance: a guess at that logarithm's.
        failures: its last particles, in the region itself; None if it stopped early.
        cut_short: whether that was for lack of budget, or because the chains do not mix.
        states: the normal draws of its lowest level.
    """

    levels: list[AmountLevel]
    log_probability: float
    variance: float
    failures: Particles | None = None
    cut_short: bool = False
    states: Tensor | None = None

    def log_bound(self, errors: float) -> float:
        """The logarithm of an unbiased estimate is low by half its variance."""
        return self.log_probability + self.variance / 2 + errors * math.sqrt(self.variance)

    @property
    def is_stuck(self) -> bool:
        return self.cut_short and self.variance > _HOPELESS

    @property
    def needed(self) -> list[AmountLevel]:
        """The levels for a new run: from the lowest that plain draws reach easily, or else the easiest."""
        levels = [level._replace(low=self.levels[-1].low) for level in self.levels]
        easy = min(-math.log(_FIRST_DRAWS), max(level.log_share for level in levels))
        return levels[max(place for place, level in enumerate(levels) if level.log_share >= easy) :]


class DistortedLevels:
    """The levels of one region under one distortion. A particle's value is minus its amount."""

    def __init__(self, distortion: Distortion, inside: Indicator, dim: int, run: Run) -> None:
        self.distortion, self._inside, self._dim, self._run = distortion, inside, dim, run

    def descend(
        self, hits: Particles, log_mass: float, count: int, log_floor: float = -math.inf, thinning: int = MOST_THINNING
    ) -> LevelPath:
        """Choose levels down to 0 with `count` chains, or stop under the floor.

        Args:
            hits: equally weighted states of a first level, which has this mass.
            thinning: the most moves for each state.
        """
        kernel, high = RegionKernel.untuned(self._run.device), -float(hits.values.min())
        level = AmountLevel(0.0, high, log_mass, high + float(hits.values.mean()) or high / 8, kernel)
        particles, path = hits, LevelPath([], level.log_probability, 1 / hits.size)
        while path.log_bound(2) >= log_floor or not path.levels:
            if self._run.remaining < MOVE_COST * count * LENGTH * level.thinning or path.variance > _HOPELESS:
                return path._replace(levels=path.levels or [level], cut_short=True)
            # The range under 0 is free to change until a state lies in it.
            if particles.values.max() < 0 or not path.levels:
                level = level._replace(low=-level.spread)
            seeds = seeds_above(particles, -level.high, count, self._run)
            particles, level, odds = self._mixed(seeds, level, thinning)
            high = max(-float(particles.values.sort().values[-math.ceil(_LEVEL_PROBABILITY * particles.size)]), 0.0)
            passing = particles.take((particles.values >= -high).nonzero()[:, 0])
            log_mass, levels = level.log_mass + math.log(passing.size / particles.size), [*path.levels, level]
            dependence = min(_DEPENDENCE * odds, _MOST_DEPENDENCE)
            variance = path.variance + dependence * max(particles.size / passing.size - 1, 1) / count
            if high == 0:
                return LevelPath(levels, log_mass - math.log(-level.low), variance, passing, states=particles.z)
            level = level._replace(high=high, log_mass=log_mass)
            level = level._replace(thinning=max(level.thinning // 2, 1)) if odds < _most_odds(count) / 3 else level
            guess = extrapolated([(one.high, one.log_probability) for one in (*levels, level)])
            path = LevelPath(levels, guess, variance, states=particles.z)
        return path

    def first_states(self, level: AmountLevel, count: int) -> tuple[Particles, float]:
        """Those of plain draws, enough for about `count` chains, and the log mass that each stands for."""
        run, width, hits, draws = self._run, level.high - level.low, [], 0
        for size in run.batches(math.ceil(count * level.first_draws)):
            u, values = run.stream.normal(size, self._dim), width * run.stream.coarse_uniform(size) - level.high
            inside, draws = self._holds(u, values), draws + size
            hits.append((u[inside], values[inside]))
        none = run.stream.normal(0, self._dim)
        u, values = map(torch.cat, zip((none, none[:, 0]), *hits, strict=True))
        return Particles.first(u, values), math.log(width / max(draws, 1))

    def chains(self, seeds: Particles, level: AmountLevel, tune: bool = False) -> tuple[Particles, AmountLevel]:
        """The `LENGTH` states that follow each seed, chain after chain."""
        stream, kernel, width = self._run.stream, level.kernel, level.high - level.low
        z, depths = seeds.z.new_empty(seeds.size, LENGTH, self._dim), seeds.z.new_empty(seeds.size, LENGTH)
        u, depth = seeds.z, seeds.values + level.high
        for turn in range(LENGTH * level.thinning):
            proposed, length = kernel.propose(u, turn, stream)
            # The amount is reflected at both ends of its range.
            deeper = depth.addcmul(stream.normal(seeds.size), length, value=_AMOUNT_STEP * level.spread)
            deeper = deeper.add_(width).remainder_(2 * width).sub_(width).abs_()
            accepted = self._holds(proposed, deeper - level.high).float()
            kernel = kernel.tuned(turn, accepted) if tune else kernel
            u = torch.lerp(u, proposed, accepted[:, None], out=z[:, turn // level.thinning])
            depth = torch.lerp(depth, deeper, accepted, out=depths[:, turn // level.thinning])
        states = Particles(z.flatten(0, 1), depths.flatten() - level.high, seeds.lineages.repeat_interleave(LENGTH))
        return states, level._replace(kernel=kernel)

    def _mixed(self, seeds: Particles, level: AmountLevel, thinning: int) -> tuple[Particles, AmountLevel, float]:
        """Chains, run again twice as long until they mix, and the odds that show how well they have."""
        distance = max(normal_height(min(level.log_probability, -1)), 1)
        level, before = level._replace(kernel=replace(level.kernel, distance=distance)), math.inf
        while True:
            particles, level = self.chains(seeds, level, tune=True)
            depths = particles.values.view(-1, LENGTH) + level.high
            spread, between, within = torch.stack([depths.mean(), depths.mean(1).var(), depths.var(1).mean()]).tolist()
            # Chains that have hardly moved show no spread, and steps of that size would never free them.
            level = level._replace(spread=max(spread, _LEVEL_PROBABILITY * level.spread))
            odds = between / within if within and spread == level.spread else math.inf
            if max(_APART, 0.75 * before) < odds < math.inf:
                return particles, level._replace(thinning=level.thinning // 2), odds
            longer = 2 * level.thinning
            if (
                odds < _most_odds(seeds.size)
                or longer > thinning
                or self._run.remaining < MOVE_COST * particles.size * longer
            ):
                return particles, level, odds
            seeds, level, before = ends(particles), level._replace(thinning=longer), odds

    def _holds(self, u: Tensor, values: Tensor) -> Tensor:
        size, amounts = self._run.batch_size, (-values).clamp_(min=0)[:, None]
        parts = zip(u.split(size), amounts.split(size), strict=True)
        return joined([self._inside(self.distortion.apply(*part)) for part in parts])


def _most_odds(count: int) -> float:
    """More chains can afford to mix less well."""
    return _MIXED * math.sqrt(max(count / _CHAINS, 1))


def ends(chains: Particles) -> Particles:
    return chains.map(lambda part: part[LENGTH - 1 :: LENGTH].clone())


def extrapolated(levels: list[tuple[float, float]]) -> float:
    """The log probability at 0, from falling amounts and theirs, by the gentlest of the last slopes."""
    (amount, log_probability), last = levels[-1], levels[-_SHOWN_LEVELS - 1 :]
    if len(last) <= _SHOWN_LEVELS or any(higher[0] <= lower[0] for higher, lower in itertools.pairwise(last)):
        return log_probability
    slope = min((higher[1] - lower[1]) / (higher[0] - lower[0]) for higher, lower in itertools.pairwise(last))
    # Between close levels a slope is mostly noise, so it is followed only a few times as far as it was seen.
    return log_probability - _CAUTION * max(slope, 0) * min(amount, _SHOWN_LEVELS * (last[0][0] - amount))
