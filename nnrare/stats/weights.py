"""A running mean of non-negative values, kept as logarithms in constant memory, with the usual diagnostics."""

import math

import numpy as np

from nnrare.support.arrays import Array

# How many of the largest values are kept for the tail's shape.
_TAIL_SIZE = 512
# The fewest positive values from which a tail shape is worth reporting.
_FEWEST_FOR_TAIL = 50


def log_sum(log_values: Array) -> float:
    """log(sum(exp(values))) of a flat array, which may be empty."""
    top = log_values.max(initial=-math.inf)
    return float(top + np.log(np.exp(log_values - top).sum())) if math.isfinite(top) else float(top)


def safe_log(value: float) -> float:
    return math.log(value) if value > 0 else -math.inf


class Weights:
    """Log values added so far.

    Attributes:
        count, hits: how many values have been added, and how many of them were positive.
        held_out: log weights at failures that were found independently. They show regions that the run's own
            samples miss: a weight divided by the mean is about the number of samples needed to reach such a failure.
    """

    def __init__(self, held_out: Array | None = None) -> None:
        self.held_out = held_out
        self.count = 0
        self.hits = 0
        self.log_total = -math.inf
        self._log_squares = -math.inf
        self._largest: Array = np.empty(0)

    def add(self, log_values: Array, count: int) -> None:
        """Add `count` values, of which those not in `log_values` are 0."""
        log_values = log_values[log_values > -math.inf]
        self.count += count
        self.hits += len(log_values)
        self.log_total = float(np.logaddexp(self.log_total, log_sum(log_values)))
        self._log_squares = float(np.logaddexp(self._log_squares, log_sum(2 * log_values)))
        self._largest = np.sort(np.concatenate([self._largest, log_values]))[-_TAIL_SIZE:]

    @property
    def log_mean(self) -> float:
        return self.log_total - math.log(self.count) if self.hits else -math.inf

    @property
    def log_largest(self) -> float:
        return float(self._largest[-1]) if self.hits else -math.inf

    @property
    def effective_size(self) -> float:
        """(sum of values)² over the sum of their squares."""
        return math.exp(2 * self.log_total - self._log_squares) if self.hits else 0.0

    @property
    def relative_variance(self) -> float:
        """One value's variance over the squared mean: the sample's own, or the held-out failures' if that is more."""
        if not self.hits or self.count < 2:
            return math.inf
        own = max(self.count / self.effective_size - 1, 0) * self.count / (self.count - 1)
        if self.held_out is None:
            return own
        # The second moment of the weights is their mean times the mean weight of a failure.
        seen = self.held_out[self.held_out <= self._log_unseen]
        return max(own, float(np.exp(seen - self.log_mean).sum()) / len(self.held_out) - 1)

    @property
    def missed_share(self) -> float | None:
        """The share of the held-out failures that lie where this run cannot have been."""
        return None if self.held_out is None or not self.hits else float((self.held_out > self._log_unseen).mean())

    @property
    def _log_unseen(self) -> float:
        """Weights above this were not sampled: one would be by far the largest, and add two standard errors."""
        two_errors = 2 * math.sqrt(max(1 / self.effective_size - 1 / self.count, 1 / self.count**2))
        return max(self.log_total + math.log(two_errors), self.log_largest + 1)

    @property
    def relative_error(self) -> float:
        """The mean's standard error over the mean."""
        return math.sqrt(self.relative_variance / max(self.count, 1))

    @property
    def largest_share(self) -> float | None:
        return math.exp(self.log_largest - self.log_total) if self.hits else None

    @property
    def tail_shape(self) -> float | None:
        """Hill's estimate of the Pareto shape of the largest values. Above 0.5 their variance looks infinite."""
        if self.hits < _FEWEST_FOR_TAIL:
            return None
        tail = self._largest[-int(min(self.hits / 5, 3 * math.sqrt(self.hits))) :]
        return float((tail[1:] - tail[0]).mean())
