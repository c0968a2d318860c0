"""The range of the input's elements, as the exact search sees it."""

from dataclasses import dataclass

import numpy as np

from nnrare.support.arrays import Array

_ROUNDS = 4
# A bound from the box alone is moved out by this share, so that no corner of the box lies on it.
_ROOM = 1e-4


@dataclass(frozen=True)
class Box:
    """The points `basis @ w` with `low <= w <= high`, for an orthonormal basis [rank, elements]. It holds 0.

    With a basis, it only tightens the neuron bounds. Without one, it also confines the search's points.
    """

    low: Array
    high: Array
    basis: Array | None = None

    @property
    def ends(self) -> tuple[Array, Array] | None:
        """Those that confine the search's points."""
        return (self.low, self.high) if self.basis is None else None

    @property
    def diameter(self) -> float:
        """How far its farthest corner is from 0."""
        return float(np.linalg.norm(np.maximum(-self.low, self.high)))

    def reach(self, slopes: Array, radius: float) -> Array:
        """An upper bound on each linear function [k, rank], where w also lies within this radius."""
        slopes = slopes if self.basis is None else slopes @ self.basis
        lengths = np.maximum(np.linalg.norm(slopes, axis=1), 1e-150)
        stretch = radius / lengths
        # By duality every stretch gives a bound. The least is where the clipped point lies on the sphere.
        for _ in range(_ROUNDS):
            used, point = stretch, np.clip(stretch[:, None] * slopes, self.low, self.high)
            squares = np.vecdot(point, point)
            stretch = used * radius / np.sqrt(np.maximum(squares, 1e-6 * radius**2))
        in_ball = np.vecdot(slopes, point) + (radius**2 - squares) / (2 * used)
        return np.minimum(in_ball, support(slopes, self.low, self.high) * (1 + _ROOM) + _ROOM * radius * lengths)


def support(slopes: Array, low: Array | float, high: Array | float) -> Array:
    """The greatest value of each linear function on a box, whose sides may be infinite."""
    return np.vecdot(slopes, np.where(slopes > 0, high, np.where(slopes < 0, low, 0)))
