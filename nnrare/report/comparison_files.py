"""A comparison as CSV, as JSON, and as a figure."""

import csv
import json
import textwrap
from pathlib import Path
from typing import IO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from nnrare.report.canvas import BLUE, FIGURE_SUFFIXES, RED, canvas
from nnrare.report.comparison import heading
from nnrare.stats.normal import two_sided
from nnrare.study.comparison.replications import Comparison
from nnrare.study.export import inert
from nnrare.study.overwriting import require_no_input
from nnrare.support.errors import InputError
from nnrare.support.writing import replacing

# The figure shows estimates down to this share of the reference; lower ones, and zeros, sit on its edge.
_LOWEST_SHOWN = 1e-3
# A narrower range than this shows too few powers of ten for a logarithmic axis.
_WIDEST_LINEAR = 30
_TITLE_LETTERS = 110
# Intervals are drawn up to this factor beyond the estimates.
_BEYOND = 5


def check_destination(path: Path) -> None:
    """Refuse now what could not be written after a long run."""
    suffixes = (".csv", ".json", *FIGURE_SUFFIXES)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot tell what to write to {path}; end its name in {', '.join(suffixes)}")


def save_comparison(comparison: Comparison, path: Path) -> None:
    check_destination(path)
    require_no_input(path, [], "the comparison")
    suffix = path.suffix.lower()
    if suffix in FIGURE_SUFFIXES:
        return _save_figure(comparison, path)
    with replacing(path) as file:
        if suffix == ".csv":
            _write_csv(comparison, file)
        else:
            file.write(json.dumps(comparison.to_dict(), allow_nan=False) + "\n")


def _write_csv(comparison: Comparison, file: IO[str]) -> None:
    shared = {"reference": comparison.reference and comparison.reference.probability, "problem": comparison.title}
    rows = [{**row, **shared, "not_applicable": None} for row in comparison.rows()]
    rows += [{"method": name, **shared, "not_applicable": reason} for name, reason in comparison.refusals.items()]
    writer = csv.DictWriter(file, list(rows[0]))
    writer.writeheader()
    writer.writerows({name: inert(cell) for name, cell in row.items()} for row in rows)


def _save_figure(comparison: Comparison, path: Path) -> None:
    if not comparison.scores:
        raise InputError("there is nothing to plot, since none of the methods applies; choose others")
    names = [score.method for score in comparison.scores]
    left_out = textwrap.wrap(f"Did not apply: {', '.join(comparison.refusals)}.", _TITLE_LETTERS) * bool(
        comparison.refusals
    )
    widths, height = (5 + 0.07 * max(map(len, names)), 3.2), 1.7 + 0.55 * len(names) + 0.2 * len(left_out)
    with canvas(path, widths, height, share_y=True) as (left, right):
        draw_runs(left, comparison)
        _draw_errors(right, comparison)
        title = "\n".join([*textwrap.wrap(heading(comparison), _TITLE_LETTERS), *left_out])
        left.figure.suptitle(title, fontsize=10, parse_math=False)
        left.figure.legend(loc="outside lower center", ncols=5, fontsize=8, frameon=False)


def draw_runs(axes: Axes, comparison: Comparison) -> None:
    """Every run's estimate as a dot, with its interval, one method to a line."""
    scores = comparison.scores
    values = np.array([[run.probability for run in score.runs] for score in scores])
    flagged = np.array([[run.status == "unreliable" for run in score.runs] for score in scores])
    places = np.arange(len(scores))[:, None] + np.linspace(-0.35, 0.35, values.shape[1])
    positive = values[values > 0]
    centre = comparison.reference.probability if comparison.reference else np.median(positive) if len(positive) else 1
    lows, highs = np.moveaxis(np.array([[run.interval for run in score.runs] for score in scores]), 2, 0)
    # One wild interval must not squeeze all the others, so it runs off the axis.
    least, most = positive.min(initial=centre), values.max(initial=centre)
    edge = max(min(least, lows.min()) / 1.05, least / _BEYOND, centre * _LOWEST_SHOWN)
    top = min(max(most, highs.max()) * 1.05, most * _BEYOND)
    shown, level = values >= edge, f"its {100 * scores[0].runs[0].confidence:g}% interval"
    ends = (np.clip(each, edge, top).ravel() for each in (lows, highs))
    axes.hlines(places.ravel(), *ends, color=BLUE, alpha=0.35, linewidth=0.8, label=level)
    for chosen, marker, colour, label in (
        (shown & ~flagged, ".", BLUE, "a run"),
        (shown & flagged, "x", RED, "flagged unreliable"),
        (~shown, "<", "grey", "0, or off the scale"),
    ):
        if chosen.any():
            axes.plot(
                np.maximum(values, edge)[chosen],
                places[chosen],
                marker,
                color=colour,
                markersize=4,
                label=label,
                clip_on=False,
            )
    if comparison.reference:
        axes.axvline(centre, color="black", linestyle="--", linewidth=1, label="reference")
        half_width = two_sided(scores[0].runs[0].confidence) * comparison.reference.error
        axes.axvspan(max(centre - half_width, edge), centre + half_width, color="black", alpha=0.1, linewidth=0)
    axes.set_yticks(range(len(scores)), [score.method for score in scores], fontsize=9, parse_math=False)
    axes.set(xlabel="estimate", ylim=(len(scores) - 0.5, -0.5))
    if top > _WIDEST_LINEAR * edge:
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.ticklabel_format(axis="x", scilimits=(-2, 2), useOffset=False)
    axes.set_xlim(edge, top)


def _draw_errors(axes: Axes, comparison: Comparison) -> None:
    scores = comparison.scores
    if comparison.reference:
        errors, label = [score.error or 0.0 for score in scores], "root mean square relative error"
    else:
        errors, label = [score.spread.deviation / (score.spread.mean or 1) for score in scores], "deviation over mean"
    axes.barh(range(len(scores)), errors, 0.5, color=BLUE)
    axes.set_xlabel(label)
    if positive := [error for error in errors if error]:
        axes.set(xscale="log", xlim=(min(positive) / 4, max(positive) * 3))
        axes.xaxis.set_minor_formatter(NullFormatter())
