"""The user's own stage of noise."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from nnrare.laws import Law, as_law
from nnrare.laws.base import number_text
from nnrare.networks.formats import user_code
from nnrare.perturbations.base import Changes, Stage
from nnrare.perturbations.space import InputSpace
from nnrare.perturbations.wording import MOST_NAMED, amount, both_ways, elementwise
from nnrare.support.checks import whole
from nnrare.support.errors import InputError
from nnrare.support.limits import INPUT_VALUES


class Perturbation(Stage):
    """Your own noise.

    Args:
        function: maps inputs [n, *shape] and draws [n, dim] to noisy inputs [n, *shape], each row by its own draws and
            with no other randomness. Gradients are used if torch can follow them.
        law: that of the draws, as for `Problem`. `tolerance` multiplies them by its scale.
        dim: how many draws one noisy input takes.
        name: what results call it; by default the function's own, with the law's.
    """

    def __init__(
        self, function: Callable[[Tensor, Tensor], Tensor], law: Any, dim: int, *, name: str | None = None
    ) -> None:
        if not callable(function):
            raise InputError(f"a Perturbation takes a function(inputs, draws) first, not a {type(function).__name__}")
        self._function, self._law, self._dim = function, as_law(law), whole("dim", dim, INPUT_VALUES.most)
        self._law.check(self._dim)
        self._name = name or f"{getattr(function, '__name__', type(function).__name__)}({self._law.spec})"

    @classmethod
    def in_code(cls, reference: user_code.CodeReference) -> "Perturbation":
        with user_code.running(reference):
            found = user_code.find(reference)
            made = found() if user_code.takes_nothing(found) else found
        if not isinstance(made, Perturbation):
            raise InputError(
                f"{reference} gives a {type(made).__name__}; name an nnrare.Perturbation(function, law, dim), "
                "or a function without arguments that makes one"
            )
        stage = cls(user_code.UserFunction(made._function, reference), made._law, made._dim, name=str(reference))
        stage.files = tuple(user_code.source_files(reference))
        return stage

    @property
    def spec(self) -> str:
        return self._name + f"*{number_text(self.scale)}" * (self.scale != 1)

    @property
    def family(self) -> str:
        return f"{self._name}*SCALE"

    def draws(self, space: InputSpace) -> tuple[Law, int]:
        return self._law, self._dim

    def apply(self, x: Tensor, draws: Tensor, space: InputSpace) -> Tensor:
        # Copies, since the function may write into them.
        inputs = x.reshape(len(x), *space.shape).clone()
        noisy = self._function(inputs, draws * self.scale)
        if not isinstance(noisy, Tensor) or noisy.shape != inputs.shape:
            given = f"shape {list(noisy.shape)}" if isinstance(noisy, Tensor) else f"a {type(noisy).__name__}"
            raise InputError(f"{self._name} must give a tensor of its inputs' shape, {list(inputs.shape)}, not {given}")
        return noisy.reshape(x.shape).to(x)

    def describe(self, changes: Changes, space: InputSpace) -> str:
        if self._dim > MOST_NAMED:
            return elementwise(changes, space)
        values = ", ".join(both_ways(column, amount, amount) for column in np.transpose(self.scale * changes.draws))
        return f"{self._name} drew {values}"

    def at(self, scale: float) -> Stage:
        scaled = copy.copy(self)
        scaled.scale = scale
        return scaled
