"""A fitted tail in words, and the three plots by which to judge it."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from nnrare.report.canvas import BLUE, RED, canvas
from nnrare.report.text import facts
from nnrare.stats.gpd import FEWEST_EXCESSES, TailFit
from nnrare.stats.normal import two_sided
from nnrare.stats.peaks import fits_along, mean_residuals, threshold_leaving
from nnrare.study.tails import Tail
from nnrare.support.arrays import Array
from nnrare.support.errors import InputError
from nnrare.support.text import headed

# The plots try this many thresholds, down to one with this many times the fit's exceedances.
_THRESHOLDS = 30
_EXCEEDANCE_FACTOR = 30
# The tail is drawn down to this far under one over the sample size.
_LOWEST_DRAWN = 1e-6
_DOTS = 300


def describe_tail(tail: Tail) -> str:
    rows = [("values", f"{len(tail.values):,}, the largest {tail.values.max():.6g}")]
    if fit := tail.fit:
        half_width = two_sided(tail.confidence) * fit.shape_error
        kind = (
            "heavy"
            if fit.shape > half_width
            else "light"
            if fit.shape < -half_width
            else "not told apart from exponential"
        )
        rows += [
            ("threshold", f"{fit.threshold:.6g}, with {fit.exceedances:,} values above it"),
            ("shape", f"{fit.shape:.3f} ± {half_width:.3f}  ({kind})"),
            ("scale", f"{fit.scale:.4g}"),
        ]
    blocks = [rows + [("warning", warning) for warning in tail.warnings]]
    for level, estimate in tail.estimates.items():
        own = [row for row in facts(estimate) if row[0] != "method" and row[1] not in tail.warnings]
        blocks.append([("level", f"{level:.10g}, reached by {estimate.hits:,} of the values"), *own])
    return "\n\n".join(map(headed, blocks))


def save_tail_figure(tail: Tail, path: Path) -> None:
    if tail.fit is None:
        raise InputError(f"there is nothing to plot, since {tail.warnings[0]}")
    with canvas(path, (4.2, 3.8, 3.8), 3.4) as (first, second, third):
        draw_fit(first, tail.fit, list(tail.estimates), tail.confidence)
        draw_mean_residuals(second, tail.values, tail.fit, tail.confidence)
        draw_stability(third, tail.values, tail.fit, tail.confidence)


def draw_fit(axes: Axes, fit: TailFit, levels: Sequence[float], confidence: float) -> None:
    """The sample's own tail, and the fit with its interval out to the levels."""
    top = np.sort(fit.excesses)[::-1] + fit.threshold
    levels = [level for level in levels if level > fit.threshold]
    end = max([top[0], *levels])
    wide = fit.threshold > 0 and end > 10 * fit.threshold
    grid = (np.geomspace if wide else np.linspace)(fit.threshold, end + (end - fit.threshold) / 10, 200)
    ranks = np.unique(np.geomspace(1, len(top), _DOTS).round().astype(int))
    low, high = np.exp(fit.log_interval(grid, confidence))
    fitted = np.exp(fit.log_tail(grid))
    bottom = max(min(fitted[-1], 1 / fit.count) / 10, _LOWEST_DRAWN / fit.count)
    axes.plot(top[ranks - 1], ranks / fit.count, ".", color="black", markersize=3, label="sample")
    axes.plot(grid, np.maximum(fitted, bottom / 10), color=BLUE, label="fit")
    axes.fill_between(grid, *np.maximum([low, high], bottom / 10), color=BLUE, alpha=0.2, linewidth=0)
    for place, level in enumerate(levels):
        axes.axvline(level, color=RED, linewidth=1, label=None if place else "level")
    axes.set(xscale="log" if wide else "linear", yscale="log", ylim=(bottom, 2 * len(top) / fit.count))
    axes.set(title="Fitted tail", xlabel="value", ylabel="chance of reaching it")
    axes.legend(fontsize=8, loc="lower left")


def draw_mean_residuals(axes: Axes, values: Array, fit: TailFit, confidence: float) -> None:
    """Above a good threshold the mean excess follows the fit's line."""
    top, thresholds = _thresholds(values, fit)
    means, errors = mean_residuals(top, thresholds)
    _band(axes, thresholds, means, two_sided(confidence) * errors, fit)
    if fit.shape < 1:  # otherwise the mean is infinite
        above = np.array([fit.threshold, thresholds.max()])
        axes.plot(above, (fit.scale + fit.shape * (above - fit.threshold)) / (1 - fit.shape), color=BLUE)
    axes.set(title="Mean residual", ylabel="mean excess")


def draw_stability(axes: Axes, values: Array, fit: TailFit, confidence: float) -> None:
    """Above a good threshold the fitted shape stays level."""
    top, thresholds = _thresholds(values, fit)
    fits = fits_along(top, thresholds, fit.count)
    places, shapes, errors = np.array([(each.threshold, each.shape, each.shape_error) for each in fits]).T
    _band(axes, places, shapes, two_sided(confidence) * errors, fit)
    axes.plot([fit.threshold, places.max()], [fit.shape] * 2, color=BLUE)
    axes.set(title="Threshold stability", ylabel="fitted shape")


def _thresholds(values: Array, fit: TailFit) -> tuple[Array, Array]:
    """The largest values, and rising thresholds among them."""
    most = max(min(_EXCEEDANCE_FACTOR * fit.exceedances, len(values) // 2), fit.exceedances)
    top = np.sort(values)[::-1][: most + 1]
    sizes = np.geomspace(FEWEST_EXCESSES, most, _THRESHOLDS)
    thresholds = np.unique([fit.threshold, *(threshold_leaving(top, math.ceil(size)) for size in sizes)])
    return top, thresholds[thresholds < top[0]]


def _band(axes: Axes, thresholds: Array, middle: Array, half_width: Array, fit: TailFit) -> None:
    axes.plot(thresholds, middle, ".-", color="black", markersize=3, linewidth=0.8)
    axes.fill_between(thresholds, middle - half_width, middle + half_width, color="black", alpha=0.1, linewidth=0)
    axes.axvline(fit.threshold, color=BLUE, linestyle=":", label="threshold used")
    axes.set(xlabel="threshold")
    axes.legend(fontsize=8)
