"""The failures of a VNN-LIB property: the outputs meet all the conditions of a case, in whose box the input lies."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nnrare.core import HUGE
from nnrare.datasets.vnnlib import Property
from nnrare.events.base import CleanOutputs, Event
from nnrare.events.linear import LinearConditions
from nnrare.events.outputs import common_branches
from nnrare.support.arrays import Array, DeviceArray, widest
from nnrare.support.errors import InputError

_CONDITIONS_SHOWN = 4


class UnsafeSet(Event):
    def __init__(self, clean: CleanOutputs, unsafe: Property) -> None:
        super().__init__(clean)
        if unsafe.matrix.shape[1] != len(clean.outputs):
            raise InputError(
                f"{unsafe.path} declares {unsafe.matrix.shape[1]:,} outputs, but the model has {len(clean.outputs):,}; "
                "check that they belong together"
            )
        conjunctions = tuple(dict.fromkeys(case.conditions for case in unsafe.cases))
        self._unsafe, self._boxes = unsafe, None
        # Where each box has every conjunction, the inputs need not be looked at.
        if len(unsafe.cases) < len(conjunctions) * len(unsafe.boxes):
            conjunctions = tuple(case.conditions for case in unsafe.cases)
            self._boxes = DeviceArray(unsafe.boxes[[case.box for case in unsafe.cases]].swapaxes(0, 1))
        self._conjunctions = conjunctions
        self._matrix, self._offsets = DeviceArray(unsafe.matrix.T), DeviceArray(unsafe.offsets)

    @cached_property
    def linear(self) -> LinearConditions:
        """Without the boxes, so it may hold more than the event."""
        return LinearConditions(self._unsafe.matrix, self._unsafe.offsets, self._conjunctions)

    def margins(self, outputs: Tensor) -> Tensor:
        wide = outputs.to(widest(outputs.device))
        return self.of_conditions(torch.addmm(self._offsets.like(wide), wide, self._matrix.like(wide)))

    def of_inputs(self, margins: Tensor, x: Tensor) -> Tensor:
        if self._boxes is None:
            return margins
        (low, high), x = self._boxes.like(x), x.detach()[:, None]
        # A draw lies in its box but for rounding.
        room = 2 * torch.finfo(x.dtype).eps * low.abs().maximum(high.abs())
        return margins.where(((x >= low - room) & (x <= high + room)).all(2), -HUGE)

    def outcome(self, outputs: Tensor, margins: Tensor) -> str:
        phrases = []
        for branch in common_branches(margins.argmax(1).cpu().numpy()):
            rows = self._conjunctions[branch]
            shown = [_written(self._unsafe.matrix[row], self._unsafe.offsets[row]) for row in rows[:_CONDITIONS_SHOWN]]
            phrases.append(" and ".join(shown) + f" and {len(rows) - len(shown):,} more" * (len(rows) > len(shown)))
        return ", or ".join(dict.fromkeys(phrases))


def _written(factors: Array, offset: float) -> str:
    """A condition, such as Y_0 ≥ Y_1."""
    sides = [
        [f"{abs(factors[place]):g} Y_{place}".removeprefix("1 ") for place in np.flatnonzero(sign * factors > 0)]
        for sign in (1, -1)
    ]
    if not sides[0]:
        return f"{' + '.join(sides[1])} ≤ {offset + 0:g}"
    return f"{' + '.join(sides[0])} ≥ {' + '.join(sides[1] + [f'{0 - offset:g}'] * bool(offset or not sides[1]))}"
