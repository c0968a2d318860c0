"""Quantiles that their own distribution functions confirm.

A library's quantile function is a root finder with a starting guess, and can end far from the root without saying so.
The distribution function is the simpler of the two, so it checks each quantile, and bisection corrects a wrong one.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import stdtr, stdtrit

from nnrare.support.arrays import Array

# A quantile stands if the tail beyond it is right to this share.
_TOLERANCE = 1e-6


def confirmed(guess: float, tail: Callable[[Array], Array], chance: float, inner: float, outer: float) -> float:
    """The point where `tail`, which falls on the way from `inner` to `outer`, equals `chance`. It is often `guess`."""
    if math.isclose(tail(np.array(guess)), chance, rel_tol=_TOLERANCE):
        return float(guess)
    return float(bisect(lambda x: tail(x) > chance, np.array(inner), np.array(outer)))


def bisect(is_short: Callable[[Array], np.ndarray], short: Array, beyond: Array) -> Array:
    """The first float on the way from `short` to `beyond` at which `is_short` is false, element by element.

    It halves the count of floats between the ends, so it is exact at any scale after 64 steps.
    """
    inner, outer = _rank(short), _rank(beyond)
    for _ in range(64):
        middle = (inner >> 1) + (outer >> 1) + (inner & outer & 1)
        still_short = is_short(_unrank(middle))
        inner, outer = np.where(still_short, middle, inner), np.where(still_short, outer, middle)
    return _unrank(outer)


def student_two_sided(freedom: float, confidence: float) -> float:
    """How many standard errors Student's two-sided interval reaches on each side."""
    side = (1 - confidence) / 2
    return confirmed(-stdtrit(freedom, side), lambda t: stdtr(freedom, -t), side, 0.0, 1e100)


def _rank(x: Array) -> np.ndarray:
    """Integers in the order of the floats, with neighbours one apart."""
    size = np.asarray(np.abs(x), dtype=np.float64).view(np.int64)
    return np.where(x < 0, -size, size)


def _unrank(ranks: np.ndarray) -> Array:
    return np.sign(ranks) * np.asarray(np.abs(ranks)).view(np.float64)
