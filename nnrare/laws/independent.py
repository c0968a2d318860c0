"""A law put together from independent parts: scipy.stats laws, nnrare's own, correlated normals and constants."""

import hashlib
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnrare.laws.base import Law, number_text
from nnrare.laws.gaussian import Gaussian
from nnrare.support.arrays import Array, DeviceArray, widest
from nnrare.support.checks import finite
from nnrare.support.errors import InputError


class Independent(Law):
    """Each part describes the next `size` elements."""

    def __init__(self, parts: Sequence[Law]) -> None:
        if all(isinstance(part, Constant) for part in parts):
            raise InputError("a list of plain numbers is not an input law; give a law, such as Gaussian(0.1)")
        self._parts = list(parts)
        ends = list(itertools.accumulate((part.size for part in parts), initial=0))
        self._columns = [slice(*pair) for pair in itertools.pairwise(ends)]

    @property
    def size(self) -> int:
        return self._columns[-1].stop

    @property
    def spec(self) -> str:
        specs = [part.spec for part in self._parts]
        distinct = list(dict.fromkeys(specs))
        if len(distinct) in (1, len(specs)):
            return ", ".join(distinct)
        return f"{', '.join(distinct)} in order {hashlib.sha256(repr(specs).encode()).hexdigest()[:8]}"

    def check(self, dim: int) -> None:
        if self.size != dim:
            raise InputError(f"{self.size} laws were given for {dim} elements; give one law, or one for each element")

    def from_normal(self, z: Tensor) -> Tensor:
        z = z.to(widest(z.device))
        return torch.cat([part.from_normal(z[:, columns]) for part, columns in self._placed], 1)

    def movable(self, directions: Array) -> Array:
        return np.concatenate([part.movable(directions[:, columns]) for part, columns in self._placed], 1)

    def tail_fault(self, log_tail: float) -> str | None:
        distinct = {part.spec: part for part in self._parts}.values()
        return next(filter(None, (part.tail_fault(log_tail) for part in distinct)), None)

    @property
    def _placed(self) -> list[tuple[Law, slice]]:
        return list(zip(self._parts, self._columns, strict=True))


class Constant(Law):
    def __init__(self, value: Any) -> None:
        self._value = finite("a constant among the laws", value)

    @property
    def spec(self) -> str:
        return number_text(self._value)

    def from_normal(self, z: Tensor) -> Tensor:
        return torch.full_like(z, self._value)

    def movable(self, directions: Array) -> Array:
        return np.zeros_like(directions)


class CorrelatedNormals(Law):
    """A frozen `scipy.stats.multivariate_normal`."""

    def __init__(self, law: Any) -> None:
        self._mean, self._centred = DeviceArray(law.mean), Gaussian(covariance=law.cov)

    @property
    def size(self) -> int:
        return len(self._mean.array)

    @property
    def spec(self) -> str:
        digest = hashlib.sha256(self._mean.array.tobytes() + self._centred.spec.encode()).hexdigest()[:8]
        return f"multivariate_normal-{digest}"

    def check(self, dim: int) -> None:
        self._centred.check(dim)

    def from_normal(self, z: Tensor) -> Tensor:
        z = z.to(widest(z.device))
        return self._centred.from_normal(z) + self._mean.like(z)

    def movable(self, directions: Array) -> Array:
        return self._centred.movable(directions)
