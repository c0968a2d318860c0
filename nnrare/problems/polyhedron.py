"""A Gaussian vector falls in a box or a polyhedron: every face must be crossed at once.

This is the event of Bai, Dieker and Lam, "Curse of dimensionality in rare-event simulation".
"""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnrare.laws import STANDARD_NORMAL, Gaussian
from nnrare.points.rate_function import Region, dominating_set
from nnrare.problems.benchmark import Benchmark
from nnrare.support.arrays import Array, DeviceArray
from nnrare.support.checks import finite, numbers, whole
from nnrare.support.errors import InputError
from nnrare.support.limits import MATRIX_SIDE
from nnrare.theory.exact import log_box

#: The covariance is dense, and is factorised in cubic time.
MOST_DIMENSIONS = 5000
# Stands in for a missing bound, which as infinity would put NaN into gradients.
_FAR = 1e30
# A face counts as constant if its standard deviation is under this share of the most that any correlation could give.
_ROUNDING = 1e-7


class GaussianPolyhedron(Benchmark):
    """`lower <= matrix @ x <= upper` in every row, where x is N(mean, covariance).

    A bound or the mean may be one number for all, and a bound may be infinite. The problem's own vectors are x - mean.

    Attributes:
        faces, low, high: the event is `low <= faces @ z <= high` for standard normal z, and each face has length 1.
    """

    def __init__(
        self, matrix: Any, lower: Any = -np.inf, upper: Any = np.inf, *, mean: Any = 0.0, covariance: Any = None
    ) -> None:
        for name, values in (("matrix", matrix), ("covariance", covariance)):
            MATRIX_SIDE.check(max(getattr(values, "shape", ()), default=0), f"{name} has", "pose a smaller problem")
        self.matrix = numbers("matrix", matrix)
        if self.matrix.ndim != 2 or not self.matrix.size:
            raise InputError(f"matrix must have one row for each face, not the shape {list(self.matrix.shape)}")
        rows, dim = self.matrix.shape
        MATRIX_SIDE.check(max(rows, dim), "matrix has", "pose a smaller problem")
        law = STANDARD_NORMAL if covariance is None else Gaussian(covariance=covariance)
        self._define(law, dim)
        self.covariance = np.eye(dim) if covariance is None else numbers("covariance", covariance)
        self.mean = _vector("mean", numbers("mean", mean), dim)
        self.lower = _vector("lower", numbers("lower", lower, infinite=True), rows)
        self.upper = _vector("upper", numbers("upper", upper, infinite=True), rows)
        if (self.lower >= self.upper).any():
            raise InputError("each lower bound must be under its upper bound")
        if np.isinf([self.lower, self.upper]).all():
            raise InputError("no bound is finite, so every vector fails; give lower or upper")
        faces = law.times_root(self.matrix)
        deviations = np.linalg.norm(faces, axis=1)
        negligible = _ROUNDING * np.abs(self.matrix) @ np.sqrt(np.abs(self.covariance.diagonal()))
        if (constant := deviations <= negligible).any():
            raise InputError(f"face {constant.argmax()} does not vary under this covariance; leave it out")
        self.faces = faces / deviations[:, None]
        self.low, self.high = ((bound - self.matrix @ self.mean) / deviations for bound in (self.lower, self.upper))
        self._readout = DeviceArray((self.matrix / deviations[:, None]).T)
        self._bounds = DeviceArray(np.clip([self.low, self.high], -_FAR, _FAR))
        self.cost = dim * (dim + rows)

    def score(self, x: Tensor) -> Tensor:
        heights, (low, high) = x @ self._readout.like(x), self._bounds.like(x)
        return torch.minimum(heights - low, high - heights).amin(1)

    @cached_property
    def log_exact(self) -> float | None:
        return log_box(self.low, self.high, self.faces @ self.faces.T)

    def dominating_tilts(self, count: int, ratio: float | None) -> Array | None:
        """A convex event has one dominating point."""
        normals, levels = np.vstack([self.faces, -self.faces]), np.append(self.low, -self.high)
        bounded = np.isfinite(levels)
        points = dominating_set(STANDARD_NORMAL, [Region(normals[bounded], levels[bounded])])
        return points[0].tilt[None] if points else None


class GaussianBox(GaussianPolyhedron):
    """`lower <= x <= upper` in every element, where x is N(mean, covariance).

    `dim` is needed only when no other argument is an array.
    """

    def __init__(
        self,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        *,
        mean: Any = 0.0,
        covariance: Any = None,
        dim: int | None = None,
    ) -> None:
        if dim is None:
            given = {"covariance": covariance, "lower": lower, "upper": upper, "mean": mean}
            arrays = [numbers(name, value, infinite=True) for name, value in given.items() if value is not None]
            dim = next((len(array) for array in arrays if array.ndim), None)
        if dim is None:
            raise InputError("the box has no size; give dim, a covariance, or an array of bounds")
        super().__init__(np.eye(whole("dim", dim, MOST_DIMENSIONS)), lower, upper, mean=mean, covariance=covariance)


def equicorrelated(dim: int, correlation: float) -> Array:
    """The covariance of `dim` standard normals with one correlation between any two."""
    dim = whole("dim", dim, MOST_DIMENSIONS)
    least = -1 / max(dim - 1, 1)
    if not least <= finite("correlation", correlation) <= 1:
        raise InputError(f"in {dim} dimensions a common correlation must be from {least:.3g} to 1, not {correlation}")
    return correlation + (1 - correlation) * np.eye(dim)


def _vector(name: str, values: Array, size: int) -> Array:
    if values.shape not in ((), (1,), (size,)):
        raise InputError(f"{name} must be one number or {size} of them, not of shape {list(values.shape)}")
    return np.broadcast_to(values, size).copy()
