"""Normal probabilities in log space."""

from functools import cache

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from nnrare.stats.quantiles import confirmed
from nnrare.support.arrays import Array


def log_normal_mass(low: Array, high: Array) -> Array:
    """log P(low < Z < high), accurate in both tails."""
    flip = low > 0
    inner, outer = log_ndtr(np.where(flip, -low, high)), log_ndtr(np.where(flip, -high, low))
    with np.errstate(divide="ignore"):
        return inner + np.log(-np.expm1(outer - inner))


def normal_height(log_tail: float) -> float:
    """The height above which a standard normal lies with this log probability."""
    return -float(ndtri_exp(log_tail))


@cache
def two_sided(confidence: float) -> float:
    """How many standard errors a two-sided interval reaches on each side."""
    side = (1 - confidence) / 2
    return confirmed(-ndtri(side), lambda z: ndtr(-z), side, 0.0, 40.0)
