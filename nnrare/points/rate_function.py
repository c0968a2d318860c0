"""Dominating points under any light-tailed law, for an event that is a union of polyhedra.

This is Algorithm 1 of Bai, Huang, Lam and Zhao, "Over-conservativeness of variance-based efficiency criteria and
probabilistic efficiency in rare-event simulation": take the event's point of least rate, cut away the half-space
beyond the rate function's tangent there, and repeat until nothing is left.

The rate function is convex, so each polyhedron has one best point, and that point's cut removes all that remains of
the polyhedron. The point comes from the dual problem, which needs only the law's moment generating function.
"""

import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import linprog, nnls

from nnrare.laws import Tiltable
from nnrare.support.arrays import Array
from nnrare.support.errors import NotApplicable

# In standard deviations of the law: a face may be missed by this much, and a region must be this thick to count.
_TOLERANCE = 1e-8
_THINNEST = 1e-6
_NEWTON_STEPS = 200
_HALVINGS = 60
# Keeps Newton's matrix definite when faces repeat. It damps the steps and does not move their limit.
_RIDGE = 1e-10


@dataclass(frozen=True)
class Region:
    """The x with `normals @ x >= levels`, for normals [faces, dim]."""

    normals: Array
    levels: Array


@dataclass(frozen=True)
class RatePoint:
    """A dominating point, the tilt that makes it the law's mean, its rate, and the number of its region."""

    point: Array
    tilt: Array
    rate: float
    region: int


def dominating_set(
    law: Tiltable, regions: Sequence[Region], count: int | None = None, ratio: float | None = None
) -> list[RatePoint]:
    """The dominating points of the regions' union, by rising rate. A region of probability 0 has none.

    Args:
        count: the most points to find.
        ratio: stop before a point whose rate is more than this many times the last one's (the paper's Algorithm 2).
    """
    found: list[RatePoint] = []
    for point in _search(law, regions):
        if found and ratio is not None and point.rate > ratio * found[-1].rate:
            break
        found.append(point)
        if len(found) == count or point.rate == 0:
            break
    return found


def _search(law: Tiltable, regions: Sequence[Region]) -> Iterator[RatePoint]:
    # A cut only raises a region's least rate, so a region is solved again only once it comes to the front.
    waiting = [(0.0, number, -1) for number in range(len(regions))]
    best: dict[int, RatePoint] = {}
    found: list[RatePoint] = []
    while waiting:
        _, number, cuts_seen = heapq.heappop(waiting)
        if cuts_seen == len(found):
            found.append(best[number])
            yield best[number]
            continue
        normals = np.vstack([regions[number].normals, *(-point.tilt for point in found)])
        levels = np.append(regions[number].levels, [-point.tilt @ point.point for point in found])
        rest = _standardised(law, Region(normals, levels))
        if _has_interior(law, rest):
            tilt = _least_rate_tilt(law, rest)
            best[number] = RatePoint(law.tilted_moments(tilt)[0], tilt, float(law.rate(tilt)), number)
            heapq.heappush(waiting, (best[number].rate, number, len(found)))


def _standardised(law: Tiltable, region: Region) -> Region:
    sizes = np.linalg.norm(region.normals * law.spread, axis=1)
    sizes[sizes == 0] = 1
    return Region(region.normals / sizes[:, None], region.levels / sizes)


def _has_interior(law: Tiltable, region: Region) -> bool:
    """Whether some value of the law lies strictly inside every face."""
    faces, dim = region.normals.shape
    low, high = (np.broadcast_to(end / law.spread, dim) for end in law.support())
    scaled = region.normals * law.spread
    if faces == 1:
        used = scaled[0] != 0
        return bool(scaled[0, used] @ np.where(scaled[0] > 0, high, low)[used] > region.levels[0] + _THINNEST)
    deepest = linprog(
        np.append(np.zeros(dim), -1),
        A_ub=np.hstack([-scaled, np.ones((faces, 1))]),
        b_ub=-region.levels,
        bounds=[*zip(low, high, strict=True), (None, 1)],
    )
    if not deepest.success:
        raise NotApplicable("the search for dominating points failed on this event's faces; use subset")
    return bool(-deepest.fun > _THINNEST)


def _least_rate_tilt(law: Tiltable, region: Region) -> Array:
    """Newton's method on the dual: the tilt is a sum of the faces' normals, with weights of 0 or more."""
    normals, levels = region.normals, region.levels

    def dual(weights: Array) -> float:
        return float(law.log_mgf(weights @ normals).sum() - weights @ levels)

    weights = np.zeros(len(levels))
    for _ in range(_NEWTON_STEPS):
        mean, variance = law.tilted_moments(weights @ normals)
        slack = normals @ mean - levels
        if np.abs(np.where(weights > 0, slack, np.minimum(slack, 0))).max() <= _TOLERANCE * (1 + np.abs(levels).max()):
            return weights @ normals
        curvature = (normals * variance) @ normals.T
        root = cholesky(curvature + _RIDGE * curvature.diagonal().max() * np.eye(len(levels)))
        target = root @ weights - solve_triangular(root, slack, trans="T")
        step = nnls(root, target, maxiter=50 * len(levels))[0] - weights
        before = dual(weights)
        for _ in range(_HALVINGS):
            if dual(weights + step) <= before + 1e-12 * (1 + math.fabs(before)):
                break
            step /= 2
        weights = weights + step
    raise NotApplicable("the search for dominating points did not converge on this event; use subset")
