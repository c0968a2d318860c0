"""The mixture that annealing starts from: how it is fitted, and a kernel that leaves it unchanged."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nnrare.core import Run, work
from nnrare.sampling.kernels import adapted, crank_nicolson
from nnrare.sampling.levels import LevelPilot
from nnrare.sampling.particles import Population, resample
from nnrare.sampling.proposals.tilt_mixture import by_mass
from nnrare.support.arrays import Array, to_array, to_tensor
from nnrare.support.stream import Stream

#: The sizes of annealing's tuning runs, whose failures add shifts.
TUNING_SIZES = (1000, 2000)

# A direction is kept if the shifts' mean square along it is this large. The rest is each gradient's own noise.
_LEAST_SPREAD = 0.12
# The pilot run's failures give shifts, and so do its states on this share of its levels.
_LEVEL_SHARE = 0.6
_SOURCES = 2 + len(TUNING_SIZES)
# Each source gives one shift for this many multiply-adds of an evaluation, within these counts.
_SHIFT_WORK = 1500
_SHIFTS = (24, 192)
# The mixture's shares for a tuning run's failures and for the design points, over that of the pilot run's failures.
_TUNING_SHARE = 2.0
_DESIGN_SHARE = 0.5
# With a rough margin, failures happen short of the distance that their probability implies.
_SHORTENING = 0.9
# Half the moves are this much shorter, since a state where the mixture is thin refuses every long one.
_SHORT = 0.5
# Every so many turns a chain takes its noise to another shift.
_HOP_EVERY = 3


class ShiftMixture:
    """A mixture of unit Gaussians, whose centres [k, dim] are projected on the few directions that they share."""

    def __init__(self, centres: Array, shares: Array, exact: Array, device: torch.device) -> None:
        """`exact` [j, dim] names directions that are kept whole."""
        _, spreads, directions = np.linalg.svd(centres * np.sqrt(shares)[:, None], full_matrices=False)
        _, sizes, basis = np.linalg.svd(
            np.concatenate([exact, directions[:1], directions[spreads**2 >= _LEAST_SPREAD]]), full_matrices=False
        )
        basis = basis[sizes > 1e-6]
        projected = centres @ basis.T
        lengths, left = (np.linalg.norm(part, axis=1, keepdims=True) for part in (centres, projected))
        projected *= lengths / np.maximum(left, lengths / 2 + 1e-30)
        self.shares, self.basis, self.centres = (to_tensor(part, device) for part in (shares, basis, projected))
        self._offsets = to_tensor(np.log(shares) - np.square(projected).sum(1) / 2, device)

    def draw(self, count: int, stream: Stream) -> Tensor:
        noise = stream.normal(count, self.basis.shape[1])
        return noise.addmm_(self.centres[stream.choice(self.shares, count)], self.basis)

    def log_weights(self, z: Tensor) -> Tensor:
        """The log of the standard normal's density over the mixture's."""
        return -self._log_ratios(z).logsumexp(1)

    def sources(self, z: Tensor, uniform: Tensor) -> Tensor:
        """A draw of the shift that each state came from."""
        sums = self._log_ratios(z).softmax(1).cumsum(1)
        return torch.searchsorted(sums, (1 - uniform[:, None]).float() * sums[:, -1:])[:, 0]

    def _log_ratios(self, z: Tensor) -> Tensor:
        """The log of each shift's share of the mixture's density, over the standard normal's, [n, k]."""
        return torch.addmm(self._offsets, z @ self.basis.T, self.centres.T)


@dataclass(frozen=True)
class MixtureKernel:
    """A Crank-Nicolson step on the noise around a state's own shift, which is sometimes added to another shift."""

    mixture: ShiftMixture
    step: Tensor
    acceptance: float

    def propose(self, z: Tensor, turn: int, stream: Stream) -> Tensor:
        mixture, step = self.mixture, self.step * _SHORT if turn % 2 else self.step
        before = mixture.sources(z, stream.uniform(len(z)))
        after = stream.choice(mixture.shares, len(z)) if (turn + 1) % _HOP_EVERY == 0 else before
        change = mixture.centres[after] - (1 - step**2).sqrt() * mixture.centres[before]
        return crank_nicolson(z, stream.normal(*z.shape), step).addmm_(change, mixture.basis)

    def tuned(self, turn: int, accepted: Tensor, changed: Tensor) -> "MixtureKernel":
        plain = turn % 2 == 0 and (turn + 1) % _HOP_EVERY
        return replace(self, step=adapted(self.step, accepted, self.acceptance, most=1)) if plain else self


class ShiftFit:
    """Shifts to the design points, and along the gradients at states in or near the event."""

    def __init__(self, pilot: LevelPilot, run: Run, most: float) -> None:
        assert pilot.failures is not None
        problem, points = pilot.importance.problem, pilot.design_points
        self._pilot, self._run = pilot, run
        self.most_shifts = min(_SOURCES * np.clip(work(problem) / _SHIFT_WORK, *_SHIFTS), most)
        self._designed, self._shares = np.empty((0, problem.dim)), np.empty(0)
        if points is not None and (kept := points.significant()).any():
            self._designed, self._shares = points.shifts(kept), _DESIGN_SHARE * by_mass(points.distances[kept], 0.3)
        self._centres = self._designed
        self._follow(pilot.failures, 1.0)
        self._follow(torch.cat(pilot.level_states[-math.ceil(_LEVEL_SHARE * len(pilot.level_states)) :]), 1.0)

    def add(self, population: Population) -> ShiftMixture:
        """The pilot run's failures descend from a few lineages, and a tuning run's from many."""
        if population.log_weights.max() > -math.inf:
            rows = resample(population.log_weights, _SHIFTS[1], self._run.stream.uniform(1))
            self._follow(population.particles.z[rows], _TUNING_SHARE)
        return self.mixture()

    def mixture(self) -> ShiftMixture:
        shares = self._shares / self._shares.sum()
        return ShiftMixture(_SHORTENING * self._centres, shares, self._designed, self._run.device)

    def _follow(self, z: Tensor, share: float) -> None:
        z = z[:: math.ceil(_SOURCES * len(z) / self.most_shifts)]
        slopes = to_array(self._pilot.importance.gradients(z, self._run)[1])
        directions = slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-150)
        self._centres = np.concatenate([self._centres, self._pilot.distance * directions])
        self._shares = np.concatenate([self._shares, np.full(len(slopes), share / len(slopes))])
