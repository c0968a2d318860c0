"""Bounds on the mean of bounded values that hold at any fixed sample size.

From Maurer and Pontil, "Empirical Bernstein bounds and sample variance penalization", Theorem 4. All sizes here are
relative to the sample mean, and each side of an interval gets half of `1 - confidence`.
"""

import math


def bernstein_terms(relative_variance: float, ceiling: float, count: int, confidence: float) -> tuple[float, float]:
    """The half-width's two terms, from the variance and from the range, for values between 0 and `ceiling`."""
    if count < 2:
        return math.inf, math.inf
    log_term = math.log(4 / (1 - confidence))
    return math.sqrt(2 * log_term * relative_variance / count), 7 * log_term * ceiling / (3 * (count - 1))


def bernstein_size(relative_variance: float, ceiling: float, half_width: float, confidence: float) -> float:
    """The sample size at which the two terms add up to `half_width`."""
    spread, reach = bernstein_terms(2 * relative_variance, ceiling, 2, confidence)
    return 2 + ((spread + math.sqrt(spread**2 + 4 * reach * half_width)) / (2 * half_width)) ** 2
