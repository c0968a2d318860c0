"""Symmetric laws that have one scale, or a scale for each element."""

import hashlib
from typing import Any, ClassVar

import numpy as np

from nnrare.laws.base import Tiltable, number_text, positive
from nnrare.support.arrays import Array, DeviceArray
from nnrare.support.checks import numbers
from nnrare.support.errors import InputError


def checked_scale(name: str, given: Any) -> Array | float:
    """A number above 0, or a flat array in which 0 leaves an element alone."""
    if np.ndim(given) == 0:
        return positive(name, given)
    scales = numbers(name, given)
    if (scales < 0).any() or not scales.any():
        raise InputError(f"{name} must be 0 or more for every element, and above 0 for at least one")
    return scales.ravel()


class ScaledLaw(Tiltable):
    name: ClassVar[str]

    def __init__(self, scale: Array | float) -> None:
        self.scale, self._scale = scale, DeviceArray(scale)

    @property
    def spec(self) -> str:
        if isinstance(self.scale, float):
            return f"{self.name}:{number_text(self.scale)}"
        return f"{self.name}:scales-{hashlib.sha256(self.scale.tobytes()).hexdigest()[:8]}"

    @property
    def size(self) -> int:
        return np.size(self.scale)

    @property
    def spread(self) -> Array | float:
        return self.scale if isinstance(self.scale, float) else np.where(self.scale > 0, self.scale, 1.0)

    def movable(self, directions: Array) -> Array:
        return directions * (np.asarray(self.scale) > 0)

    def check(self, dim: int) -> None:
        if not isinstance(self.scale, float) and self.size != dim:
            raise InputError(f"this {type(self).__name__} describes {self.size} elements, but the input has {dim}")
