"""Centred Gaussian noise: one sigma, a sigma for each element, or a full covariance."""

import hashlib
from typing import Any

import numpy as np
from torch import Tensor

from nnrare.laws.base import Tiltable, TiltedDraws, number_text
from nnrare.laws.scaled import checked_scale
from nnrare.support.arrays import Array, DeviceArray, to_array, to_tensor
from nnrare.support.checks import numbers
from nnrare.support.errors import InputError
from nnrare.support.stream import Stream

# Covariances often arrive in float32, so asymmetry and negative eigenvalues of this relative size are rounding.
_ROUNDING = 1e-5
# An eigenvalue under this share of the largest is 0 but for float64's rounding.
_NULL = 1e-14
# Variances further apart than this are scaled alike first, or else the small ones would drown in that rounding.
_WIDEST_VARIANCES = 1e6


class Gaussian(Tiltable):
    """N(0, sigma²) on each element, or N(0, covariance) on the flattened input.

    Args:
        sigma: a number, or an array with one value for each element (0 leaves that element alone).
        covariance: a positive semi-definite [dim, dim] matrix, instead of `sigma`.
    """

    def __init__(self, sigma: Any = None, *, covariance: Any = None) -> None:
        if (sigma is None) == (covariance is None):
            raise InputError("give Gaussian either sigma or covariance=, and not both")
        self.sigma: Array | float = 1.0
        self._root: Array | None = None
        self._shape: tuple[int, ...] = ()
        if covariance is not None:
            self._root, self._still = _square_root(numbers("covariance", covariance))
        else:
            self.sigma, self._shape = checked_scale("sigma", sigma), tuple(np.shape(sigma))
        self._factor = DeviceArray(self.sigma if self._root is None else self._root)

    @property
    def isotropic(self) -> bool:
        return self._root is None and isinstance(self.sigma, float)

    @property
    def spec(self) -> str:
        if self.isotropic:
            return f"gaussian:{number_text(float(self.sigma))}"
        kind, values = ("sigmas", self.sigma) if self._root is None else ("covariance", self._root)
        return f"gaussian:{kind}-{hashlib.sha256(np.asarray(values).tobytes()).hexdigest()[:8]}"

    @property
    def size(self) -> int:
        return np.size(self.sigma) if self._root is None else len(self._root)

    def movable(self, directions: Array) -> Array:
        if self._root is None:
            return directions * (np.asarray(self.sigma) > 0)
        return directions - directions @ self._still @ self._still.T if self._still.size else directions

    def check(self, dim: int) -> None:
        if not self.isotropic and self.size != dim:
            hint = "; pass a matrix as covariance=" if self._shape == (dim, dim) else ""
            raise InputError(f"this Gaussian describes {self.size} elements, but the input has {dim}{hint}")

    def times_root(self, matrix: Array) -> Array:
        """`matrix @ root`, where the noise is `root @ z`."""
        return matrix * self.sigma if self._root is None else matrix @ self._root

    def from_normal(self, z: Tensor) -> Tensor:
        if self._root is not None:
            return z @ self._factor.like(z).T
        if isinstance(self.sigma, float):
            return z if self.sigma == 1 else z * self.sigma
        return z * self._factor.like(z)

    def support(self) -> tuple[Array | float, Array | float]:
        reach = np.where(np.asarray(self.sigma) > 0, np.inf, 0.0)
        return -reach, reach

    @property
    def tiltable(self) -> Tiltable | None:
        return self if self._root is None else None

    @property
    def spread(self) -> Array | float:
        return np.where(np.asarray(self.sigma) > 0, self.sigma, 1.0)

    def log_mgf(self, tilts: Array) -> Array:
        return (tilts * self.sigma) ** 2 / 2

    def tilted_moments(self, tilts: Array) -> tuple[Array, Array]:
        variance = np.broadcast_to(np.square(self.sigma), np.shape(tilts))
        return tilts * variance, variance

    def tilted(self, tilts: Array, stream: Stream) -> TiltedDraws:
        shifts = to_tensor(tilts * self.sigma, stream.device)
        return lambda which: self.from_normal(
            shifts.index_select(0, which).add_(stream.normal(len(which), tilts.shape[1]))
        )

    def tilted_pairs(self, tilts: Tensor, stream: Stream) -> tuple[Tensor, Array]:
        shifts = self.from_normal(tilts)
        return self.from_normal(stream.normal(2, *tilts.shape).add_(shifts)), np.square(to_array(shifts)).sum(1) / 2


def _square_root(covariance: Array) -> tuple[Array, Array]:
    """A root, and orthonormal columns that span the directions without variance."""
    if covariance.ndim != 2 or covariance.shape[0] != covariance.shape[1]:
        raise InputError(f"covariance must be a square matrix, not of shape {covariance.shape}")
    scales, variances = np.ones(len(covariance)), covariance.diagonal()
    if variances.max(initial=0) > _WIDEST_VARIANCES * variances.min(initial=np.inf, where=variances > 0):
        scales = np.sqrt(np.where(variances > 0, variances, variances.max()))
        covariance = covariance / scales / scales[:, None]
    size = np.abs(covariance).max(initial=0)
    if np.abs(covariance - covariance.T).max(initial=0) > _ROUNDING * size:
        raise InputError("covariance must be symmetric; pass the covariance itself, not a factor of it")
    values, vectors = np.linalg.eigh(covariance)
    if not size or values[0] < -_ROUNDING * values[-1]:
        raise InputError("covariance must be positive semi-definite and not all 0")
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return scales[:, None] * root, np.linalg.qr(vectors[:, values <= _NULL * values[-1]] / scales[:, None])[0]


STANDARD_NORMAL = Gaussian(1.0)
