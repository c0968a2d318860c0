"""Simulate an importance-sampling run of exp(r * n) paths of n steps, far more than could be drawn one by one.

For N(0, 1) steps under a normal proposal, a path's weight depends only on its mean and its variance. So the plane of
those two is cut into small cells, and each cell's count of paths is drawn from its Poisson law. That reaches the
hundreds of steps at which the limits of `nnrare.theory.small_sample` show.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from nnrare.support.arrays import Array

_MEAN_CELLS = 800
_VARIANCE_CELLS = 200
# Cells cover means this far beyond a level, and these multiples of the proposal's variance: every path whose
# divergence is under about 4 a step.
_MEAN_REACH = 5.0
_VARIANCE_RANGE = (1e-4, 30.0)
# A Poisson count is drawn as a normal if the log of its mean is above the first, and taken as 0 under the second.
_LOG_MANY = 20.0
_LOG_NONE = -40.0


@dataclass(frozen=True)
class HugeRun:
    """One run's logarithms over n, to set beside `limit`, `moment` of order 2, and `accuracy`."""

    estimate: float
    second_moment: float
    accuracy: float


class HugeSample:
    """The event is that the steps' mean is at least `above`, or at most `below`. The proposal is N(centre, sigma²)."""

    def __init__(self, steps: int, centre: float, sigma: float, above: float, below: float | None = None) -> None:
        self._steps = steps
        # Cells are finest at the level, where the probability is concentrated.
        edges = _MEAN_REACH * np.linspace(0, 1, _MEAN_CELLS + 1) ** 2
        beyond, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        means = above + beyond if below is None else np.append(above + beyond, below - beyond)
        proposed = stats.norm.logpdf(means, centre, sigma / math.sqrt(steps))
        log_weights = stats.norm.logpdf(means, 0, 1 / math.sqrt(steps)) - proposed
        log_chances = proposed + np.log(np.resize(widths, len(means)))
        if sigma != 1:
            least, most = np.log(steps * sigma**2 * np.array(_VARIANCE_RANGE))
            logs, width = np.linspace(least, most, _VARIANCE_CELLS, retstep=True)
            proposed = stats.chi2.logpdf(np.exp(logs), steps - 1, scale=sigma**2)
            log_weights = np.add.outer(log_weights, stats.chi2.logpdf(np.exp(logs), steps - 1) - proposed)
            log_chances = np.add.outer(log_chances, proposed + logs + math.log(width))
        self._log_weights: Array = log_weights.ravel()
        self._log_chances: Array = log_chances.ravel()

    def run(self, exponent: float, generator: np.random.Generator) -> HugeRun:
        log_counts = self._log_chances + exponent * self._steps
        many, few = log_counts > _LOG_MANY, (log_counts > _LOG_NONE) & (log_counts <= _LOG_MANY)
        # Each cell's count over its mean; and that less 1, which can be far under a float's precision.
        ratios = many.astype(np.float64)
        ratios[few] = generator.poisson(np.exp(log_counts[few])) / np.exp(log_counts[few])
        deviations = np.where(many, generator.normal(size=len(many)), ratios - 1)
        log_masses = self._log_chances + self._log_weights
        log_error, _ = logsumexp(log_masses - np.where(many, log_counts / 2, 0), b=deviations, return_sign=True)
        seen = ratios > 0
        first, second = (
            logsumexp((log_masses + extra * self._log_weights)[seen], b=ratios[seen]) if seen.any() else -math.inf
            for extra in (0, 1)
        )
        return HugeRun(first / self._steps, second / self._steps, (logsumexp(log_masses) - log_error) / self._steps)
