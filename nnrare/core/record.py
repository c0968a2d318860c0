"""A few of the inputs that a run has scored, with the margins that they got in their own batches."""

import math
from collections import deque
from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from nnrare.core.problem import Problem

# A batch is sampled when the count of inputs, or of failures, has grown by this factor since the last one that was.
# So the cost is logarithmic, and the latest samples come from the stage that did most of the work.
_GROWTH = 1.3
_BATCHES = 6
# The most failures kept from a batch, and the most values.
_FAILURES, _VALUES = 16, 2**16


class Record:
    """`failures` and `others` hold, for some batches, the view that scored it, a few of its rows, and their margins."""

    def __init__(self) -> None:
        self.failures: deque[tuple[Problem, Tensor, Tensor]] = deque(maxlen=_BATCHES)
        self.others: deque[tuple[Problem, Tensor, Tensor]] = deque(maxlen=_BATCHES)
        self._inputs = self._failing = 0
        self._inputs_due = self._failing_due = 1.0

    def add(self, view: "Problem", x: Tensor, margins: Tensor, highest: Tensor) -> None:
        fails = highest >= 0
        failing = int(fails.sum())
        self._inputs, self._failing = self._inputs + len(x), self._failing + failing
        if self._failing >= self._failing_due:
            count = min(max(_VALUES // x.shape[1], 1), _FAILURES)
            rows = fails.nonzero()[:, 0][:: max(failing // count, 1)][:count]
            self.failures.append((view, x[rows], margins[rows]))
            self._failing_due = _GROWTH * self._failing
        if self._inputs >= self._inputs_due:
            # Any input that does not fail, and the nearest miss.
            rows = torch.stack([fails.byte().argmin(), highest.masked_fill(fails, -math.inf).argmax()])
            self.others.append((view, x[rows], margins[rows]))
            self._inputs_due = _GROWTH * self._inputs
