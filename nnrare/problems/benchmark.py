"""What the named problems share: an exact value kept as a logarithm, and the checks of their arguments."""

import math
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from nnrare.arrays import Array, to_array
from nnrare.errors import InputError
from nnrare.estimators import Estimator, parse_method
from nnrare.problems.base import Problem


class Benchmark(Problem):
    """A problem whose probability may be known without sampling."""

    @property
    def log_exact(self) -> float | None:
        """The logarithm of `exact`, which survives where the probability underflows."""
        return None

    @property
    def exact(self) -> float | None:
        return None if self.log_exact is None else math.exp(self.log_exact)

    def specialists(self) -> tuple[Estimator, ...]:
        return tuple(map(parse_method, self._specialist_names()))

    def _specialist_names(self) -> tuple[str, ...]:
        """By name, since each of those methods imports the problem that it serves."""
        return ()


def whole(name: str, value: object, most: int) -> int:
    if not (isinstance(value, Real) and 1 <= float(value) <= most and float(value).is_integer()):
        raise InputError(f"{name} must be a whole number from 1 to {most:,}, not {value!r}")
    return int(float(value))


def finite(name: str, value: object) -> float:
    if not (isinstance(value, Real) and math.isfinite(value)):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def numbers(name: str, values: Any, *, infinite: bool = False) -> Array:
    """A float64 copy of a number, list, array or tensor."""
    try:
        array = to_array(values).copy() if isinstance(values, Tensor) else np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or an array of numbers") from error
    if np.isnan(array).any() or not (infinite or np.isfinite(array).all()):
        raise InputError(f"{name} holds NaN{'' if infinite else ' or infinity'}; replace it with a number")
    return array
