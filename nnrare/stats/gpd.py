"""The generalised Pareto distribution, fitted by maximum likelihood to the excesses over a threshold.

Its tail is (1 + ratio * y)^(-1 / shape), where ratio = shape / scale. For a given ratio, the transformed excesses
log(1 + ratio * y) / ratio are exponential with mean `scale`. So the fit is a search over one number (Grimshaw,
"Computing maximum likelihood estimates for the generalized Pareto distribution"), and so is the profile likelihood
of a tail probability, which follows the estimate's strong skew where a normal approximation does not.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq, minimize_scalar
from scipy.special import lambertw

from nnrare.stats.normal import two_sided
from nnrare.support.arrays import Array

#: Fewer excesses than this say almost nothing of a shape.
FEWEST_EXCESSES = 20
# Rounded data with fewer different excesses than this is a few atoms, not a tail.
_FEWEST_DISTINCT = 5
# The grid of log(1 + ratio * largest excess): from a tail that ends at the largest excess, to a shape near 10.
_SEARCH = np.sinh(np.linspace(math.asinh(-25), math.asinh(150), 60))
# How finely an interval is traced: ratios, and ways to share the deviance between the scale and the exceedance rate.
_TRACED_RATIOS = 41
_TRACED_SHARES = np.linspace(0, 1, 17) ** 2
# Sums of larger ones would overflow.
_LARGEST_EXCESS = 1e290
_TOO_WIDE = "the values span too many orders of magnitude for a fit; check for outliers, or take logarithms"


class NoFit(ValueError):
    """These excesses have no generalised Pareto fit. The message gives the cause and the remedy."""


@dataclass(frozen=True)
class TailFit:
    """A fitted tail: of `count` values, `excesses` are the amounts by which some exceed `threshold`."""

    threshold: float
    count: int
    shape: float
    scale: float
    excesses: Array = field(repr=False, compare=False)

    @property
    def exceedances(self) -> int:
        return len(self.excesses)

    @property
    def end(self) -> float:
        """The largest value that the fit allows."""
        return self.threshold - self.scale / self.shape if self.shape < 0 else math.inf

    @property
    def shape_error(self) -> float:
        """The shape's asymptotic standard error. That theory ends at a shape of -0.5, whose value serves below."""
        return (1 + max(self.shape, -0.5)) / math.sqrt(self.exceedances)

    def log_tail(self, levels: ArrayLike) -> Array:
        """log P(value >= level), for levels at or above the threshold."""
        transformed = _to_exponential(np.asarray(levels, dtype=np.float64) - self.threshold, self.shape / self.scale)
        return math.log(self.exceedances / self.count) - transformed / self.scale

    def log_interval(self, levels: ArrayLike, confidence: float) -> tuple[Array, Array]:
        """The profile-likelihood interval of `log_tail`. It covers sampling error, not a tail of another form."""
        profile, allowed = _Profile(self.excesses), two_sided(confidence) ** 2
        best = math.log1p(self.shape / self.scale * profile.largest)
        heights = np.asarray(levels, dtype=np.float64)[..., None] - self.threshold
        lows, highs, top = [], [], profile.log_likelihood(best)
        for position in np.linspace(*profile.span(best, top - allowed / 2), _TRACED_RATIOS):
            ratio, scale = profile.parameters(position)
            spare = max(allowed - 2 * (top - profile.value(ratio, scale)), 0) / self.exceedances
            drop = _to_exponential(heights, ratio) / scale
            fewer, more = _rate_factors(spare * _TRACED_SHARES)
            slower, faster = _rate_factors(spare * (1 - _TRACED_SHARES))
            lows.append((np.log(fewer) - drop * faster).min(-1))
            highs.append((np.log(more) - drop * slower).max(-1))
        log_rate = math.log(self.exceedances / self.count)
        return log_rate + np.min(lows, 0), np.minimum(log_rate + np.max(highs, 0), 0)


def fit_gpd(values: Array, threshold: float, count: int) -> TailFit:
    """Fit the values above the threshold, which are all that lie there in a sample of `count`. Raises `NoFit`."""
    if (values == math.inf).any():
        raise NoFit("some values are infinite or NaN; correct the score, or use a method that only counts them")
    excesses = values[values > threshold] - threshold
    if len(excesses) < FEWEST_EXCESSES:
        raise NoFit(
            f"{len(excesses)} of {count:,} values {'is' if len(excesses) == 1 else 'are'} above the threshold "
            f"{threshold:.6g}, and a fit needs {FEWEST_EXCESSES}; lower the threshold or use more samples"
        )
    if (distinct := len(np.unique(excesses))) < _FEWEST_DISTINCT:
        raise NoFit(
            f"the {len(excesses):,} values above the threshold are constant or nearly so ({distinct} different); "
            "use a score that varies continuously"
        )
    if excesses.max() > _LARGEST_EXCESS:
        raise NoFit(_TOO_WIDE)
    profile = _Profile(excesses)
    positions = np.concatenate([[profile.lowest], _SEARCH[profile.lowest < _SEARCH]])
    peak = int(np.argmax([profile.log_likelihood(position) for position in positions]))
    bracket = positions[max(peak - 1, 0)], positions[min(peak + 1, len(positions) - 1)]
    best = minimize_scalar(lambda position: -profile.log_likelihood(position), bounds=bracket, method="bounded").x
    if profile.log_likelihood(profile.lowest) >= profile.log_likelihood(best):
        raise NoFit(
            "the values pile up against an upper end (a shape of -1 or below), where the likelihood has no maximum; "
            "use a score that is not capped or squashed"
        )
    if peak == len(positions) - 1:
        raise NoFit(_TOO_WIDE)
    ratio, scale = profile.parameters(best)
    return TailFit(threshold, count, ratio * scale, scale, excesses)


class _Profile:
    """The likelihood at the best scale for each ratio. A ratio's position is log(1 + ratio * largest excess)."""

    def __init__(self, excesses: Array) -> None:
        self._excesses, self.largest = excesses, float(excesses.max())
        # Below a shape of -1 the likelihood grows without bound.
        self.lowest = float(_SEARCH[0])
        if math.prod(self.parameters(self.lowest)) < -1:
            self.lowest = brentq(lambda position: math.prod(self.parameters(position)) + 1, self.lowest, 0)

    def parameters(self, position: float) -> tuple[float, float]:
        """The ratio shape / scale, and the scale."""
        ratio = math.expm1(position) / self.largest
        return ratio, float(_to_exponential(self._excesses, ratio).mean())

    def value(self, ratio: float, scale: float) -> float:
        return -len(self._excesses) * (math.log(scale) + 1 + ratio * scale)

    def log_likelihood(self, position: float) -> float:
        return self.value(*self.parameters(position))

    def span(self, best: float, least: float) -> tuple[float, float]:
        """The positions on either side of the best at which the log likelihood falls to `least`."""

        def crossing(edge: float) -> float:
            if self.log_likelihood(edge) >= least:
                return edge
            return brentq(lambda position: self.log_likelihood(position) - least, best, edge, xtol=1e-4)

        return crossing(self.lowest), crossing(float(_SEARCH[-1]))


def _to_exponential(excesses: Array, ratio: float) -> Array:
    """log(1 + ratio * y) / ratio, which is infinite beyond the end of a short tail."""
    if ratio == 0:
        return excesses
    with np.errstate(divide="ignore"):
        return np.log1p(np.maximum(ratio * excesses, -1)) / ratio


def _rate_factors(deviance: Array) -> tuple[Array, Array]:
    """The factors by which an exponential or Poisson rate may fall and rise at this deviance per observation."""
    # The roots of 2 (t - 1 - log t) = deviance, kept off the branch point where they meet.
    argument = -np.exp(-1 - np.maximum(deviance, 1e-8) / 2)
    return -lambertw(argument, 0).real, -lambertw(argument, -1).real
