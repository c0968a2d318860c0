"""Checks of the numbers that users give. Each returns the value in the form that the code uses."""

import math
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from nnrare.support.arrays import Array, to_array
from nnrare.support.errors import InputError


def whole(name: str, value: Any, most: int, least: int = 1) -> int:
    """A count, which may be written as 1e6."""
    real = isinstance(value, Real)
    if not (real and least <= value <= most and value == int(value)):
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
    return int(value)


def finite(name: str, value: object) -> float:
    if not (isinstance(value, Real) and math.isfinite(value)):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def numbers(name: str, values: Any, *, infinite: bool = False) -> Array:
    """A float64 copy of a number, list, array or tensor."""
    try:
        array = to_array(values).copy() if isinstance(values, Tensor) else np.array(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be a number or an array of numbers") from error
    if np.isnan(array).any() or not (infinite or np.isfinite(array).all()):
        raise InputError(f"{name} holds NaN{'' if infinite else ' or infinity'}; replace it with a number")
    return array
