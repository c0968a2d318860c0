"""What weighted failures say beyond their sum: which classes they go to, and what they look like."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np
from torch import Tensor

from nnrare.core import Estimate, Examples, Problem, Run
from nnrare.stats.weights import log_sum
from nnrare.support.arrays import Array, to_array, to_tensor


class FailureSummary:
    """A running summary of weighted failures, in constant memory."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._run = problem, run
        self._log_total = -math.inf
        self._shares: Array | float = 0.0
        self._mean: Array | float = 0.0
        self._typical: Array | None = None

    def add(self, x: Tensor, margins: Tensor, log_weights: Array) -> None:
        """Add failures x [n, dim] with their margins [n, branches]."""
        log_batch = log_sum(log_weights)
        if log_batch == -math.inf:
            return
        self._log_total = float(np.logaddexp(self._log_total, log_batch))
        share, weights = math.exp(log_batch - self._log_total), np.exp(log_weights - log_batch)
        values = self._problem.posed.examples(self._problem.own_values(x))
        by_branch = np.bincount(margins.argmax(1).cpu().numpy(), weights, margins.shape[1])
        self._shares = (1 - share) * self._shares + share * by_branch
        self._mean = (1 - share) * self._mean + share * to_array(to_tensor(weights, x.device, values.dtype) @ values)
        keep, position = self._run.stream.numpy.random(2)
        if keep < share:
            self._typical = to_array(values[min(int(weights.cumsum().searchsorted(position)), len(x) - 1)])

    def describe(self, estimate: Estimate) -> Estimate:
        """The estimate, with its classes and examples."""
        if self._typical is None:
            return estimate
        classes: dict[int, float] = defaultdict(float)
        for rival, share in zip(self._problem.rivals or (), np.asarray(self._shares), strict=False):
            if share > 0:
                classes[rival] += float(share)
        return replace(
            estimate,
            classes=dict(sorted(classes.items(), key=lambda item: -item[1])),
            examples=Examples(typical=self._typical, mean=np.asarray(self._mean)),
        )
