"""Noise that is added to each element. Its draws are offsets of the input, which the fast paths rely on."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from nnrare.datasets.columns import ElementValues
from nnrare.laws import Gaussian, Law, Pareto
from nnrare.laws.base import number_text
from nnrare.laws.scaled import ScaledLaw
from nnrare.perturbations.base import Changes, Stage
from nnrare.perturbations.space import InputSpace
from nnrare.perturbations.wording import elementwise
from nnrare.support.arrays import Array
from nnrare.support.errors import InputError


class _AddedStage(Stage):
    def apply(self, x: Tensor, draws: Tensor, space: InputSpace) -> Tensor:
        return x + draws

    def describe(self, changes: Changes, space: InputSpace) -> str:
        return elementwise(changes, space)

    def added(self, x: Array, space: InputSpace) -> Law:
        return self.draws(space)[0]


class Additive(_AddedStage):
    def __init__(self, law: Law) -> None:
        self.law, self._family = law, _family(law)
        self.scale = self._family[1] if self._family else 1.0

    @property
    def spec(self) -> str:
        return self.law.spec

    @property
    def family(self) -> str:
        return self._family[0] if self._family else super().family

    def draws(self, space: InputSpace) -> tuple[Law, int]:
        self.law.check(space.size)
        return self.law, space.size

    def at(self, scale: float) -> Stage:
        if self._family is None:
            raise InputError(
                f"the noise {self.spec} has no single scale; use Gaussian(sigma), Laplace, Uniform or Pareto"
            )
        return Additive(self._family[2](scale))


def _family(law: Law) -> tuple[str, float, Callable[[float], Law]] | None:
    """The name of the laws that differ from this one in scale alone, its own scale, and the law at another."""
    if isinstance(law, Pareto) and law.centred:
        return f"pareto:SCALE,{law.shape:g}", law.scale, lambda scale: Pareto(scale, law.shape)
    if not isinstance(law, Gaussian | ScaledLaw) or not law.tiltable:
        return None
    own, kind = law.sigma if isinstance(law, Gaussian) else law.scale, type(law)
    if isinstance(own, float):
        return f"{law.spec.partition(':')[0]}:SCALE", own, kind
    return f"SCALE × {law.spec}", 1.0, lambda factor: kind(factor * own)


class ScalesFromFile(_AddedStage):
    """A law with a scale for each element, which is a file's times `scale`."""

    def __init__(self, name: str, make: Callable[[Any], Law], scales: ElementValues, scale: float = 1.0) -> None:
        self._name, self._make, self._scales = name, make, scales
        self.scale, self.files = scale, (scales.path,)

    @property
    def spec(self) -> str:
        return f"{self._name}:@{self._scales.path}" + f"*{number_text(self.scale)}" * (self.scale != 1)

    @property
    def family(self) -> str:
        return f"{self._name}:@{self._scales.path}*SCALE"

    def draws(self, space: InputSpace) -> tuple[Law, int]:
        (scales,) = self._scales.arranged(["one row of scales"], space.shape, space.columns)
        scales = np.where(np.isnan(scales), 0, scales)
        if len(wrong := np.flatnonzero((scales < 0) | np.isinf(scales))):
            raise InputError(
                f"{self._scales.path} gives {space.name(wrong[0])} the scale {scales[wrong[0]]:g}; "
                "give a finite number, 0 or more"
            )
        if not scales.any():
            raise InputError(f"{self._scales.path} gives no element any noise; give at least one a scale above 0")
        return self._make(self.scale * scales), space.size

    def at(self, scale: float) -> Stage:
        return ScalesFromFile(self._name, self._make, self._scales, scale)
