"""A classifier's failures: the label loses the lead, or falls out of the top few, or a dangerous class wins."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nnrare.events.base import CleanOutputs, Event
from nnrare.events.linear import LinearConditions
from nnrare.support.arrays import to_indices
from nnrare.support.errors import InputError

# The exact search has a branch for each set of rivals that can push the label out, and a condition for each pair of a
# dangerous class and another. With more than this it is not tried.
_MOST_LINEAR = 500


class TopOne(Event):
    """A rival scores at least as high as the label."""

    def __init__(self, clean: CleanOutputs) -> None:
        super().__init__(clean)
        others = [rival for rival in range(len(clean.outputs)) if rival != clean.label]
        self._columns = to_indices(others, clean.outputs.device)
        # Under a final ReLU every rival scores at least 0, so the label also fails by falling to 0.
        self.rivals = (*others, *others[: clean.floored])

    def margins(self, outputs: Tensor) -> Tensor:
        own = outputs[:, self.clean.label, None]
        margins = outputs.index_select(1, self._columns.to(outputs.device)) - own
        return torch.cat([margins, -own], 1) if self.clean.floored else margins

    @cached_property
    def linear(self) -> LinearConditions:
        matrix = self.margins(torch.eye(len(self.clean.outputs), dtype=torch.float64, device="cpu")).numpy().T
        return LinearConditions(matrix, np.zeros(len(matrix)))


class TopFew(Event):
    """So many rivals score at least as high as the label. The margin is that of the last of them."""

    def __init__(self, clean: CleanOutputs, count: int) -> None:
        super().__init__(clean)
        self._each, self._count, self._others = TopOne(clean), count, len(clean.outputs) - 1
        if count > self._others:
            raise InputError(
                f"top:{count} can never fail, since the model has only {self._others + 1} classes; "
                f"give a K from 1 to {self._others}"
            )

    def margins(self, outputs: Tensor) -> Tensor:
        return self.of_conditions(self._each.margins(outputs))

    def of_conditions(self, values: Tensor) -> Tensor:
        leading = values[:, : self._others].topk(self._count, 1).values
        # NaN sorts first.
        last = leading[:, -1:].masked_fill(leading[:, :1].isnan(), math.nan)
        return torch.cat([last, values[:, self._others :]], 1)

    @cached_property
    def linear(self) -> LinearConditions | None:
        if math.comb(self._others, self._count) > _MOST_LINEAR:
            return None
        each, sets = self._each.linear, itertools.combinations(range(self._others), self._count)
        return LinearConditions(each.matrix, each.offsets, (*sets, *[(self._others,)] * self.clean.floored))

    def outcome(self, outputs: Tensor, margins: Tensor) -> str:
        places = (outputs >= outputs[:, self.clean.label, None]).sum(1).clamp(min=self._count + 1)
        return f"the label falls to place {int(places.median())}"


class DangerousClasses(Event):
    """One of these classes has the highest score."""

    def __init__(self, clean: CleanOutputs, classes: Sequence[int]) -> None:
        super().__init__(clean)
        self._classes, self._width = tuple(classes), len(clean.outputs)
        if outside := [number for number in classes if number >= self._width]:
            raise InputError(f"the model has no class {outside[0]}; choose from 0 to {self._width - 1}")
        if len(classes) == self._width:
            raise InputError("one of all the classes always has the highest score; name only the dangerous ones")
        if clean.label in classes:
            self.warnings = ("the label is one of the dangerous classes, so the right answer counts as a failure too",)
        self._columns = to_indices(classes, clean.outputs.device)
        # Under a final ReLU all classes tie when none is above 0.
        self.rivals = (*classes, *classes[: clean.floored])

    def margins(self, outputs: Tensor) -> Tensor:
        columns, (best, places) = self._columns.to(outputs.device), outputs.topk(2, 1)
        margins = outputs.index_select(1, columns) - best[:, :1].where(places[:, :1] != columns, best[:, 1:])
        return torch.cat([margins, -best[:, :1]], 1) if self.clean.floored else margins

    @cached_property
    def linear(self) -> LinearConditions | None:
        if len(self._classes) * self._width > _MOST_LINEAR:
            return None
        unit = np.eye(self._width)
        groups = [unit[number] - np.delete(unit, number, 0) for number in self._classes] + [-unit] * self.clean.floored
        ends = itertools.accumulate(map(len, groups), initial=0)
        conjunctions = tuple(tuple(range(*pair)) for pair in itertools.pairwise(ends))
        return LinearConditions(matrix := np.concatenate(groups), np.zeros(len(matrix)), conjunctions)
