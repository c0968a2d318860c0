"""A few of the inputs that a run has scored, with the margins that they got in their own batches."""

import math
from collections import deque
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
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
# On an accelerator, the failures are counted in one transfer for this many batches, or this many values set aside.
_UNCOUNTED_BATCHES, _UNCOUNTED_VALUES = 256, 2**24


class Scored(NamedTuple):
    """A few rows of one batch, their margins, and the view that scored them."""

    view: "Problem"
    x: Tensor
    margins: Tensor


class Record:
    """`failures` and `others` are samples from some of the batches."""

    def __init__(self) -> None:
        self.others: deque[Scored] = deque(maxlen=_BATCHES)
        self._failures: deque[Scored] = deque(maxlen=_BATCHES)
        self._uncounted: list[tuple[Scored, Tensor]] = []
        self._inputs, self._failing = _Growth(), _Growth()

    @property
    def failures(self) -> deque[Scored]:
        self._count()
        return self._failures

    def add(self, view: "Problem", x: Tensor, margins: Tensor) -> None:
        """Look at a batch and its finite margins, without waiting for an accelerator."""
        if self._inputs.is_due(x.shape[0]):
            highest = margins.amax(1)
            fails = highest >= 0
            # Any input that does not fail, and the nearest miss.
            rows = torch.stack([fails.byte().argmin(), highest.masked_fill(fails, -math.inf).argmax()])
            self.others.append(_sample(view, x, margins, rows))
        if not margins.is_cpu:
            self._uncounted.append(_failures_first(view, x, margins))
            if len(self._uncounted) >= min(_UNCOUNTED_BATCHES, _UNCOUNTED_VALUES / x.shape[1]):
                self._count()
        # Counting branches in NumPy takes a fraction of the time that counting rows in torch does.
        elif self._failing.is_due(int(np.count_nonzero(margins.numpy() >= 0))):
            failing = np.flatnonzero(margins.numpy() >= 0) // margins.shape[1]
            rows = torch.from_numpy(failing[np.diff(failing, prepend=-1) > 0][: _most_kept(x)])
            self._failures.append(_sample(view, x, margins, rows))

    def _count(self) -> None:
        uncounted, self._uncounted = self._uncounted, []
        counts = torch.stack([failing for _, failing in uncounted]).tolist() if uncounted else []
        for (sample, _), failing in zip(uncounted, counts, strict=True):
            if self._failing.is_due(failing):
                self._failures.append(Scored(sample.view, sample.x[:failing], sample.margins[:failing]))


class _Growth:
    def __init__(self) -> None:
        self._total, self._due = 0, 1.0

    def is_due(self, more: int) -> bool:
        self._total += more
        if due := self._total >= self._due:
            self._due = _GROWTH * self._total
        return due


def _sample(view: "Problem", x: Tensor, margins: Tensor, rows: Tensor) -> Scored:
    return Scored(view, x.detach().index_select(0, rows), margins.index_select(0, rows))


def _most_kept(x: Tensor) -> int:
    return min(max(_VALUES // x.shape[1], 1), _FAILURES)


def _failures_first(view: "Problem", x: Tensor, margins: Tensor) -> tuple[Scored, Tensor]:
    """A fixed number of rows that starts with any failures, and how many the whole batch has."""
    fails = (margins.amax(1) >= 0).float()
    rows = fails.argsort(descending=True, stable=True)[: _most_kept(x)]
    return _sample(view, x, margins, rows), fails.count_nonzero()
