"""The largest values of a stream, the choice of a threshold among them, and the two usual aids to that choice."""

import contextlib
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from nnrare.stats.gpd import FEWEST_EXCESSES, NoFit, TailFit, fit_gpd
from nnrare.support.arrays import Array
from nnrare.support.errors import InputError

# The automatic threshold leaves at most this many times sqrt(count) values above it. A share that shrinks as the
# sample grows keeps the fit's bias under its sampling error; at a million values this is the 0.9985 quantile.
_ROOTS = 1.5
# It is raised while the shape differs from a higher threshold's by this many standard errors.
_DRIFT = 2.5
# A fit to this few excesses is allowed twice the asymptotic error, which understates how much small samples vary.
_SMALL_SAMPLE = 30
# The stream keeps this many times the values needed so far, and never fewer than this count, since what it has
# dropped cannot be had back when the quantile settles.
_SLACK = 2
_FEWEST_KEPT = 1000


@dataclass(frozen=True, kw_only=True)
class ThresholdRule:
    """A threshold given outright, or as a sample quantile, or neither: chosen where the fitted shape has settled."""

    threshold: float | None = None
    quantile: float | None = None

    def __post_init__(self) -> None:
        if self.threshold is not None and self.quantile is not None:
            raise InputError("threshold and quantile each place the threshold; give only one of them")
        if self.quantile is not None and not 0 < self.quantile < 1:
            raise InputError(f"quantile must be between 0 and 1, such as 0.999, not {self.quantile}")
        if self.threshold is not None and not math.isfinite(self.threshold):
            raise InputError(f"threshold must be a finite number, not {self.threshold}")

    def exceedances(self, count: int) -> int:
        """The most of `count` values that may lie above the threshold."""
        if self.threshold is not None:
            return count
        if self.quantile is not None:
            return round((1 - self.quantile) * count)
        return min(max(round(_ROOTS * math.sqrt(count)), 2 * FEWEST_EXCESSES), count // 2)


class Peaks:
    """The top of a stream of values, in memory that holds little more than a fit under `rule` needs.

    Attributes:
        count: how many values have been added.
    """

    def __init__(self, rule: ThresholdRule) -> None:
        self.rule = rule
        self.count = 0
        # Every value above the floor is kept.
        self._floor = -math.inf if rule.threshold is None else rule.threshold
        self._parts: list[Array] = [np.empty(0)]
        self._kept = 0

    def add(self, values: Array) -> None:
        self.count += len(values)
        self._parts.append(values[values > self._floor])
        self._kept += len(self._parts[-1])
        room = max(_SLACK * self.rule.exceedances(self.count), _FEWEST_KEPT)
        if self._kept > 2 * room:
            values = self.values
            self._floor = float(values[room])
            self._parts = [values[values > self._floor]]
            self._kept = len(self._parts[0])

    @property
    def values(self) -> Array:
        """Those kept, largest first."""
        return np.sort(np.concatenate(self._parts))[::-1]

    @property
    def lowest_threshold(self) -> float:
        """Where the rule puts the threshold, before an automatic choice raises it."""
        if self.rule.threshold is not None:
            return self.rule.threshold
        return threshold_leaving(self.values, self.rule.exceedances(self.count), self._floor)

    def fit(self) -> TailFit:
        """The fit at the rule's threshold. Raises `NoFit`."""
        values, threshold = self.values, self.lowest_threshold
        wanted = self.rule.exceedances(self.count)
        if self.rule.threshold is None and wanted >= FEWEST_EXCESSES and not (values > threshold).any():
            raise NoFit("the largest values are constant, so there is no tail; use a score that varies continuously")
        fits = [fit_gpd(values, threshold, self.count)]
        if self.rule != ThresholdRule():
            return fits[0]
        halvings = int(math.log2(fits[0].exceedances / (2 * FEWEST_EXCESSES)))
        sizes = (fits[0].exceedances >> step for step in range(1, halvings + 1))
        fits += fits_along(values, (threshold_leaving(values, size) for size in sizes), self.count)
        return next(fit for place, fit in enumerate(fits) if not any(_drifts(fit, up) for up in fits[place + 1 :]))


def threshold_leaving(values: Array, exceedances: int, floor: float = -math.inf) -> float:
    """A threshold with that many of the falling `values` above it, or fewer where they tie.

    It lies midway between two values, so that rounded data is not read as starting a whole step above it.
    """
    below = float(values[exceedances]) if exceedances < len(values) else floor
    above = values[values > below]
    if not len(above):
        return below
    return (below + float(above[-1])) / 2 if below > -math.inf else float(above[-1])


def fits_along(values: Array, thresholds: Iterable[float], count: int) -> list[TailFit]:
    """The fit at each threshold that has one. Above a good threshold their shapes agree."""
    fits = []
    for threshold in thresholds:
        with contextlib.suppress(NoFit):
            fits.append(fit_gpd(values, threshold, count))
    return fits


def mean_residuals(values: Array, thresholds: Iterable[float]) -> tuple[Array, Array]:
    """The mean excess over each threshold, and its standard error. Over a generalised Pareto tail it is a line."""
    excesses = [values[values > threshold] - threshold for threshold in thresholds]
    means = np.array([part.mean() for part in excesses])
    return means, np.array([part.std() / math.sqrt(len(part)) for part in excesses])


def _drifts(low: TailFit, high: TailFit) -> bool:
    # The higher fit's data are part of the lower's, so the variance of their difference is the difference of theirs.
    error = low.shape_error * math.sqrt(max(low.exceedances / high.exceedances - 1, 0))
    return abs(low.shape - high.shape) > _DRIFT * error * (1 + _SMALL_SAMPLE / high.exceedances)
