"""What independent estimates of one probability say about each other, and what the pieces' estimates add up to."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from nnrare.core import Estimate
from nnrare.core.result import scientific
from nnrare.sampling.distorted_runs import Ascents
from nnrare.stats.normal import two_sided
from nnrare.stats.weights import log_sum, safe_log
from nnrare.support.arrays import Array

# These define `checked`: no gap of this many standard errors, and a 95% interval of the ratio within this factor.
_SIGNIFICANT, _WIDEST_RATIO = 3.0, 2.0


def log_error(estimate: Estimate) -> float:
    """The standard error of the estimate's logarithm, read off the lower half of its interval."""
    if estimate.log_probability == -math.inf:
        return math.inf
    return (estimate.log_probability - estimate.log_interval[0]) / two_sided(estimate.confidence)


def is_sound(estimate: Estimate) -> bool:
    return estimate.status != "unreliable"


def is_refuted(estimate: Estimate, plain_bound: float) -> bool:
    """Whether it lies above what plain draws allow. A sweep can run away so, and then any rest seems small."""
    return (estimate.interval[0] if is_sound(estimate) else estimate.probability) > plain_bound


def exceeds(first: Estimate, second: Estimate) -> bool:
    """Whether the first lies significantly higher."""
    error = math.hypot(log_error(first), log_error(second))
    return error < math.inf and first.log_probability - second.log_probability > _SIGNIFICANT * error


def confirms(second: Estimate, first: Estimate) -> bool:
    reach = two_sided(0.95) * math.hypot(log_error(first), log_error(second))
    near = abs(first.log_probability - second.log_probability) + reach <= math.log(_WIDEST_RATIO)
    return is_sound(first) and is_sound(second) and near and not exceeds(first, second) and not exceeds(second, first)


def disagreement(first: Estimate, second: Estimate) -> Estimate:
    """The likelier of two, with an interval over both. A method easily misses failures, but hardly invents them."""
    low, high = sorted((first, second), key=lambda estimate: estimate.log_probability)
    ends = min(low.log_interval[0], high.log_interval[0]), max(low.log_interval[1], high.log_interval[1])
    # An ascent is the exception: it errs high by far more than the descents that it checks err low.
    likelier, other, which = (low, high, "lower") if high.method == Ascents.name else (high, low, "higher")
    return replace(likelier, log_interval=ends, confirmation=other).doubted(
        f"methods disagree: {high.method} gives {scientific(high.log_probability)} and {low.method} gives "
        f"{scientific(low.log_probability)}, so the interval spans both; the {which} is more often right. "
        "Raise --max-evaluations or try another seed"
    )


def added(estimates: list[Estimate]) -> Estimate:
    """The sum of independent estimates, in the name of the largest."""
    largest = max(estimates, key=lambda estimate: estimate.log_probability)
    if len(estimates) == 1 or largest.log_probability == -math.inf:
        return largest
    middles = np.array([estimate.log_probability for estimate in estimates])
    total, shares = log_sum(middles), softmax(middles)
    ends = np.exp(np.minimum(np.array([estimate.log_interval for estimate in estimates]) - total, 300))
    below, above = np.sqrt(np.square(ends - shares[:, None]).sum(0))
    classes: Counter[int] = Counter()
    for estimate, share in zip(estimates, shares, strict=True):
        classes.update({rival: float(share) * own for rival, own in estimate.classes.items()})
    means = [
        share * each.examples.mean
        for each, share in zip(estimates, shares, strict=True)
        if each.examples.mean is not None
    ]
    return replace(
        largest,
        log_probability=total,
        log_interval=(total + safe_log(1 - below), total + math.log1p(above)),
        classes=dict(classes.most_common()),
        examples=replace(largest.examples, mean=np.sum(means, 0) if means else None, sample=_pooled(estimates, shares)),
    )


def _pooled(estimates: list[Estimate], shares: Array) -> Array | None:
    """A sample of failures in which each estimate has its share."""
    samples = [(each.examples.sample, share) for each, share in zip(estimates, shares, strict=True)]
    parts = [
        sample[np.linspace(0, len(sample) - 1, round(share * len(sample)), dtype=int)]
        for sample, share in samples
        if sample is not None
    ]
    return np.concatenate(parts) if any(map(len, parts)) else None


def raised(estimate: Estimate, log_more: float) -> Estimate:
    """With this much probability added to the upper end."""
    low, high = estimate.log_interval
    return replace(estimate, log_interval=(low, float(np.logaddexp(high, log_more))))
