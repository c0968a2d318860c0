"""Chernoff's bound on half-spaces, under independent elements: P(n·x >= d) <= E exp(θ (n·x - d)) for any θ >= 0."""

from typing import NamedTuple

import numpy as np

from nnrare.laws.base import Tiltable
from nnrare.proof.box import support
from nnrare.stats.weights import log_sum
from nnrare.support.arrays import Array

# A bound is improved while it is within this logarithm of their sum, and its last step promised this much.
_RELEVANT, _LEAST_GAIN = 7.0, 0.2
_MOST_STEPS = 12
# A step changes θ by at most this factor.
_MOST_STRETCH = 3.0
_DIFFERENCE = np.array([[-1e-3], [1e-3]])


class Exponentials(NamedTuple):
    """The functions exp(tilts[i] @ x - levels[i]), and the logarithms of their means."""

    tilts: Array
    levels: Array
    log_masses: Array


def exponentials(law: Tiltable, normals: Array, levels: Array, guesses: Array) -> tuple[Exponentials, np.ndarray]:
    """For each half-space `normals[i] @ x >= levels[i]` that the law can reach, a function that is at least 1 on it.

    Args:
        guesses: a first θ for each.

    Returns:
        The functions, and which half-spaces have one.
    """
    low, high = law.support()
    reached = support(normals, low, high) >= levels
    normals, levels = normals[reached], levels[reached]
    # Where an element is bounded, a tilt that is too steep is cut short, and the level is lowered to pay for that.
    ends = np.where(np.isinf(np.where(normals > 0, high, low)) & (normals != 0), np.copysign(np.inf, normals), 0)
    steepest = np.divide(law.allowed(ends), normals, out=np.full_like(ends, np.inf), where=ends != 0)
    most = steepest.min(1, initial=np.inf) / (1 + 2 * _DIFFERENCE.max())

    def at(thetas: Array, rows: np.ndarray | slice) -> Exponentials:
        wanted = thetas[..., None] * normals[rows]
        tilts = law.allowed(wanted)
        own = thetas * levels[rows] - (0 if tilts is wanted else support(wanted - tilts, low, high))
        return Exponentials(tilts, own, law.log_mgf(tilts).sum(-1) - own)

    thetas = np.clip(guesses[reached], 0, most)
    best, is_open, damping = at(thetas, slice(None)), thetas > 0, np.ones(len(thetas))
    for _ in range(_MOST_STEPS):
        rows = np.flatnonzero(is_open & (best.log_masses > min(log_sum(best.log_masses), 0) - _RELEVANT))
        if not len(rows):
            break
        # Newton's step in θ, as a share of θ.
        (below, above), middle = at(thetas[rows] * (1 + _DIFFERENCE), rows).log_masses, best.log_masses[rows]
        slope, curvature = (above - below) / 2, np.maximum(above - 2 * middle + below, 1e-12)
        step = np.clip(-slope / curvature * _DIFFERENCE.max(), 1 / _MOST_STRETCH - 1, _MOST_STRETCH - 1)
        moved = np.minimum(thetas[rows] * (1 + damping[rows] * step), most[rows])
        promise = -slope / _DIFFERENCE.max() * (moved / thetas[rows] - 1) / 2
        tried = at(moved, rows)
        gained = tried.log_masses < middle
        for own, new in zip((thetas, *best), (moved, *tried), strict=True):
            own[rows[gained]] = new[gained]
        damping[rows] = np.where(gained, 1, damping[rows] / 4)
        is_open[rows] = promise > _LEAST_GAIN
    return best, reached
