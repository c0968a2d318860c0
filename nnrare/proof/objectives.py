"""What a node minimises: the squared distance, plus a term in the hidden variables that makes it strictly convex.

Each is a plain squared norm in variables p of its own, with `v = origin + unwhiten(p)`. `whiten` turns slopes in v into
slopes in p: first one for each y, then those in x as they are. `certify` says how far from 0, in radii, the failures in
the half-spaces `slopes @ p >= levels` must be.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf

from nnrare.proof.relaxation import Relaxation
from nnrare.support.arrays import Array

#: The weight of each squared y in `RidgedSquare`. It lowers a squared bound by at most this much for each neuron.
RIDGE = 1e-6
_SHORTEST = 1e-150


@dataclass(frozen=True)
class RidgedSquare:
    """`|x|**2 + RIDGE * |y|**2`. Its certificates are half-spaces in x, as a cover needs."""

    relaxation: Relaxation

    @property
    def simple(self) -> int:
        """How many y are variables of p, but for their scale. Limits on those cost the solver next to nothing."""
        return self.relaxation.size

    @cached_property
    def origin(self) -> Array:
        return np.zeros(self.relaxation.dim + self.relaxation.size)

    def whiten(self, slopes: Array) -> Array:
        dim = self.relaxation.dim
        return np.hstack([slopes[:, dim:] * RIDGE**-0.5, slopes[:, :dim]])

    def unwhiten(self, p: Array) -> Array:
        size = self.relaxation.size
        return np.concatenate([p[:, size:], p[:, :size] * RIDGE**-0.5], 1)

    def certify(self, slopes: Array, levels: Array) -> tuple[Array, Array]:
        """The distances, and the unit normals of half-spaces in x that lie at them."""
        size = self.relaxation.size
        # Each y lies between 0 and its upper bound.
        levels = levels - np.maximum(slopes[:, :size], 0) @ self.relaxation.high * RIDGE**0.5
        lengths = np.maximum(np.sqrt(np.vecdot(slopes[:, size:], slopes[:, size:])), _SHORTEST)
        # Slopes that are all 0, as for a node that there was no time to solve, name no half-space.
        distances = np.where((levels > 0) | (lengths > _SHORTEST), levels / lengths, -np.inf)
        return distances, slopes[:, size:] / lengths[:, None]

    def split_gains(self, y: Array, z: Array, prices: Array) -> Array:
        """What a split of each neuron may gain: its chord's greatest slack, times that chord's multiplier."""
        return prices * (self.relaxation.high * -self.relaxation.low)


@dataclass(frozen=True)
class PenalisedSquare:
    """`|x|**2 + penalties @ (y * (y - z))`, for the neurons' inputs z.

    That is the squared distance wherever every ReLU is exact, and more wherever the relaxation overstates one. So its
    bounds are far higher, but they come with no half-space.

    Attributes:
        root: the Cholesky factor of the curvature in y that is left when x is at its best.
    """

    relaxation: Relaxation
    penalties: Array
    root: Array
    simple: ClassVar[int] = 0

    @classmethod
    def if_convex(cls, relaxation: Relaxation, penalties: Array) -> "PenalisedSquare | None":
        # A neuron's input depends only on earlier neurons, and only the lower triangle is read.
        curvature = relaxation.gram * (penalties / 2) + relaxation.inputs[:, relaxation.dim : -1]
        curvature *= -penalties[:, None] / 2
        curvature.flat[:: len(curvature) + 1] += penalties
        root, failed = dpotrf(curvature, lower=True)
        return None if failed else cls(relaxation, penalties, root)

    @property
    def pull(self) -> Array:
        """Minus half its gradient at v = 0."""
        return np.concatenate([np.zeros(self.relaxation.dim), self.penalties / 2 * self.relaxation.inputs[:, -1]])

    @cached_property
    def origin(self) -> Array:
        return self.unwhiten(self.whiten(self.pull))

    def whiten(self, slopes: Array) -> Array:
        dim = self.relaxation.dim
        rest = slopes[..., dim:] + slopes[..., :dim] @ self.relaxation.inputs[:, :dim].T * (self.penalties / 2)
        rest = solve_triangular(self.root, rest.T, lower=True, check_finite=False).T
        return np.concatenate([rest, slopes[..., :dim]], -1)

    def unwhiten(self, p: Array) -> Array:
        dim, size = self.relaxation.dim, self.relaxation.size
        y = solve_triangular(self.root, p[..., :size].T, lower=True, trans="T", check_finite=False).T
        return np.concatenate([p[..., size:] + y * (self.penalties / 2) @ self.relaxation.inputs[:, :dim], y], -1)

    def certify(self, slopes: Array, levels: Array) -> tuple[Array, None]:
        least = np.maximum(levels, 0) / np.maximum(np.linalg.norm(slopes, axis=1), _SHORTEST**0.5)
        return np.sqrt(np.maximum(least**2 - self.pull @ self.origin, 0)), None

    def split_gains(self, y: Array, z: Array, prices: Array) -> Array:
        """The price of each y, from its chord and its penalty, times the mean distance to its two sides."""
        return (2 * prices + self.penalties * np.abs(2 * y - z)) * np.sqrt(np.abs(y * (y - z)))
