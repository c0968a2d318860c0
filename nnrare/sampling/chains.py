"""Markov chains whose every state is kept, and the gradient-free kernel of subset simulation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from nnrare.sampling.kernels import JumpFloors, adapted, crank_nicolson, fresh_jump, redraw, swap
from nnrare.sampling.particles import Evaluate, Particles
from nnrare.support.arrays import Array, DeviceArray, to_array, to_tensor
from nnrare.support.stream import Stream

#: How many states each chain gives, and the share of gradient-free proposals that tuning aims to have accepted.
CHAIN_LENGTH, TARGET_ACCEPTANCE = 10, 0.35
#: Up to this dimension a few hundred particles can estimate a whole covariance.
LOW_DIMENSION = 48
# Along a direction that leads to failure, the best step is about this many times the chains' spread.
_STEP_OVER_SPREAD = 1.3
# Copies of fewer states than this, as just after a plateau, seem to have no spread, and would freeze the chains.
_FEWEST_MEASURED = 8
# Seeds are few and related, so by chance one axis may seem this many times narrower than the next. Shorter steps along
# it would make it narrower still, until the chains froze and the estimate fell by orders of magnitude.
_CHANCE_GAP = 2.0
_SIZES = (1e-5, 3.0)
# A swap moves mostly the largest element, and sometimes one of the next few.
_SWAPPED_RANKS = DeviceArray([0, 0, 0, 0, 1, 1, 2, 3, 4, 5])
# Where a fresh jump changes this share of the chains, the jump is all that matters.
_JUMP_MATTERS = 0.5


class Kernel(Protocol):
    def propose(self, z: Tensor, turn: int, stream: Stream) -> Tensor: ...

    def tuned(self, turn: int, accepted: Tensor, changed: Tensor) -> Self:
        """After a turn in which these chains [n] accepted their proposals, and these changed their values."""


AnyKernel = TypeVar("AnyKernel", bound=Kernel)


def run_chains(
    seeds: Particles,
    kernel: AnyKernel,
    evaluate: Evaluate,
    accept: Callable[[Particles, Particles], Tensor],
    stream: Stream,
    length: int,
    tune: bool = False,
) -> tuple[Particles, AnyKernel]:
    """The `length` states that follow each seed, chain after chain. `accept` takes the proposals and the states."""
    z, latest, states = seeds.z.new_empty(seeds.size, length, seeds.z.shape[1]), seeds, []
    for turn in range(length):
        proposed = evaluate(kernel.propose(latest.z, turn, stream))
        accepted = accept(proposed, latest)
        if tune:
            kernel = kernel.tuned(turn, accepted, accepted & (proposed.values != latest.values))
        # With weights of 0 and 1 this chooses exactly, several times faster than torch.where, and in its final place.
        moved = torch.lerp(latest.z, proposed.z, accepted[:, None].to(z.dtype), out=z[:, turn])
        latest = proposed._replace(z=moved).where(accepted, latest._replace(z=moved))
        states.append(latest._replace(z=moved[:, :0]))
    chains = states[0].map(lambda *parts: torch.stack(parts, 1).flatten(0, 1), *states[1:])
    return chains._replace(z=z.flatten(0, 1)), kernel


class Move(Enum):
    STEP, SWAP, JUMP = auto(), auto(), auto()
    #: A few elements are drawn afresh, since a short step seldom changes a discrete one.
    REDRAW = auto()
    #: The decisive draws take a step of their own size, and the others' step leaves them alone.
    DECISIVE = auto()


#: The moves of a chain's turns, in a cycle: under light tails; heavy ones; heavy ones whose harmful jumps are known.
STEPS = (Move.STEP,)
SWAPS = (Move.SWAP, Move.STEP)
JUMPS = (*(Move.JUMP, Move.STEP) * 3, Move.JUMP, Move.SWAP, Move.JUMP, Move.STEP)
_ONLY_JUMPS = (*(Move.JUMP,) * 9, Move.STEP)


@dataclass(frozen=True)
class Subspace:
    """Orthonormal directions [k, dim] in which chains are confined. Steps along them are `min(size * scales, caps)`."""

    directions: Tensor
    scales: Tensor
    caps: Tensor

    @classmethod
    def of(cls, z: Tensor, leading: Array, height: float) -> "Subspace":
        """Measure states [n, dim] that lie about `height` sigmas out along the orthonormal `leading` [j, dim]."""
        dim, count, directions, distinct = z.shape[1], len(leading), leading, len(z[:, 0].unique())
        if dim <= LOW_DIMENSION and distinct > max(2 * dim, _FEWEST_MEASURED):
            rest = np.linalg.svd(np.eye(dim) - leading.T @ leading)[2][: dim - count]
            projected = to_array(z) @ rest.T
            projected -= projected.mean(0)
            directions = np.concatenate([leading, np.linalg.eigh(projected.T @ projected)[1].T @ rest])
        basis = to_tensor(directions, z.device)
        scales, caps = np.ones((2, len(basis)))
        if distinct > _FEWEST_MEASURED:
            scales = np.clip(to_array(z @ basis.T).std(0), 1e-7, 1)
            scales[count:] = _evened(scales[count:])
        caps[:count] = np.minimum(_STEP_OVER_SPREAD * np.minimum(scales[:count], 1 / max(height, 1)), 1)
        scales[:count] = 1
        return cls(basis, to_tensor(scales, z.device), to_tensor(caps, z.device))


def _evened(spreads: Array) -> Array:
    """Those along principal axes, pooled between the gaps that are too wide for chance."""
    ordered = np.sort(spreads)
    groups = np.searchsorted(ordered[1:][ordered[1:] > _CHANCE_GAP * ordered[:-1]], spreads, side="right")
    return np.sqrt(np.bincount(groups, spreads**2) / np.bincount(groups))[groups]


@dataclass(frozen=True)
class LevelKernel:
    """Short steps in the subspace and long ones across it, which mix many times faster than one size for all.

    Attributes:
        sizes: of each kind of move that has one.
        decisive: [dim], 1 at each decisive draw, which no direction of the subspace may touch.
    """

    subspace: Subspace
    sizes: Mapping[Move, Tensor]
    moves: tuple[Move, ...] = STEPS
    jumps: JumpFloors | None = None
    acceptance: float = TARGET_ACCEPTANCE
    decisive: Tensor | None = None

    def propose(self, z: Tensor, turn: int, stream: Stream) -> Tensor:
        move, (count, dim) = self.moves[turn % len(self.moves)], z.shape
        if move is Move.SWAP:
            ranks = _SWAPPED_RANKS.like(z)
            chosen = ranks[stream.integers(len(ranks), count)].long().clamp_(max=dim - 1)
            largest = z.topk(min(int(_SWAPPED_RANKS.array[-1]) + 1, dim), 1).indices
            return swap(z, largest.gather(1, chosen[:, None])[:, 0], stream.integers(dim, count))
        if move is Move.REDRAW:
            return redraw(z, stream.normal(count, dim), stream.coarse_uniform(count, dim), self.sizes[move] ** 2)
        if move is Move.DECISIVE:
            assert self.decisive is not None
            return crank_nicolson(z, stream.normal(count, dim), self.sizes[move].clamp(max=1) * self.decisive)
        step, along = self._steps
        if move is Move.STEP:
            moved = crank_nicolson(z, stream.normal(count, dim), step, along)
            return moved if self.decisive is None else torch.lerp(moved, z, self.decisive)
        assert self.jumps is not None
        step, chosen = torch.ones_like(step) if self.moves is _ONLY_JUMPS else step, self.jumps.log_tails.softmax(0)
        return fresh_jump(
            z, stream.normal(count, dim), step, stream.choice(chosen, count), stream.uniform(count), self.jumps
        )

    def tuned(self, turn: int, accepted: Tensor, changed: Tensor) -> "LevelKernel":
        if (move := self.moves[turn % len(self.moves)]) in self.sizes:
            size = adapted(self.sizes[move], accepted, self.acceptance, *_SIZES)
            return replace(self, sizes={**self.sizes, move: size})
        only_jumps = self.jumps is not None and turn == 0 and changed.float().mean() > _JUMP_MATTERS
        return replace(self, moves=_ONLY_JUMPS) if only_jumps else self

    @cached_property
    def _steps(self) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        subspace, size = self.subspace, self.sizes[Move.STEP]
        return size.clamp(max=1), (subspace.directions, (size * subspace.scales).minimum(subspace.caps))
