"""Groups of particles that climb side by side in one batch but never mix, so that each is an independent replicate."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nnrare.arrays import Array, Indices, to_array, to_indices, to_tensor
from nnrare.estimators.moves import Move
from nnrare.estimators.ranks import Ranks
from nnrare.problems.base import Problem
from nnrare.run import HUGE, Run

#: The most numbers that one population of particles holds, 128 MB.
MOST_ELEMENTS = 2**25
#: How many states each chain gives at each level.
CHAIN_LENGTH = 10
#: The share of gradient-free moves that tuning aims to have accepted.
TARGET_ACCEPTANCE = 0.35

_GUIDED_TOP = -0.01
_MOVE_SIZES = (1e-5, 3.0)


@dataclass(frozen=True)
class Landscape:
    """A problem in the normal space, with one number to climb: the highest margin, each branch in its own unit.

    Any positive units give the same event. Units in which a margin reads as a distance to failure keep a rival that
    is high but far from hiding one that is low but near.

    Attributes:
        guides: points [k, dim] known to lie at failure regions. Nearing one also counts as height, though never as
            failure, which leads particles to regions that the margins give no hint of.
        ranks: from a climb without guides. They put the margins on the guides' scale, so that at every level about as
            many particles follow the one as the other.
    """

    problem: Problem
    units: Tensor
    guides: Tensor | None = None
    ranks: Ranks | None = None

    def heights(self, margins: Tensor) -> Tensor:
        """By the margins alone."""
        return (margins * self.units).amax(1).clamp_(-HUGE, HUGE)

    def evaluate(self, z: Tensor, run: Run) -> Tensor:
        return self.guided(z, self.heights(run.margins(self.problem, z)))

    def guided(self, z: Tensor, heights: Tensor) -> Tensor:
        return heights if self.guides is None else self._on_guides_scale(heights)[0].maximum(self._nearness(z)[0])

    def slopes(self, z: Tensor, run: Run) -> tuple[Tensor, Tensor]:
        """The heights [n] and their gradients [n, dim]."""
        margins, gradients = run.gradients(self.problem, z, lambda rows, _: (rows * self.units).argmax(1))
        heights, scales = self.heights(margins), self.units[(margins * self.units).argmax(1)]
        if self.guides is None:
            return heights, gradients.mul_(scales[:, None])
        (heights, stretches), (nearness, nearest) = self._on_guides_scale(heights), self._nearness(z)
        led = nearness > heights
        gradients.mul_((scales * stretches * ~led)[:, None])
        gradients.addcmul_(self._guide_lines[0][nearest], (led & (nearness < _GUIDED_TOP))[:, None].to(z.dtype))
        return heights.maximum(nearness), gradients

    def _on_guides_scale(self, heights: Tensor) -> tuple[Tensor, Tensor | float]:
        """The heights as minus a distance in sigmas, and the derivative of that. Their signs are kept."""
        if self.ranks is None:
            return heights, 1.0
        ranks, slopes = self.ranks(to_array(heights))
        short = to_tensor(np.clip(ranks - self.ranks.boundary, -HUGE, HUGE), heights.device)
        return torch.where(heights >= 0, short.clamp(min=0), short.clamp(max=-1e-6)), to_tensor(slopes, heights.device)

    def _nearness(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the distance to the nearest guide's half-space, and which guide that is."""
        directions, distances = self._guide_lines
        nearness, nearest = (z @ directions.T - distances).max(1)
        return nearness.clamp_(max=_GUIDED_TOP), nearest

    @cached_property
    def _guide_lines(self) -> tuple[Tensor, Tensor]:
        assert self.guides is not None
        distances = self.guides.norm(dim=1).clamp_(min=1e-6)
        return self.guides / distances[:, None], distances


@dataclass(frozen=True)
class Particles:
    """States z [groups, size, dim] and their heights [groups, size]."""

    z: Tensor
    heights: Array

    @classmethod
    def plain(cls, landscape: Landscape, run: Run, groups: int, size: int) -> "Particles":
        z = run.stream.normal(groups * size, landscape.problem.dim)
        return cls(z.view(groups, size, -1), to_array(landscape.evaluate(z, run)).reshape(groups, size))

    def seeds(self, level: float, count: int, run: Run) -> "Particles":
        """`count` of each group's particles at or above the level, as evenly as can be.

        A group with none borrows from the others to keep the batch whole; its caller counts it as dead.
        """
        groups, size = self.heights.shape
        alive = self.heights >= level
        order = np.argsort(np.where(alive, run.stream.numpy.random(alive.shape), 2), axis=1)
        survivors = alive.sum(1, keepdims=True)
        rows = np.take_along_axis(order, np.arange(count) % np.maximum(survivors, 1), 1)
        rows += size * np.arange(groups)[:, None]
        dead = survivors[:, 0] == 0
        if dead.any():
            rows[dead] = run.stream.numpy.choice(np.flatnonzero(alive), (int(dead.sum()), count))
        z = self.z.flatten(0, 1).index_select(0, to_indices(rows.ravel(), self.z.device))
        return Particles(z.view(groups, count, -1), self.heights.ravel()[rows])

    def walk(
        self, level: float, move: Move, landscape: Landscape, run: Run, *, tune: bool = False
    ) -> tuple["Particles", Move]:
        """Run a chain from each particle, held at or above the level, and keep every state."""
        groups, chains, dim = self.z.shape
        z, heights = self.z.flatten(0, 1), to_tensor(self.heights.ravel(), self.z.device)
        states = torch.empty(CHAIN_LENGTH, groups * chains, dim, dtype=z.dtype, device=z.device)
        trace = []
        for turn in range(CHAIN_LENGTH):
            proposed = move.propose(z, turn, run.stream)
            proposed_heights = landscape.evaluate(proposed, run)
            accepted = proposed_heights >= level
            rows = accepted.nonzero()[:, 0]
            z = states[turn].copy_(z).index_copy_(0, rows, proposed.index_select(0, rows))
            heights = torch.where(accepted, proposed_heights, heights)
            trace.append(heights)
            if tune and not move.is_swap(turn):
                size = move.size * math.exp(len(rows) / len(z) - TARGET_ACCEPTANCE)
                move = Move(move.geometry, min(max(size, _MOVE_SIZES[0]), _MOVE_SIZES[1]), move.swap)
        walked = states.transpose(0, 1).reshape(groups, chains * CHAIN_LENGTH, dim)
        return Particles(walked, to_array(torch.stack(trace, 1)).reshape(groups, -1)), move


def resample(log_weights: Array, run: Run) -> tuple[Indices, Array]:
    """Systematic resampling within each group [groups, size]: rows of the whole batch, and log mean weights."""
    groups, size = log_weights.shape
    tops = log_weights.max(1, keepdims=True)
    sums = np.exp(log_weights - tops).cumsum(1)
    starts = np.arange(groups)[:, None]
    positions = starts + (np.arange(size) + run.stream.numpy.random((groups, 1))) / size
    rows = (starts + sums / sums[:, -1:]).ravel().searchsorted(positions)
    return np.clip(rows, size * starts, size * (starts + 1) - 1).ravel(), tops[:, 0] + np.log(sums[:, -1] / size)
