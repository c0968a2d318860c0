"""A confidence interval for the mean of bounded values, whatever their law and however few they are.

It is Gaffke's (see Learned-Miller and Thomas, "A new confidence interval for the mean of a bounded random variable").
Add the largest possible value to the sample, and weigh all by a flat Dirichlet law: the upper limit is a quantile of
that weighted mean. For values of 0 and 1 this is Clopper and Pearson's interval, and for many values the normal one.
The quantile comes from Barndorff-Nielsen's saddlepoint formula, so it needs no random numbers.
"""

import math

import numpy as np
from scipy.special import ndtri

from nnrare.support.arrays import Array

# Values are rounded up to this many binary digits, so that a long sample has few distinct ones.
_DIGITS = 14
# The saddlepoint formula is 0 / 0 at the mean, so a limit lies at least this many standard errors from it.
_NEAREST = 0.05


def upper_limit(values: Array, top: float, error: float, copies: float | Array = 1.0) -> float:
    """A number that the true mean exceeds with chance at most `error`, from independent values of at most `top`.

    Args:
        copies: take each value this many times, to see what a larger sample would give.
    """
    from scipy.optimize import brentq  # slow to import

    fractions, exponents = np.frexp(values)
    rounded = np.ldexp(np.ceil(np.ldexp(fractions, _DIGITS)), exponents - _DIGITS)
    distinct, places = np.unique(np.minimum(rounded, top), return_inverse=True)
    if not len(distinct) or distinct[0] == top:
        return top
    # Each value's gap to the top, where the widest is 1.
    span = top - distinct[0]
    gaps, weights = (
        np.append((top - distinct) / span, 0.0),
        np.append(np.bincount(places, copies * np.ones(len(values))), 1.0),
    )

    def place(log_tilt: float) -> tuple[float, float]:
        """The weighted mean's gap that has this tilt as its saddlepoint, and that gap's normal score."""
        tilt = math.exp(log_tilt)
        shrunk = weights / (1 + tilt * gaps)
        gap = float(shrunk @ gaps / shrunk.sum())
        steps = tilt * (gaps - gap) / (1 + tilt * gap)
        root = math.sqrt(2 * float(weights @ np.log1p(steps)))
        return gap, root + math.log(math.sqrt(float(weights @ (steps / (1 + steps)) ** 2)) / root) / root

    mean = np.average(gaps, weights=weights)
    least = math.log(_NEAREST / math.sqrt(weights @ (gaps - mean) ** 2))
    score, most = -ndtri(error), least
    if place(least)[1] < score:
        while place(most)[1] < score:
            least, most = most, most + 1
        least = brentq(lambda log_tilt: place(log_tilt)[1] - score, least, most, xtol=1e-10)
    return float(top - span * place(least)[0])


def lower_limit(values: Array, bottom: float, error: float) -> float:
    return 0.0 - upper_limit(-values, -bottom, error)
