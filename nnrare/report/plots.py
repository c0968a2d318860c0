"""The report's plots. Each takes an audit's `Results` and returns a matplotlib `Figure`, without using pyplot."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from nnrare.core.result import LN10
from nnrare.report.panels import panels, telling_features
from nnrare.report.phrases import feature_name, percent
from nnrare.report.text import class_name
from nnrare.study.difference import Change
from nnrare.study.mean import Mean
from nnrare.study.results import Results
from nnrare.study.rows import Row
from nnrare.study.summary import at_risk
from nnrare.support.errors import InputError
from nnrare.support.text import plain

__all__ = ["plot_classes", "plot_input", "plot_noise", "plot_risk"]

_BLUE, _PALE, _AMBER, _RED, _GREY = "#27598f", "#a9c3e0", "#d99a1f", "#b3372f", "#66707a"
_HALF_PAGE = (4.6, 3.2)
# Differences among probabilities this small do not matter, so they all share a histogram's first bar.
_RAREST_DECADE = -24
# The colours of the class-to-class view span this many decades below its largest cell.
_COLOUR_DECADES = 9
_MOST_CLASSES, _MOST_RIVALS, _MOST_FEATURES, _LONGEST_NAME = 20, 8, 12, 16


def plot_risk(results: Results, noise: Any = None) -> Figure:
    """How many inputs fall in each decade of failure probability."""
    rows = [row for row in results.rows(noise) if not row.error]
    decades = {row.index: min(math.floor(max(row.log_risk / LN10, _RAREST_DECADE)), -1) for row in rows}
    first = min(*decades.values(), -4, math.floor(_limit(results) or 0) - 1)
    figure, axes = _figure()
    edges, stacked = np.arange(first, 0), np.zeros(-first)
    kinds = {"estimate": _BLUE, "rough value": _GREY, "upper bound only": _PALE}
    kinds |= {"unreliable": _AMBER, "wrong without noise": _RED}
    for kind, colour in kinds.items():
        if counts := Counter(decades[row.index] for row in rows if _kind(row) == kind):
            heights = np.array([counts[edge] for edge in range(first, 0)])
            axes.bar(edges + 0.5, heights, 0.92, stacked, color=colour, label=kind)
            stacked = stacked + heights
    if (limit := _limit(results)) is not None:
        axes.axvline(limit, color="black", linestyle="--", linewidth=1, label="limit")
    _decades(axes.xaxis)
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    rarest = f" (the first bar holds all under 1e{first + 1})" if first <= _RAREST_DECADE else ""
    axes.set(xlim=(first - 0.2, 0.2), ylim=(0, 1.05 * max(stacked.max(), 1)), ylabel="inputs")
    axes.set_xlabel(f"failure probability{rarest}")
    _legend(figure, axes)
    return figure


def plot_noise(results: Results, index: int | None = None) -> Figure:
    """Failure probability against the noise's scale, with its band.

    Args:
        index: the input; by default the only one, or else the mean of those that are right without noise.
    """
    index = results.indices[0] if index is None and len(results.indices) == 1 else index
    families: dict[str, list[tuple[float, Row | Mean]]] = defaultdict(list)
    for position, noise in enumerate(results.noises):
        point = results.summary(noise).mean_right if index is None else results.row(index, noise)
        if point and not (isinstance(point, Row) and point.error):
            family, scale = _family_and_scale(noise, position)
            families[family].append((scale, point))
    figure = Figure(figsize=(_HALF_PAGE[0] * max(1, len(families) / 2), _HALF_PAGE[1]), layout="constrained")
    all_axes = figure.subplots(1, max(len(families), 1), sharey=True, squeeze=False)[0]
    for axes, (family, points) in zip(all_axes, families.items(), strict=False):
        _style(axes)
        _draw_curve(axes, sorted(points, key=lambda point: point[0]), _limit(results))
        axes.set_xlabel(plain(family), parse_math=False)
    low, high = all_axes[0].get_ylim()
    all_axes[0].set_ylim(math.floor(low), min(math.ceil(high), 0) + 0.02 * (high - low))
    all_axes[0].set_ylabel("failure probability" if index is not None else "mean failure probability")
    _decades(all_axes[0].yaxis)
    _legend(figure, *all_axes)
    return figure


def plot_classes(results: Results, noise: Any = None, index: int | None = None) -> Figure:
    """Which classes the failures go to: for one input, or from each class to each other for a data set."""
    index = results.indices[0] if index is None and len(results.indices) == 1 else index
    names = results.header.class_names
    figure, axes = _figure()
    if index is None:
        _draw_matrix(figure, axes, list(filter(at_risk, results.rows(noise))), names)
        return figure
    shares = list(_row(results, index, noise).to_dict()["classes"].items())[:_MOST_RIVALS]
    bars = axes.barh(range(len(shares)), [share for _, share in shares], 0.7, color=_BLUE)
    axes.bar_label(bars, [percent(share) for _, share in shares], padding=3, fontsize=9)
    axes.set_yticks(range(len(shares)), _names([int(rival) for rival, _ in shares], names), parse_math=False)
    axes.set(xlim=(0, 1.15), ylim=(max(len(shares), 4) - 0.4, -0.6), xticks=[], xlabel="share of the failures")
    axes.spines["bottom"].set_visible(False)
    return figure


def plot_input(results: Results, index: int | None = None, noise: Any = None) -> Figure:
    """An input, its nearest and a typical failure, and the pixels or features that matter.

    Args:
        index: by default the worst input. Only the worst few, and the first that are wrong, keep their pictures.
    """
    if index is None:
        index = next((row.index for row in results.summary(noise).worst), results.indices[0])
    pictures = results.pictures(_row(results, index, noise))
    if pictures is None:
        raise InputError(f"input {index} kept no pictures, as only the worst do; audit it alone with index={index}")
    if pictures.is_image:
        shown = panels(pictures)
        figure = Figure(figsize=(2.2 * len(shown), 2.5), layout="constrained")
        for axes, panel in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
            axes.imshow(panel.pixels, interpolation="nearest")
            axes.set(title=panel.title, xticks=[], yticks=[])
        return figure
    figure, axes = _figure((2 * _HALF_PAGE[0], _HALF_PAGE[1]))
    features = telling_features(pictures, _MOST_FEATURES)
    series = (("nearest failure", pictures.nearest, _RED), ("mean failure", pictures.mean, _BLUE))
    for place, (title, offsets, colour) in enumerate((*series, ("typical failure", pictures.typical, _PALE))):
        if offsets is not None:
            axes.bar(np.arange(len(features)) + 0.27 * (place - 1), offsets[features], 0.25, color=colour, label=title)
    axes.axhline(0, color=_GREY, linewidth=0.8)
    titles = (_shortened(feature_name(feature, results.header).removeprefix("feature ")) for feature in features)
    ticks = [f"{title}\n{pictures.input[feature]:.3g}" for title, feature in zip(titles, features, strict=True)]
    axes.set_xticks(range(len(features)), ticks, parse_math=False)
    axes.set(xlabel="feature and its clean value, those that matter most first", ylabel="change")
    _legend(figure, axes)
    return figure


def has_classes_to_show(results: Results, noise: str) -> bool:
    """Whether the class-to-class view would have cells to compare: more than one, and of more inputs than classes."""
    rows = [row for row in results.rows(noise) if at_risk(row) and row.probability > 0]
    cells = {(row.label, rival) for row in rows for rival in row.to_dict()["classes"]}
    return len(cells) > 1 and len(rows) > len({row.label for row in rows})


def plot_change(change: Change) -> Figure:
    """Each input's new failure probability against its old one. A hollow mark has only a bound on some side."""
    figure, axes = _figure((_HALF_PAGE[0], _HALF_PAGE[0] * 0.85))
    usable = [pair for pair in change.pairs if pair.known]
    kinds = {pair.new.index: kind for kind in ("worse", "better") for pair in getattr(change, kind)}
    points = np.clip(np.array([[row.log_risk / LN10 for row in pair] for pair in usable]), 2 * _RAREST_DECADE, 0)
    x, y = points.T
    is_bound = np.array([min(row.log_probability for row in pair) == -math.inf for pair in usable])
    for kind, colour in (("alike", _GREY), ("better", _BLUE), ("worse", _RED)):
        chosen = np.array([kinds.get(pair.new.index, "alike") == kind for pair in usable])
        if chosen.any():
            faces = ["none" if bound else colour for bound in is_bound[chosen]]
            axes.scatter(x[chosen], y[chosen], s=16, facecolors=faces, edgecolors=colour, rasterized=len(usable) > 1000)
            axes.scatter([], [], s=16, color=colour, label=kind)
    if is_bound.any():
        axes.scatter([], [], s=16, facecolors="none", edgecolors=_GREY, label="from a bound")
    ends = math.floor(points.min()) - 0.3, max(math.ceil(points.max()), math.floor(points.min()) + 1) + 0.3
    axes.plot(ends, ends, color=_GREY, linewidth=0.8, zorder=0)
    axes.set(xlim=ends, ylim=ends, xlabel="old failure probability", ylabel="new failure probability")
    _decades(axes.xaxis)
    _decades(axes.yaxis)
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9, columnspacing=1, handletextpad=0)
    return figure


def _draw_curve(axes: Axes, points: Sequence[tuple[float, Row | Mean]], limit: float | None) -> None:
    scales = np.array([scale for scale, _ in points])
    middle, low, high = np.array([(point.log_probability, *point.log_interval) for _, point in points]).T / LN10
    seen, bounded = np.isfinite(middle), np.isfinite(high)
    doubted = np.array([point.status in ("unreliable", "extrapolated") for _, point in points])
    floor = min([*middle[seen], *low[np.isfinite(low)], *high[bounded] - 1, -1 if limit is None else limit])
    low = np.where(np.isfinite(low), low, floor)
    if seen.any():
        axes.fill_between(scales[seen], low[seen], high[seen], color=_PALE, linewidth=0, label="interval")
        axes.vlines(scales[seen], low[seen], high[seen], color=_BLUE, linewidth=1)
        axes.plot(scales[seen], middle[seen], "o-", color=_BLUE, markersize=4, linewidth=1.2, label="estimate")
    marks = (
        (~seen & bounded, high, "v", _GREY, "upper bound only"),
        (~bounded, np.full(len(points), floor), "s", _GREY, "impossible"),
        (doubted, np.where(seen, middle, high), "X", _AMBER, "not to be relied on"),
    )
    for chosen, heights, marker, colour, label in marks:
        if chosen.any():
            axes.plot(scales[chosen], heights[chosen], marker, color=colour, markersize=7, label=label)
    if limit is not None:
        axes.axhline(limit, color="black", linestyle="--", linewidth=1, label="limit")
    if scales[-1] > 30 * scales[0]:
        axes.set_xscale("log")
    elif len(scales) == 1:
        axes.set_xticks(scales)
    else:
        axes.locator_params(axis="x", nbins=5)
    axes.grid(axis="y", color="#e6e9ec")


def _draw_matrix(figure: Figure, axes: Axes, rows: Sequence[Row], names: Sequence[str] | None) -> None:
    sizes = Counter(row.label for row in rows)
    cells: dict[tuple[Any, int], float] = defaultdict(float)
    for row in rows:
        for rival, share in row.to_dict()["classes"].items():
            if mass := row.probability * share / sizes[row.label]:
                cells[row.label, int(rival)] += mass
    if not cells:
        axes.text(0.5, 0.5, "no failures were seen", ha="center", color=_GREY)
        axes.set_axis_off()
        return
    ranked = sorted(cells, key=lambda pair: -cells[pair])
    present = {number for pair in cells for number in pair} | {label for label in sizes if label is not None}
    labels, rivals = (
        sorted(present if len(present) <= _MOST_CLASSES else list(dict.fromkeys(side))[:_MOST_CLASSES])
        for side in zip(*ranked, strict=True)
    )
    grid = np.log10([[cells.get((label, rival), np.nan) for rival in rivals] for label in labels])
    top = min(math.ceil(np.nanmax(grid)), 0)
    bottom = min(max(math.floor(np.nanmin(grid)), top - _COLOUR_DECADES), top - 1)
    edges = [np.arange(len(side) + 1) - 0.5 for side in (rivals, labels)]
    mesh = axes.pcolormesh(*edges, grid, cmap="YlOrRd", vmin=bottom, vmax=top, edgecolor="white", linewidth=0.5)
    bar = figure.colorbar(mesh, label="mean probability")
    bar.ax.tick_params(labelsize=9)
    _decades(bar.ax.yaxis)
    wordy = max(map(len, _names(rivals, names))) > 2
    axes.set_xticks(range(len(rivals)), _names(rivals, names), parse_math=False, rotation=90 * wordy)
    axes.set_yticks(range(len(labels)), _names(labels, names), parse_math=False)
    axes.tick_params(labelsize=9 if len(labels) <= 12 else 7, length=0)
    axes.set(xlabel="fails as", ylabel="label", ylim=(len(labels) - 0.5, -0.5), facecolor="#f1f3f5")
    axes.spines[:].set_visible(False)


def _kind(row: Row) -> str:
    if row.wrong_without_noise:
        return "wrong without noise"
    if not row.known:
        return "unreliable"
    return "estimate" if row.log_probability > -math.inf else "rough value" if row.is_rough else "upper bound only"


def _family_and_scale(noise: str, position: int) -> tuple[str, float]:
    name, _, parameters = noise.partition(":")
    scale, _, shape = parameters.partition(",")
    title = "shot noise, photons at white" if name == "shot" else f"{name} noise scale"
    try:
        return title + (", uniform" if shape == "uniform" else shape and f", shape {float(shape):g}"), float(scale)
    except ValueError:
        return "noise level, in the order given", position + 1


def _row(results: Results, index: int, noise: Any) -> Row:
    row = results.row(index, noise)
    if row is None:
        raise InputError(f"these results hold nothing for input {index}; choose one that was audited")
    return row


def _limit(results: Results) -> float | None:
    return math.log10(results.header.gate.limit) if results.header.gate else None


def _names(classes: Sequence[int], names: Sequence[str] | None) -> list[str]:
    return [_shortened(class_name(number, names)) for number in classes]


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def _figure(size: tuple[float, float] = _HALF_PAGE) -> tuple[Figure, Axes]:
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots()
    _style(axes)
    return figure, axes


def _style(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[:].set_color(_GREY)
    axes.tick_params(labelsize=9, color=_GREY)
    axes.set_axisbelow(True)


def _decades(axis: Any) -> None:
    """Axes hold log10 values, since a probability can be too small for a float."""
    axis.set_major_locator(MaxNLocator(7, integer=True))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"1e{value:.0f}" if value else "1"))


def _legend(figure: Figure, *all_axes: Axes) -> None:
    entries = {label: mark for axes in all_axes for mark, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    if entries:
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=3, frameon=False, fontsize=9)
