"""Dominating points, the cuts that they leave, and the exact solution on one activation pattern."""

from dataclasses import dataclass
from functools import cached_property

import daqp
import numpy as np

from nnrare.networks.dense import DenseNetwork
from nnrare.proof.relaxation import HalfSpaces
from nnrare.support.arrays import Array

#: After a point a, only x with a·x <= KEPT * a·a are searched: a strict inequality that a solver can hold.
KEPT = 1 - 1e-3
#: No failure is nearer than a proved point, or inside a proved radius, by more than this share of the distance.
TOLERANCE = 1e-4

# What DAQP takes for no bound.
NO_BOUND = 1e30
# How far a polished point may break a constraint, as a share of its length.
_SLACK = 1e-8


@dataclass(frozen=True)
class Point:
    x: Array
    branch: int

    @cached_property
    def distance(self) -> float:
        return float(np.linalg.norm(self.x))


def cut_off(points: list[Point], dim: int) -> HalfSpaces:
    """The half-spaces that these points have removed from the search."""
    vectors = np.array([point.x for point in points]).reshape(-1, dim)
    distances = np.linalg.norm(vectors, axis=1)
    return HalfSpaces(vectors / np.maximum(distances, 1e-300)[:, None], KEPT * distances)


def polish(
    network: DenseNetwork, near: Array, branch: int, cuts: HalfSpaces, ends: tuple[Array, Array] | None = None
) -> Point | None:
    """The least failure on the activation pattern of `near`, between any `ends`, verified; None if there is none.

    The pattern fixes every ReLU, which leaves a small, well-conditioned projection. Solving it again removes
    whatever error a relaxation's ridge or a mixed-integer solver's tolerance left in `near`.
    """
    scale = float(np.linalg.norm(near)) or 1.0
    rows, floors = [-cuts.normals], [-cuts.distances]
    slopes, offsets = network.weights[0], network.biases[0]
    for weight, bias in zip(network.weights[1:], network.biases[1:], strict=True):
        on = slopes @ near + offsets > 0
        signs = np.where(on, 1.0, -1.0)
        rows.append(signs[:, None] * slopes)
        floors.append(-signs * offsets)
        slopes, offsets = weight[:, on] @ slopes[on], weight[:, on] @ offsets[on] + bias
    matrix, floor = np.vstack([*rows, slopes[branch]]), np.concatenate([*floors, [-offsets[branch]]]) / scale
    lengths = np.linalg.norm(matrix, axis=1)
    if (floor[lengths == 0] > 0).any():
        return None
    matrix, floor = matrix[lengths > 0] / lengths[lengths > 0, None], floor[lengths > 0] / lengths[lengths > 0]
    if not len(floor):
        return Point(np.zeros_like(near), branch)
    dim, ceiling = len(near), np.full(len(floor), NO_BOUND)
    # DAQP takes any limits that come before the rows' as the variables' own.
    low, high = np.clip(np.divide(ends, scale), -NO_BOUND, NO_BOUND) if ends else np.empty((2, 0))
    limits = np.concatenate([high, ceiling]), np.concatenate([low, floor])
    x, _, flag, _ = daqp.solve(np.eye(dim), np.zeros(dim), matrix, *limits, primal_tol=_SLACK / 100)
    x = np.clip(x, low, high) if ends else np.array(x)
    return Point(scale * x, branch) if flag > 0 and (matrix @ x >= floor - _SLACK).all() else None
