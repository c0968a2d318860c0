"""Gradient-free Markov moves that leave the standard normal unchanged, for chains held above a level.

The move is the preconditioned Crank-Nicolson step, `keep * z + step * noise`. It takes short steps along the few
directions in which the chains are hemmed in and long ones along the rest, which mixes many times faster than one
step size for all.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from nnrare.sampling.jump_kernels import FreshJump, swap
from nnrare.support.arrays import Array, to_array, to_tensor
from nnrare.support.stream import Stream

#: The share of gradient-free moves that tuning aims to have accepted.
TARGET_ACCEPTANCE = 0.35
#: Up to this dimension a few hundred particles can estimate a whole covariance.
LOW_DIMENSION = 48
# Along a direction that leads to failure, the best step is about this many times the chains' spread.
_STEP_OVER_SPREAD = 1.3
# Copies of fewer states than this, as after a leap off a plateau, seem to have no spread, and would freeze the chains.
_FEWEST_MEASURED = 8
_SIZES = (1e-5, 3.0)
# The turns of a chain under heavy tails: a plain step, a swap, or a fresh jump. Where this share of the chains is
# changed by a fresh jump, the jump is all that matters: then it takes most turns, and the rest is drawn anew with it.
_TURNS = {"light": "p", "heavy": "sp", "matched": "jpjpjpjsjp", "eager": "jjjjjjjjjp"}
_EAGER_SHARE = 0.5


@dataclass(frozen=True)
class Geometry:
    """Orthonormal directions [k, dim], and the chains' spread along each; the first `leading` lead to failure."""

    directions: Tensor
    spreads: Array
    leading: int

    @classmethod
    def of(cls, particles: Tensor, leads: Array, height: float) -> "Geometry":
        """Measure particles [n, dim] that lie about `height` sigmas out along the orthonormal `leads` [k, dim]."""
        dim = particles.shape[1]
        directions, distinct = leads, len(particles[:, 0].unique())
        if dim <= LOW_DIMENSION and distinct > max(2 * dim, _FEWEST_MEASURED):
            rest = np.linalg.svd(np.eye(dim) - leads.T @ leads)[2][: dim - len(leads)]
            projected = to_array(particles) @ rest.T
            projected -= projected.mean(0)
            directions = np.concatenate([leads, np.linalg.eigh(projected.T @ projected)[1].T @ rest])
        basis = to_tensor(directions, particles.device)
        spreads = np.clip(to_array(particles @ basis.T).std(0), 1e-7, 1)
        if distinct <= _FEWEST_MEASURED:
            spreads[:] = 1
        spreads[: len(leads)] = np.minimum(spreads[: len(leads)], 1 / max(height, 1))
        return cls(basis, spreads, len(leads))


@dataclass(frozen=True)
class Move:
    """The proposals of each turn of a chain.

    Attributes:
        turns: a key of `_TURNS`.
        fresh: needed for "matched" and "eager".
    """

    geometry: Geometry
    size: float
    turns: str = "light"
    fresh: FreshJump | None = None

    def tuned(self, turn: int, accepted: float, changed: float) -> "Move":
        """After a turn in which these shares of the chains accepted their proposal, and changed their height."""
        if self._kind(turn) == "p":
            return replace(self, size=float(np.clip(self.size * math.exp(accepted - TARGET_ACCEPTANCE), *_SIZES)))
        return replace(self, turns="eager") if self.fresh and turn == 0 and changed > _EAGER_SHARE else self

    def _kind(self, turn: int) -> str:
        return _TURNS[self.turns][turn % len(_TURNS[self.turns])]

    @cached_property
    def _steps(self) -> tuple[float, float, Tensor, Tensor]:
        """The step and the share kept in general, and what each direction adds to them."""
        geometry, step = self.geometry, min(self.size, 1.0)
        steps = self.size * geometry.spreads
        steps[: geometry.leading] = np.minimum(self.size, _STEP_OVER_SPREAD * geometry.spreads[: geometry.leading])
        steps, keep, device = np.minimum(steps, 1), math.sqrt(1 - step**2), geometry.directions.device
        return step, keep, to_tensor(steps - step, device), to_tensor(np.sqrt(1 - steps**2) - keep, device)

    def propose(self, z: Tensor, turn: int, stream: Stream) -> Tensor:
        if self._kind(turn) == "s":
            return swap(z, stream)
        if self.fresh and self._kind(turn) == "j":
            return self.fresh(z, 1.0 if self.turns == "eager" else min(self.size, 1.0), stream)
        noise, directions = stream.normal(*z.shape), self.geometry.directions
        step, keep, extra_step, extra_keep = self._steps
        if not len(directions):
            return noise.mul_(step).add_(z, alpha=keep)
        extra = (z @ directions.T).mul_(extra_keep).addcmul_(noise @ directions.T, extra_step)
        return noise.addmm_(extra, directions, beta=step).add_(z, alpha=keep)
