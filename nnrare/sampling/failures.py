"""What weighted failures say beyond their sum: which classes they go to, and what they look like."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np
from torch import Tensor

from nnrare.core import Estimate, Examples, Problem, Run
from nnrare.stats.weights import log_sum
from nnrare.support.arrays import Array, to_array, to_indices, to_tensor

# Its multiples spread evenly round a circle, however many are taken.
_GOLDEN = (math.sqrt(5) - 1) / 2


class FailureSummary:
    """A running summary of weighted failures, in constant memory."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._run = problem, run
        self._log_total = -math.inf
        self._shares: Array | float = 0.0
        self._mean: Array | float = 0.0
        self._typical: Array | None = None
        self._sample = np.empty((problem.posed.sample_size, problem.dim))

    def add(self, x: Tensor, margins: Tensor, log_weights: Array) -> None:
        """Add failures x [n, dim] with their margins [n, branches]."""
        log_batch = log_sum(log_weights)
        if log_batch == -math.inf:
            return
        self._log_total = float(np.logaddexp(self._log_total, log_batch))
        share, weights = math.exp(log_batch - self._log_total), np.exp(log_weights - log_batch)
        draws = self._problem.own_values(x)
        values = self._problem.posed.examples(draws)
        by_branch = np.bincount(margins.argmax(1).cpu().numpy(), weights, margins.shape[1])
        self._shares = (1 - share) * self._shares + share * by_branch
        self._mean = (1 - share) * self._mean + share * to_array(to_tensor(weights, x.device, values.dtype) @ values)
        keep, position = self._run.stream.numpy.random(2)
        if keep < share:
            self._typical = to_array(values[min(int(weights.cumsum().searchsorted(position)), len(x) - 1)])
        if size := len(self._sample):
            # The batch takes its share of the places, and fills them by systematic resampling.
            places = np.flatnonzero((keep + _GOLDEN * np.arange(size)) % 1 < share)
            rows = weights.cumsum().searchsorted((position + np.arange(len(places))) / max(len(places), 1))
            self._sample[places] = to_array(draws[to_indices(rows.clip(max=len(x) - 1), x.device)])

    def describe(self, estimate: Estimate) -> Estimate:
        """The estimate, with its classes and examples."""
        if self._typical is None:
            return estimate
        classes: dict[int, float] = defaultdict(float)
        for rival, share in zip(self._problem.rivals or (), np.asarray(self._shares), strict=False):
            if share > 0:
                classes[rival] += float(share)
        sample = self._sample.copy() if len(self._sample) else None
        return replace(
            estimate,
            classes=dict(sorted(classes.items(), key=lambda item: -item[1])),
            examples=Examples(typical=self._typical, mean=np.asarray(self._mean), sample=sample),
        )
