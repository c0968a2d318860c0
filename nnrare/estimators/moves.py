"""Gradient-free Markov moves that leave the standard normal unchanged, for chains held above a level.

The move is the preconditioned Crank-Nicolson step, `keep * z + step * noise`. It takes short steps along the few
directions in which the chains are hemmed in and long ones along the rest, which mixes many times faster than one
step size for all.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import log_ndtr, ndtri_exp, softmax
from torch import Tensor

from nnrare.arrays import Array, to_array, to_indices, to_tensor
from nnrare.stream import Stream

#: Up to this dimension a few hundred particles can estimate a whole covariance.
LOW_DIMENSION = 48
# Along a direction that leads to failure, the best step is about this many times the chains' spread.
_STEP_OVER_SPREAD = 1.3
# Under heavy tails a jump moves to another element; mostly the largest jump, sometimes one of the next few.
_SWAPPED_RANKS = (0, 0, 0, 0, 1, 1, 2, 3, 4, 5)

#: Under heavy tails, a proposal that moves a jump from one element to another, which small steps never do.
Swap = Callable[[Tensor, Stream], Tensor]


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
        directions = leads
        if dim <= LOW_DIMENSION and len(particles) > 2 * dim:
            rest = np.linalg.svd(np.eye(dim) - leads.T @ leads)[2][: dim - len(leads)]
            projected = to_array(particles) @ rest.T
            projected -= projected.mean(0)
            directions = np.concatenate([leads, np.linalg.eigh(projected.T @ projected)[1].T @ rest])
        basis = to_tensor(directions, particles.device)
        spreads = np.clip(to_array(particles @ basis.T).std(0), 1e-7, 1)
        spreads[: len(leads)] = np.minimum(spreads[: len(leads)], 1 / max(height, 1))
        return cls(basis, spreads, len(leads))


class Move:
    """One proposal kernel, fixed once it is made."""

    def __init__(self, geometry: Geometry, size: float, swap: Swap | None) -> None:
        self.geometry, self.size, self.swap = geometry, size, swap
        steps = size * geometry.spreads
        steps[: geometry.leading] = np.minimum(size, _STEP_OVER_SPREAD * geometry.spreads[: geometry.leading])
        steps = np.minimum(steps, 1)
        self._step = min(size, 1.0)
        self._keep = math.sqrt(1 - self._step**2)
        self._extra_step = to_tensor(steps - self._step, geometry.directions.device)
        self._extra_keep = to_tensor(np.sqrt(1 - steps**2) - self._keep, geometry.directions.device)

    def is_swap(self, turn: int) -> bool:
        return self.swap is not None and turn % 2 == 0

    def propose(self, z: Tensor, turn: int, stream: Stream) -> Tensor:
        if self.swap and self.is_swap(turn):
            return self.swap(z, stream)
        noise, directions = stream.normal(*z.shape), self.geometry.directions
        if not len(directions):
            return noise.mul_(self._step).add_(z, alpha=self._keep)
        extra = (z @ directions.T).mul_(self._extra_keep).addcmul_(noise @ directions.T, self._extra_step)
        return noise.addmm_(extra, directions, beta=self._step).add_(z, alpha=self._keep)


def plain_swap(z: Tensor, stream: Stream) -> Tensor:
    """Exchange one of each row's largest elements with a random one. Ranks move with values, so it is symmetric."""
    count, dim = z.shape
    ranks = np.minimum(stream.numpy.choice(_SWAPPED_RANKS, (count, 1)), dim - 1)
    large = z.topk(min(max(_SWAPPED_RANKS) + 1, dim), 1).indices.gather(1, to_indices(ranks, z.device))
    other = to_indices(stream.numpy.integers(dim, size=(count, 1)), z.device)
    places = torch.cat([large, other], 1)
    return z.scatter(1, places, z.gather(1, places.flip(1)))


class MatchedSwap:
    """Move each row's largest jump to another element, at the height where it does the same harm there.

    The new element is chosen in proportion to its chance of failing alone, and the jump's tail probability is scaled
    by the ratio of the two elements' chances. The two ratios cancel, so no acceptance test is needed.
    """

    def __init__(self, log_chances: Array) -> None:
        self._log_chances, self._shares = log_chances, softmax(log_chances)

    def __call__(self, z: Tensor, stream: Stream) -> Tensor:
        heights, old = z.max(1, keepdim=True)
        chosen = stream.numpy.choice(len(self._shares), (len(z), 1), p=self._shares)
        log_tails = log_ndtr(-to_array(heights)) + self._log_chances[chosen] - self._log_chances[old.cpu().numpy()]
        new = to_indices(chosen, z.device)
        jumps = to_tensor(-ndtri_exp(np.minimum(log_tails, 0)), z.device)
        moved = z.scatter(1, old, z.gather(1, new)).scatter_(1, new, jumps)
        # The way back exists only if the jump is still the largest element.
        stuck = (moved.amax(1) > jumps[:, 0]).nonzero()[:, 0]
        return moved.index_copy_(0, stuck, z.index_select(0, stuck))
