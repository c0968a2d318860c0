"""Misclassification: a rival class scores at least as high as the label."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nnrare.events.base import CleanOutputs, Event
from nnrare.events.linear import LinearConditions
from nnrare.support.arrays import to_indices


class TopOne(Event):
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
        return LinearConditions(matrix, np.zeros(len(matrix)), (1,) * len(matrix))
