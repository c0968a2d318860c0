"""Exact intervals for a count of hits."""

import math
from functools import cache, partial

from scipy.special import betainc, betaincc, betainccinv, betaincinv

from nnrare.stats.normal import two_sided
from nnrare.stats.quantiles import confirmed

# From this many hits on the normal approximation is exact enough, and the beta quantiles are not.
_NORMAL_HITS = 1e10


def clopper_pearson(hits: int, trials: int, confidence: float) -> tuple[float, float]:
    """The exact two-sided interval.

    It holds for a fixed number of trials, and also when sampling stops at a set number of hits or of trials,
    whichever comes first: at the k-th hit, the exact negative binomial interval has this lower end and a lower top.
    """
    side, misses, low, high = (1 - confidence) / 2, trials - hits, 0.0, 1.0
    if hits:
        low = confirmed(betaincinv(hits, misses + 1, side), partial(betainc, hits, misses + 1), side, 1.0, 0.0)
    if misses:
        high = confirmed(betainccinv(hits + 1, misses, side), partial(betaincc, hits + 1, misses), side, 0.0, 1.0)
    return low, high


@cache
def hits_needed(rtol: float, confidence: float) -> int:
    """The least count of hits whose exact interval has a relative half-width within `rtol`, however rare they are."""
    hits = math.ceil(min(two_sided(confidence) / rtol, 1e9) ** 2)
    while hits < _NORMAL_HITS:
        trials = hits * 10**6
        low, high = clopper_pearson(hits, trials, confidence)
        if (high - low) / 2 <= rtol * hits / trials:
            break
        hits += 1 + hits // 1000
    return hits
