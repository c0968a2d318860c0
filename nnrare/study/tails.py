"""Peaks over threshold on values that some other simulator has saved."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import poisson

from nnrare.core import Estimate, Settings
from nnrare.core.printing import report
from nnrare.estimators.pot import extrapolate
from nnrare.stats.codes import Code, find_codes
from nnrare.stats.gpd import NoFit, TailFit
from nnrare.stats.peaks import Peaks, ThresholdRule
from nnrare.study.overwriting import require_no_input
from nnrare.support.arrays import Array
from nnrare.support.checks import numbers, whole
from nnrare.support.counts import MOST_LEVELS
from nnrare.support.errors import InputError

FORMAT = 1
# Exceedances count as clustered when independent values would sit side by side so often with at most this chance.
_CLUSTERING_CHANCE = 1e-4
# Missing-value codes below the median only add to the count of values, which hardly matters under this share.
_HARMLESS_SHARE = 0.05


@dataclass(frozen=True)
class Tail:
    """A sample's fitted tail, None if it has none, and the chance of reaching each level."""

    values: Array = field(repr=False)
    fit: TailFit | None
    estimates: dict[float, Estimate]
    warnings: tuple[str, ...]
    confidence: float

    def to_dict(self) -> dict[str, Any]:
        fit = self.fit and {
            **{name: getattr(self.fit, name) for name in ("threshold", "exceedances", "shape", "shape_error", "scale")},
            "end": self.fit.end if math.isfinite(self.fit.end) else None,
        }
        results = [{"level": level, **estimate.to_dict()} for level, estimate in self.estimates.items()]
        sample = {"count": len(self.values), "largest": float(self.values.max())}
        return {"format": FORMAT, **sample, "fit": fit, "warnings": list(self.warnings), "results": results}

    def plot(self, path: str | Path) -> None:
        """Save the fitted tail, the mean-residual plot and the threshold-stability plot as one figure."""
        require_no_input(Path(path).expanduser(), [])
        report().save_tail_figure(self, Path(path).expanduser())

    def __str__(self) -> str:
        return report().describe_tail(self)


def fit_tail(
    values: Any,
    levels: float | Sequence[float] = (),
    *,
    quantile: float | None = None,
    threshold: float | None = None,
    confidence: float = 0.95,
    negate: bool = False,
) -> Tail:
    """Fit the upper tail of independent values, and extrapolate the chance of one at or above each level.

    Args:
        quantile, threshold: where the tail begins; with neither, where the fitted shape has settled.
        negate: fit minus the values, for a lower tail. Levels and the threshold are then those of minus the values.
    """
    Settings(confidence=confidence)
    sample = numbers("values", values).squeeze()
    if sample.ndim != 1 or not len(sample):
        raise InputError(f"values must be one series of numbers, not of shape {sample.shape}; give one for each run")
    heights = numbers("level", [levels] if isinstance(levels, Real) else levels).ravel().tolist()
    whole("the number of levels", len(heights), MOST_LEVELS, least=0)
    if threshold is not None and any(level <= threshold for level in heights):
        raise InputError(f"the threshold {threshold:g} must be below every level; lower it, or leave it out")
    codes = find_codes(sample, lower_tail=negate)
    sign = -1 if negate else 1
    sample = sign * sample
    peaks = Peaks(ThresholdRule(threshold=threshold, quantile=quantile))
    peaks.add(sample)
    try:
        fit = peaks.fit()
        warnings = _clustering_warnings(sample, fit)
    except NoFit as error:
        fit, warnings = None, (f"no tail was fitted: {error}",)
    estimates = {level: extrapolate(peaks, level, int((sample >= level).sum()), confidence) for level in heights}
    if codes:
        warning, middle = _codes_warning(codes), np.median(sample)
        harmless = sum(code.count for code in codes) < _HARMLESS_SHARE * len(sample)
        mark = Estimate.warned if harmless and all(sign * code.value < middle for code in codes) else Estimate.doubted
        warnings, estimates = (*warnings, warning), {level: mark(each, warning) for level, each in estimates.items()}
    return Tail(sample, fit, estimates, warnings, confidence)


def _codes_warning(codes: list[Code]) -> str:
    named = " and ".join(
        f"{code.value:.10g} ({f'{code.count:,} times' if code.count > 1 else 'once'})" for code in codes
    )
    return (
        f"{named} {'looks' if len(codes) == 1 else 'look'} like a code for a missing value, or a limit at which values "
        "were cut off; remove the runs that have no value, and if it is a limit, measure again with a wider range"
    )


def _clustering_warnings(values: Array, fit: TailFit) -> tuple[str, ...]:
    steps, above = np.diff(values), values > fit.threshold
    pairs, expected = int((above[1:] & above[:-1]).sum()), fit.exceedances**2 / len(values)
    is_sorted = (steps >= 0).all() or (steps <= 0).all()
    if is_sorted or poisson.sf(pairs - 1, expected) > _CLUSTERING_CHANCE:
        return ()
    return (
        f"large values come in clusters ({pairs:,} follow another, against {expected:.1f} by chance), so the intervals "
        "are too narrow; save one value for each independent run",
    )
