"""A population of particles, the height that it climbs, and the first draw that each particle descends from."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nnrare.core.problem import Problem
from nnrare.core.run import HUGE, Run
from nnrare.sampling.kernels import Move
from nnrare.sampling.ranks import Ranks
from nnrare.support.arrays import Array, Indices, to_array, to_indices, to_tensor

#: The most numbers that one population of particles holds, 128 MB.
MOST_ELEMENTS = 2**25
#: How many states each chain gives at each level.
CHAIN_LENGTH = 10

_GUIDED_TOP = -0.01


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
    """States z [n, dim], their heights [n], and their lines [n]: the first draw that each descends from, rising."""

    z: Tensor
    heights: Array
    lines: Indices

    @classmethod
    def plain(cls, landscape: Landscape, run: Run, size: int) -> "Particles":
        z = run.stream.normal(size, landscape.problem.dim)
        return cls(z, to_array(landscape.evaluate(z, run)), np.arange(size))

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: Indices) -> "Particles":
        return Particles(self.z.index_select(0, to_indices(rows, self.z.device)), self.heights[rows], self.lines[rows])

    def seeds(self, level: float, count: int, run: Run) -> "Particles":
        """`count` of the particles at or above the level, of which there must be one."""
        return self[resample(np.where(self.heights >= level, 0, -math.inf), count, run)]

    def walk(
        self, level: float, move: Move, landscape: Landscape, run: Run, *, tune: bool = False
    ) -> tuple["Particles", Move]:
        """Run a chain from each particle, held at or above the level, and keep every state, chain after chain."""
        chains, heights = Chains(self.z), self.heights
        trace = []
        for turn in range(CHAIN_LENGTH):
            proposed = move.propose(chains.latest, turn, run.stream)
            reached = to_array(landscape.evaluate(proposed, run))
            accepted = reached >= level
            if tune:
                move = move.tuned(turn, accepted.mean(), (accepted & (reached != heights)).mean())
            chains.advance(proposed, accepted)
            heights = np.where(accepted, reached, heights)
            trace.append(heights)
        return Particles(chains.states, np.stack(trace, 1).ravel(), self.lines.repeat(CHAIN_LENGTH)), move


class Chains:
    """The `CHAIN_LENGTH` states that follow each start [n, dim]."""

    def __init__(self, starts: Tensor) -> None:
        self.latest, self._turn = starts, 0
        self._states = starts.new_empty(len(starts), CHAIN_LENGTH, starts.shape[1])

    def advance(self, proposed: Tensor, accepted: np.ndarray) -> None:
        # With weights of 0 and 1 this chooses exactly, and is several times faster than torch.where.
        weights = to_tensor(accepted[:, None], proposed.device)
        self.latest = torch.lerp(self.latest, proposed, weights, out=self._states[:, self._turn])
        self._turn += 1

    @property
    def states(self) -> Tensor:
        return self._states.flatten(0, 1)


def resample(log_weights: Array, count: int, run: Run) -> Indices:
    """Systematic resampling. The rows rise, so a line stays together and gets its share to within one particle."""
    sums = np.exp(log_weights - log_weights.max()).cumsum()
    positions = (np.arange(count) + 1 - run.stream.numpy.random()) * (sums[-1] / count)
    return sums.searchsorted(np.minimum(positions, sums[-1]))
