"""Average independent non-negative values: the sizing, interval and diagnostics of every unbiased sampler."""

import math
from collections.abc import Callable

import numpy as np

from nnrare.core import Diagnostics, Estimate, Run
from nnrare.stats.normal import two_sided
from nnrare.stats.weights import Weights
from nnrare.support.arrays import Array

#: Makes that many independent values and returns their logarithms. Zeros may be left out.
Sampler = Callable[[int], Array]

PILOT_SAMPLES = 2000
# A pilot grows until it has this many effective samples, since fewer say little about the variance.
_PILOT_EFFECTIVE_SIZE = 30
# A run is sized this much above its pilot's need, so that it seldom has to be extended.
_HEADROOM = 1.25
# Below these the normal approximation is not trusted, whatever rtol allows.
_FEWEST_EFFECTIVE = 50
_PLANNED_EFFECTIVE = 150
_LARGEST_SHARE = 0.1
# Vehtari et al., "Pareto smoothed importance sampling": beyond this shape a mean converges too slowly to use.
# Bounded weights in two clusters also show a steep tail, so it counts only when the largest weight matters.
_HEAVIEST_TAIL = 0.7
_SHARE_THAT_MATTERS = 0.02


def collect(
    sampler: Sampler, run: Run, count: int, weights: Weights | None = None, stage: str | None = None
) -> Weights:
    """Add `count` values, or as many as the budget allows."""
    weights = weights or Weights()
    for size in run.batches(count, stage):
        weights.add(sampler(size), size)
    return weights


def pilot(sampler: Sampler, run: Run, most: float = math.inf) -> Weights:
    """A throw-away run that measures the variance, of at most about `most` samples."""
    weights = collect(sampler, run, int(min(PILOT_SAMPLES, most)), stage="pilot")
    while weights.effective_size < _PILOT_EFFECTIVE_SIZE and 2 * weights.count <= most and not run.exhausted:
        collect(sampler, run, weights.count, weights, "pilot")
    return weights


def samples_needed(relative_variance: float, error: float) -> float:
    """The size of a run that reaches this relative standard error, with room to spare."""
    return max(
        _HEADROOM * relative_variance / error**2, _PLANNED_EFFECTIVE * (1 + relative_variance), PILOT_SAMPLES / 2
    )


def average(
    method: str,
    sampler: Sampler,
    run: Run,
    *,
    relative_variance: float | None = None,
    error: float | None = None,
    weights: Weights | None = None,
) -> Weights:
    """Make the final run: `samples` values, or a fresh run sized from a pilot.

    A run that turns out too short is extended to the size that its own variance asks for. It is never cut short
    for looking good, and never thrown away for looking bad: either would bias it low.

    Args:
        relative_variance: one value's, if a pilot has already measured it.
        error: the relative standard error to reach, instead of what the settings ask for.
        weights: a run to go on with.
    """
    weights = weights or Weights()
    if run.settings.samples and error is None:
        return collect(sampler, run, run.settings.samples, weights, method)
    error = error or run.target_error
    if relative_variance is None:
        with run.share(0.2):
            relative_variance = pilot(sampler, run).relative_variance
    while not run.exhausted and not meets(weights, error, run):
        planned = math.ceil(min(samples_needed(relative_variance, error), 2**62))
        # A variance that one large weight has inflated often falls again, so a run grows by steps.
        size = np.clip(planned - weights.count, weights.count // 4, 3 * weights.count) if weights.count else planned
        collect(sampler, run, int(size), weights, method)
        relative_variance = weights.relative_variance
    return weights


def meets(weights: Weights, error: float, run: Run) -> bool:
    """Whether the diagnostics pass and the interval is narrow enough."""
    return is_within(_half_width(weights, run), weights.missed_share, error, run) and not faults(weights)


def is_within(half_width: float, missed_share: float | None, error: float, run: Run) -> bool:
    """Whether an interval meets this standard error, with room for a small missed share."""
    allowed, missed = error * two_sided(run.confidence), 1.1 * (missed_share or 0)
    return half_width + (missed if missed < allowed / 2 else 0) <= allowed


def faults(weights: Weights) -> list[str]:
    """The diagnostics that these weights fail."""
    share, shape = weights.largest_share or 0.0, weights.tail_shape or 0.0
    if weights.effective_size < _FEWEST_EFFECTIVE:
        return [f"the effective sample size is only {weights.effective_size:.0f}"]
    if share > _LARGEST_SHARE:
        return [f"one sample carries {share:.0%} of the estimate"]
    if shape > _HEAVIEST_TAIL and share > _SHARE_THAT_MATTERS:
        return [f"the weights have a heavy tail (shape {shape:.2f})"]
    return []


def diagnose(weights: Weights) -> Diagnostics:
    return Diagnostics(
        effective_sample_size=weights.effective_size,
        largest_weight_share=weights.largest_share,
        weight_tail_shape=weights.tail_shape,
    )


def averaged(method: str, weights: Weights, run: Run) -> Estimate:
    """The mean with its central-limit interval, taken on the log scale since the error is skewed upwards."""
    reach = _half_width(weights, run)
    estimate = Estimate(
        method=method,
        log_probability=weights.log_mean,
        log_interval=(weights.log_mean - reach, weights.log_mean + reach) if weights.hits else (-math.inf, 0.0),
        status="estimated",
        samples=weights.count,
        hits=weights.hits,
        diagnostics=diagnose(weights),
    )
    if not weights.hits:
        return estimate.doubted(
            f"the run did not reach the event in {weights.count:,} samples, which bounds nothing; try another method"
        )
    advice = ", so the estimate may be far too low; try more samples or another method"
    return estimate.doubted(*(fault + advice for fault in faults(weights)))


def _half_width(weights: Weights, run: Run) -> float:
    # Where nearly all values are equal, the few others say little of the variance: about three more may have been due.
    return two_sided(run.confidence) * weights.relative_error + 3 / max(weights.count, 1)
