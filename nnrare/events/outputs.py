"""Failures in a model's outputs as they stand: a regressor strays too far, or the user's own margin reaches 0."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnrare.events.base import CleanOutputs, Event
from nnrare.events.linear import LinearConditions
from nnrare.support.arrays import Array, DeviceArray, to_array, widest
from nnrare.support.errors import InputError

# With more outputs than this, as a denoiser has, all that rise make one branch, and all that fall another.
_MOST_OUTPUTS = 500
# An outcome is named if this share of the failures have it.
_COMMON = 0.2


def common_branches(branches: np.ndarray) -> list[int]:
    """The commonest of these, and one more if that is common too."""
    numbers, counts = np.unique(branches, return_counts=True)
    order = np.argsort(-counts, kind="stable")[:2]
    return [int(numbers[place]) for place in order if place == order[0] or counts[place] >= _COMMON * len(branches)]


class Straying(Event):
    """Some output lies `tolerance` or more from its reference value."""

    def __init__(self, clean: CleanOutputs, reference: Array, tolerance: float, called: str) -> None:
        super().__init__(clean)
        self._reference, self._tolerance, self._called = DeviceArray(reference), tolerance, called

    @classmethod
    def from_clean(cls, clean: CleanOutputs, tolerance: float) -> "Straying":
        return cls(clean, to_array(clean.outputs), tolerance, "clean value")

    @classmethod
    def from_target(cls, clean: CleanOutputs, tolerance: float) -> "Straying":
        if clean.target is None:
            raise InputError("error:T needs each input's target as its label; give labels, or use change:T")
        if clean.target.shape != clean.outputs.shape:
            raise InputError(
                f"the model has {len(clean.outputs):,} outputs and the label {len(clean.target):,}; "
                "give a target for each output, as the columns of --labels FILE"
            )
        if not np.isfinite(clean.target).all():
            raise InputError("the target is missing or infinite; fill it in, or leave this input out")
        return cls(clean, clean.target, tolerance, "target")

    def margins(self, outputs: Tensor) -> Tensor:
        gaps = self._gaps(outputs)
        if gaps.shape[1] > _MOST_OUTPUTS:
            return torch.stack([gaps.amax(1), -gaps.amin(1)], 1) - self._tolerance
        return torch.cat([gaps, -gaps], 1) - self._tolerance

    @cached_property
    def linear(self) -> LinearConditions | None:
        reference = self._reference.array
        if len(reference) > _MOST_OUTPUTS:
            return None
        unit = np.eye(len(reference))
        return LinearConditions(
            np.concatenate([unit, -unit]), np.concatenate([-reference, reference]) - self._tolerance
        )

    def outcome(self, outputs: Tensor, margins: Tensor) -> str:
        gaps = to_array(self._gaps(outputs))
        width, branches = gaps.shape[1], np.concatenate([gaps, -gaps], 1).argmax(1)
        common = common_branches(branches)
        if np.isin(branches, common).mean() < 0.5:
            return f"some output strays from its {self._called}, and seldom the same"
        if len(common) == 2 and common[0] % width == common[1] % width:
            return f"{self._name(common[0] % width)} strays to either side of its {self._called}"
        ways = [f"{self._name(branch % width)} ends {('above', 'below')[branch // width]}" for branch in common]
        return f"{' or '.join(ways)} its {self._called}"

    def _gaps(self, outputs: Tensor) -> Tensor:
        wide = outputs.to(widest(outputs.device))
        return wide - self._reference.like(wide)

    def _name(self, output: int) -> str:
        return f"output {output}" if len(self._reference.array) > 1 else "the output"


class OwnMargin(Event):
    """The user's function of the outputs. It is also given `clean` and `label`, if it has arguments of those names."""

    def __init__(self, clean: CleanOutputs, function: Callable[..., Any], name: str) -> None:
        super().__init__(clean)
        self._function, self._name, self._wanted = function, name, set[str]()
        with suppress(TypeError, ValueError):  # a built-in may have no signature
            self._wanted = set(inspect.signature(function).parameters)
        self._target = None if clean.target is None else DeviceArray(clean.target)

    def margins(self, outputs: Tensor) -> Tensor:
        known = {"clean": self.clean.outputs.to(outputs, copy=True), "label": self._label(outputs)}
        # A copy, since the function may write into it.
        values = self._function(outputs.clone(), **{name: known[name] for name in known.keys() & self._wanted})
        if not isinstance(values, Tensor) or values.dtype == torch.bool:
            given = "True and False" if isinstance(values, Tensor) else f"a {type(values).__name__}"
            raise InputError(f"{self._name} gave {given}; give a tensor that rises towards failure and is 0 there")
        if len(outputs) == 1 and values.ndim < 2:  # a function that squeezes its result has lost the batch's axis
            values = values.reshape(1, -1)
        if values.ndim not in (1, 2) or len(values) != len(outputs) or 0 in values.shape[1:]:
            raise InputError(
                f"{self._name} must map outputs of shape {list(outputs.shape)} to [{len(outputs)}], "
                f"but gave {list(values.shape)}"
            )
        values = values.to(torch.promote_types(values.dtype, outputs.dtype))
        values = values[:, None] if values.ndim == 1 else values
        return values.masked_fill(outputs.isnan().any(1, keepdim=True), torch.nan)

    def _label(self, outputs: Tensor) -> int | Tensor:
        """One whole number is a class, and anything else a tensor of targets."""
        if self._target is None:
            return self.clean.label
        values = self._target.array
        return int(values[0]) if len(values) == 1 and values[0].is_integer() else self._target.like(outputs).clone()
