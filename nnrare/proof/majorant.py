"""A parabola over each element's log moment generating function, on a range of tilts.

Within that range, any bound that is worked out for the Gaussian with these means and variances holds for the law.
"""

from dataclasses import dataclass

import numpy as np

from nnrare.laws import Gaussian
from nnrare.laws.base import Tiltable
from nnrare.support.arrays import Array

# A shorter side, in units of one over the law's spread, would leave only rounding in the curvature.
_SHORTEST = 1e-2


@dataclass(frozen=True)
class Majorant:
    """`log_mgf(tilts).sum() <= constant + means @ tilts + variances @ tilts**2 / 2`."""

    constant: float
    means: Array
    variances: Array


def majorant(law: Tiltable, centre: Array, low: Array, high: Array, readings: int) -> Majorant | None:
    """One that is tight at the tilts `centre`, and holds from `low` to `high`; None if those cannot all be sampled.

    Args:
        readings: the function is read at this many tilts on each side. It is convex, so it lies under their chords.
    """
    if isinstance(law, Gaussian):
        return Majorant(0.0, *law.tilted_moments(np.zeros_like(centre)))
    sides = np.maximum([centre - low, high - centre], _SHORTEST / law.spread) * [[-1], [1]]
    if (law.allowed(centre + sides) != centre + sides).any():
        return None
    steps = (np.linspace(1 / readings, 1, readings)[:, None, None] * sides).reshape(-1, len(centre))
    values, slopes = law.log_mgf(centre), law.tilted_moments(centre)[0]
    variances = (2 * (law.log_mgf(centre + steps) - values - slopes * steps) / steps**2).max(0, initial=0)
    # A chord of the parabola rises this far above it.
    sag = variances * np.square(sides / readings).max(0) / 8
    constant = float((values - slopes * centre + variances * centre**2 / 2 + sag).sum())
    return Majorant(constant, slopes - variances * centre, variances) if np.isfinite(constant) else None
