"""Annealed importance sampling with resampling, for margins too rough for any simple proposal.

A convolutional network can fail in a continuum of ways, and importance weights then span many orders of magnitude.
But a mixture of shifts along the gradients at known failures is most of the way there. So particles start from that
mixture, and its weight is applied in a few steps, with Markov moves between them (Neal, "Annealed importance
sampling"). Every state of every chain is kept (Dau and Chopin, "Waste-free sequential Monte Carlo"). The moves are
built on the mixture, so they are long, can hop between failure regions, and need no gradient.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from nnrare.core.problem import Problem
from nnrare.core.result import Estimate
from nnrare.core.run import Run, work
from nnrare.estimators.base import Family, require_gradients
from nnrare.sampling.importance import scouted_failures
from nnrare.sampling.kernels import TARGET_ACCEPTANCE
from nnrare.sampling.levels import Scouting
from nnrare.sampling.particles import CHAIN_LENGTH, Chains, Particles, resample
from nnrare.sampling.populations import Outcome, Populations, prepare, unreached
from nnrare.sampling.proposals.shift_mixture import Shifts
from nnrare.sampling.proposals.tilt_mixture import by_mass
from nnrare.search.averaged import Targets
from nnrare.stats.normal import normal_height
from nnrare.stats.weights import log_sum
from nnrare.support.arrays import Array, to_array

# The shifts follow the gradients at some of the scouting run's failures, of its states on this share of its levels,
# and of each pilot's failures: at one of each for this many multiply-adds of an evaluation, within these counts.
_TRAIL_SHARE = 0.6
_PILOTS = (1000, 2000)
_FOLLOWINGS = 2 + len(_PILOTS)
_FOLLOWED_WORK = 1500
_FOLLOWED = (24, 192)
# The mixture's shares for a pilot's failures and for the gradient search's targets, over that of the scouted failures.
_PILOT_SHARE = 2.0
_SEARCHED_SHARE = 0.5
# With a rough margin, failures happen short of the distance that their probability implies.
_SHORTENING = 0.9
# Short of failure, the target falls off this many times as fast as the noise's law rises.
_STEEPNESS = 1.5
# Each step leaves this share of the particles effective, and the last, which also drops the non-failures, this one.
_EFFECTIVE = (0.35, 0.2)
_MOST_STEPS = 30
# Half the moves are this much shorter, since a state where the mixture is thin refuses every long one.
_SHORT = 0.5
# Every so many turns a chain takes its noise to another shift.
_HOP_EVERY = 3
# A failure is within reach if the first draws visit its like this often. A run is made long enough that the share out
# of reach is below this part of its standard error.
_VISITS = 3
_UNSEEN_OVER_ERROR = 0.5
_VARIANCE_GUESS = 50.0
_STEPS_GUESS = 4


@dataclass(frozen=True, kw_only=True)
class Annealing:
    """Tempering from a mixture of shifts to the failures. `samples` is the number of particles at each step."""

    name: ClassVar[str] = "annealing"

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        require_gradients(self.name, problem)
        scouting, targets = prepare(problem, run)
        if scouting.failures is None:
            return unreached(self.name, scouting)
        witnesses = scouted_failures(problem, run)
        return AnnealedRuns(scouting, run, targets, [] if witnesses is None else [witnesses]).afresh()


class AnnealedRuns(Populations):
    name = Annealing.name
    family = Family.TEMPERING
    unit = CHAIN_LENGTH

    def __init__(self, scouting: Scouting, run: Run, targets: Targets | None, witnesses: list[Tensor]) -> None:
        """`witnesses` are failures that an independent run found, other than the scouting run's."""
        super().__init__(scouting, run)
        self._ranks, self._witnesses = scouting.ranks(), witnesses
        self._searched, self._shares = np.empty((0, scouting.landscape.problem.dim)), np.empty(0)
        if targets is not None and (kept := targets.significant()).any():
            self._searched, self._shares = targets.shifts(kept), _SEARCHED_SHARE * by_mass(targets.distances[kept], 0.3)
        self._centres = self._searched
        problem = scouting.landscape.problem
        self._followed = min(np.clip(work(problem) / _FOLLOWED_WORK, *_FOLLOWED), self._most / _FOLLOWINGS)
        self.copies += 2 * _FOLLOWINGS * self._followed / problem.dim  # a state also has a value for each shift
        self._distance = max(normal_height(min(scouting.log_probability, -1e-3)), 0)
        #: The power on the weights at each step, and the size of the moves there. A pilot sets them.
        self._ladder: list[tuple[float, float]] | None = None

    @property
    def variance_guess(self) -> float:
        return _VARIANCE_GUESS

    @property
    def particle_cost(self) -> int:
        return _STEPS_GUESS if self._ladder is None else 1 + len(self._ladder)

    def add(self, count: int) -> None:
        if self._ladder is None and self._affordable:
            self.learn()
        super().add(count)

    def learn(self) -> None:
        """Fit the shifts and choose the steps on populations that no estimate uses, so that the others are unbiased."""
        scouting = self.scouting
        assert scouting.failures is not None
        self._follow(scouting.failures, 1.0)
        self._follow(torch.cat(scouting.trail[-math.ceil(_TRAIL_SHARE * len(scouting.trail)) :]), 1.0)
        for size in _PILOTS:
            outcome = self._plan(
                CHAIN_LENGTH * max(int(min(size, self._affordable / 10, self._most)) // CHAIN_LENGTH, 1)
            )
            # The scouting run's failures descend from a few lines, and a pilot's from many.
            if log_sum(outcome.log_weights) > -math.inf:
                self._follow(outcome.particles[resample(outcome.log_weights, _FOLLOWED[1], self.run)].z, _PILOT_SHARE)
        if self._witnesses:
            self._witnessed = self._shifts.log_weights(torch.cat(self._witnesses))

    def _follow(self, z: Tensor, share: float) -> None:
        """Add shifts along the gradients at some of these states."""
        slopes = to_array(self.scouting.landscape.slopes(z[:: math.ceil(len(z) / self._followed)], self.run)[1])
        directions = slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-150)
        self._centres = np.concatenate([self._centres, self._distance * directions])
        self._shares = np.concatenate([self._shares, np.full(len(slopes), share / len(slopes))])
        shares = self._shares / self._shares.sum()
        self._shifts = Shifts(_SHORTENING * self._centres, shares, self._searched, self.run.device)

    def _simulate(self, size: int) -> Outcome | None:
        particles, log_weights = self._start(size)
        log_each, applied = -math.log(size), 0.0
        for power, step in self._ladder or ():
            if self.run.out_of_time:
                return None
            log_each += log_sum((power - applied) * log_weights) - math.log(size)
            particles, log_weights, _ = self._advance(particles, log_weights, applied, power, step)
            applied = power
        return Outcome(particles, np.where(particles.heights >= 0, log_each + (1 - applied) * log_weights, -math.inf))

    @property
    def missed_share(self) -> float | None:
        if not (self.weights.hits and self._witnesses):
            return None
        return float((self._log_sizes_needed() > math.log(self.weights.count)).mean())

    def _lacking(self, error: float) -> float:
        lacking = super()._lacking(error)
        if self._ladder is None or not self._witnesses:
            return lacking
        log_needed = float(np.quantile(self._log_sizes_needed(), 1 - _UNSEEN_OVER_ERROR * error))
        short = math.exp(min(log_needed, 200)) - self.weights.count
        return max(lacking, short, self.weights.count / 5) if short > 0 else lacking

    def _log_sizes_needed(self) -> Array:
        """For each witness, the size of a run that would reach it.

        The moves tame the weights' variance, but hardly lead anywhere that the first draws do not. A run that is too
        short for the thin parts of the mixture comes out low and sure of itself.
        """
        log_probability = self.weights.log_mean if self.weights.hits else self.scouting.log_probability
        return self._witnessed - log_probability + math.log(_VISITS)

    def _plan(self, size: int) -> Outcome:
        """Run a population that chooses its own steps, and keep those. Its weights are right up to a factor."""
        particles, log_weights = self._start(size)
        ladder: list[tuple[float, float]] = []
        applied, step = 0.0, 1.0
        while applied < 1 and len(ladder) < _MOST_STEPS and self.run.remaining > size:
            last = (1 - applied) * log_weights[particles.heights >= 0]
            if len(last) and _effective_size(last) >= _EFFECTIVE[1] * size:
                break
            rises = (1 - applied) * np.geomspace(1, 1e-3, 60)
            rise = next((r for r in rises if _effective_size(r * log_weights) >= _EFFECTIVE[0] * size), rises[-1])
            power = 1.0 if rise == rises[0] else applied + float(rise)
            particles, log_weights, step = self._advance(particles, log_weights, applied, power, step, tune=True)
            ladder.append((power, step))
            applied = power
        self._ladder = ladder
        return Outcome(particles, np.where(particles.heights >= 0, (1 - applied) * log_weights, -math.inf))

    def _start(self, size: int) -> tuple[Particles, Array]:
        stream = self.run.stream
        z = self._shifts.shift(
            stream.normal(size, self.scouting.landscape.problem.dim), self._shifts.choose(size, stream)
        )
        heights, log_weights = self._weigh(z)
        return Particles(z, heights, np.arange(size)), log_weights

    def _weigh(self, z: Tensor) -> tuple[Array, Array]:
        """The heights, and the log of the target over the mixture. On failures the target is the noise's own law."""
        heights = to_array(self.scouting.landscape.evaluate(z, self.run))
        shortfalls = np.where(heights >= 0, 0, np.clip(self._ranks(heights)[0] - self._ranks.boundary, -1e3, 0))
        return heights, _STEEPNESS * self._distance * shortfalls + self._shifts.log_weights(z)

    def _advance(
        self, particles: Particles, log_weights: Array, applied: float, power: float, step: float, *, tune: bool = False
    ) -> tuple[Particles, Array, float]:
        """Resample for the higher power, and run a chain from each particle drawn."""
        stream, shifts = self.run.stream, self._shifts
        rows = resample((power - applied) * log_weights, len(particles) // CHAIN_LENGTH, self.run)
        seeds = particles[rows]
        chains, trace = Chains(seeds.z), [np.stack([seeds.heights, log_weights[rows]])]
        for turn in range(CHAIN_LENGTH):
            # A Crank-Nicolson step on the noise around a shift leaves the mixture unchanged, so only weights decide.
            hop, size = turn % _HOP_EVERY == _HOP_EVERY - 1, step * (_SHORT if turn % 2 else 1)
            keep = math.sqrt(1 - size**2)
            sources = shifts.sources(chains.latest, stream)
            proposed = stream.normal(*seeds.z.shape).mul_(size).add_(chains.latest, alpha=keep)
            shifts.shift(proposed, shifts.choose(len(rows), stream) if hop else sources, sources, keep)
            values = np.stack(self._weigh(proposed))
            accepted = stream.log_uniform(len(rows)) < power * (values[1] - trace[-1][1])
            chains.advance(proposed, accepted)
            trace.append(np.where(accepted, values, trace[-1]))
            if tune and not hop and size == step:
                step = min(step * math.exp(accepted.mean() - TARGET_ACCEPTANCE), 1.0)
        heights, log_weights = np.stack(trace[1:], 2).reshape(2, -1)
        return Particles(chains.states, heights, seeds.lines.repeat(CHAIN_LENGTH)), log_weights, step


def _effective_size(log_weights: Array) -> float:
    return float(1 / np.square(softmax(log_weights)).sum())
