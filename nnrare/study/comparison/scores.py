"""What replicated runs say of a method: their spread, their error, and whether it differs from another's."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr

from nnrare.core import Estimate
from nnrare.stats.normal import two_sided
from nnrare.support.arrays import Array

# The chance, over all the pairs of one comparison, of calling a disagreement where every method is unbiased.
_FALSE_ALARM = 0.01
# Means that differ by less than this share agree, however precise they are: float32 scores can move them so far.
_NEGLIGIBLE = 1e-3
# An interval may miss an exact value by this much, in logarithms, through rounding alone.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Reference:
    """What the methods are held against: `source` says where it comes from, and `error` is its standard error."""

    probability: float
    source: str
    error: float = 0.0

    def is_inside(self, estimate: Estimate) -> bool:
        """Whether the interval holds this value, once it is widened for this value's own error."""
        (low, high), middle = estimate.log_interval, estimate.log_probability
        own = max(two_sided(estimate.confidence) * self.error / self.probability, _ROUNDING)
        if middle > -math.inf:
            low, high = middle - math.hypot(middle - low, own), middle + math.hypot(high - middle, own)
        return low <= math.log(self.probability) <= high


@dataclass(frozen=True)
class Spread:
    """The usual statistics of replicated estimates."""

    mean: float
    deviation: float
    minimum: float
    lower_quartile: float
    median: float
    upper_quartile: float
    maximum: float
    zeros: float

    @classmethod
    def of(cls, values: Array) -> "Spread":
        scale = float(values.max()) or 1.0  # squares of tiny probabilities underflow
        deviation = scale * float((values / scale).std(ddof=1))
        quantiles = np.quantile(values, [0, 0.25, 0.5, 0.75, 1]).tolist()
        return cls(float(values.mean()), deviation, *quantiles, float((values == 0).mean()))  # type: ignore[call-arg]


@dataclass(frozen=True, kw_only=True)
class Score:
    """One method's row of a comparison. What needs a reference is None without one.

    Attributes:
        bias, error: the mean, and the root mean square, of the runs' errors relative to the reference.
        coverage: the share of runs whose interval holds the reference.
        flagged: the share of runs marked `unreliable`.
        silent_misses: the share whose interval misses the reference without that mark.
        evaluations, seconds: the mean cost of a run.
        gain, gain_in_time: crude sampling's variance times cost over this method's, in evaluations and in seconds.
    """

    method: str
    runs: tuple[Estimate, ...]
    spread: Spread
    bias: float | None
    error: float | None
    coverage: float | None
    flagged: float
    silent_misses: float | None
    evaluations: float
    seconds: float
    gain: float | None
    gain_in_time: float | None

    @classmethod
    def of(cls, method: str, runs: Sequence[Estimate], reference: Reference | None, crude_seconds: float) -> "Score":
        """Summarise runs, where crude sampling takes `crude_seconds` for each sample."""
        values = np.array([run.probability for run in runs])
        flagged = np.array([run.status == "unreliable" for run in runs])
        spread = Spread.of(values)
        evaluations, seconds = np.mean([(run.evaluations, run.seconds) for run in runs], 0).tolist()
        truth = reference.probability if reference else spread.mean
        # The crude sample size that would give this variance.
        crude_size = truth / spread.deviation * (1 - truth) / spread.deviation if spread.deviation else None
        inside = np.array([reference.is_inside(run) for run in runs]) if reference else None
        return cls(
            method=method,
            runs=tuple(runs),
            spread=spread,
            bias=spread.mean / truth - 1 if reference else None,
            error=math.hypot(*(values / truth - 1)) / math.sqrt(len(runs)) if reference else None,
            coverage=None if inside is None else float(inside.mean()),
            flagged=float(flagged.mean()),
            silent_misses=None if inside is None else float((~inside & ~flagged).mean()),
            evaluations=evaluations,
            seconds=seconds,
            gain=_finite(crude_size and crude_size / max(evaluations, 1)),
            gain_in_time=_finite(crude_size and crude_size * crude_seconds / seconds),
        )

    @property
    def standard_error(self) -> float:
        """Of the mean. A few rare hits understate it, so it is never less than guaranteed intervals imply."""
        errors = [
            (run.interval[1] - run.interval[0]) / (2 * two_sided(run.confidence))
            for run in self.runs
            if run.status == "guaranteed"
        ]
        implied = float(np.median(errors)) if errors and self.spread.zeros else 0.0
        return max(self.spread.deviation, implied) / math.sqrt(len(self.runs))


@dataclass(frozen=True)
class Disagreement:
    """The mean of `method` is `ratio` times that of `other`, beyond chance. None stands for the reference."""

    method: str
    other: str | None
    ratio: float


def disagreements(scores: Sequence[Score], reference: Reference | None) -> list[Disagreement]:
    """Welch's test of every pair of means. A method that only ever gave 0 has no mean to test."""
    means: list[tuple[str | None, float, float, float]] = [
        (score.method, score.spread.mean, score.standard_error, len(score.runs) - 1)
        for score in scores
        if score.spread.mean
    ]
    if reference:
        means.append((None, reference.probability, reference.error, math.inf))
    pairs, found = list(itertools.combinations(means, 2)), []
    for (name, mean, error, df), (other, other_mean, other_error, other_df) in pairs:
        gap, both = abs(mean - other_mean), math.hypot(error, other_error)
        if name is None or gap <= _NEGLIGIBLE * max(mean, other_mean):
            continue
        # One over the Welch-Satterthwaite degrees of freedom.
        inverse_df = (error / both) ** 4 / df + (other_error / both) ** 4 / other_df if both else 0.0
        p_value = 2 * stdtr(1 / inverse_df if inverse_df else math.inf, -gap / both) if both else 0.0
        if p_value < _FALSE_ALARM / len(pairs):
            found.append(Disagreement(name, other, mean / other_mean))
    return found


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None
