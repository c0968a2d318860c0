"""The experiments of Bai, Huang, Lam and Zhao, "Over-conservativeness of variance-based efficiency criteria and
probabilistic efficiency in rare-event simulation".

The paper's samplers run as printed, without the test for missed regions, except where a column says otherwise.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from matplotlib.axes import Axes

from nnrare.audits.input import audited_input
from nnrare.audits.problems import pose
from nnrare.core import Estimate, Problem, Run
from nnrare.datasets import load_data
from nnrare.estimators.mixture import Mixture
from nnrare.laws import STANDARD_NORMAL, Gaussian
from nnrare.laws.normal_minus_exponential import NormalMinusExponential
from nnrare.networks import load_model
from nnrare.papers.common import EXACT, Workspace, coverage, select
from nnrare.problems.sums import Sum, TwoSided, WalkMaximum
from nnrare.report.canvas import COLOURS
from nnrare.support.arrays import Array
from nnrare.theory.efficiency import chebyshev_discrepancy, minimal_relative_discrepancy, one_tilt_on_two_sides

# The paper's Table 1: alpha and beta, each with its half-width. Those widths fit 10,000 samples; it states no size.
_TABLE_1 = {
    10: ((8.22e-3, 0.26e-3), (8.29e-3, 0.26e-3)),
    30: ((1.60e-5, 0.07e-5), (1.60e-5, 0.07e-5)),
    50: ((3.77e-8, 0.18e-8), (3.77e-8, 0.18e-8)),
    100: ((1.34e-14, 0.08e-14), (1.34e-14, 0.08e-14)),
}
_TABLE_1_SAMPLES = 10_000
# The paper omits the walk's level; this one reproduces its Table 2.
_WALK_LEVEL, _WALK_STEPS = 3.0, 10
_WALK_SIGMAS = (0.2, 0.22, 0.24, 0.26, 0.28, 0.3)
# Probabilistic efficiency lets the sample grow polynomially. This gives about the paper's 1,000 at a level of 4.
_SAMPLES_PER_SQUARED_LEVEL = 64
_MNIST_SIGMAS = (0.1, 0.12, 0.14, 0.16, 0.18, 0.2)
_MNIST_POINTS = 42
_MNIST_COMPARED = (1, 20, 40)


def table_1(workspace: Workspace) -> None:
    """Glasserman and Wang's sum: the estimator with a huge variance does as well as the efficient one."""
    law, rows = NormalMinusExponential(), []
    for steps, printed in workspace.track(_TABLE_1.items(), "table 1"):
        problem = Sum(law, steps, 1.5 * steps, -1.5 * steps)
        alpha = one_tilt_on_two_sides(law, steps, 1.5 * steps, -1.5 * steps, problem.dominating_set(1)[0].tilt[0])
        for name, (paper, half_width) in zip(("alpha", "beta"), printed, strict=True):
            method = f"glasserman-wang:estimator={name}"
            found = workspace.estimate(problem, method, steps, samples=_TABLE_1_SAMPLES, scout=False)
            row = {"steps": steps, "estimator": name, "paper": paper, "paper_half_width": half_width, **_cells(found)}
            variance = alpha.relative_variance if name == "alpha" else None
            rows.append(row | {"exact": problem.exact, "exact_relative_variance": variance})
    workspace.table("table-1", rows)


def table_2(workspace: Workspace) -> None:
    """A walk's maximum with 1 to 10 dominating points, and Figure 2. One sigma's runs share their random numbers."""
    samples, rows = workspace.size(quick=20_000, full=100_000), []
    for sigma in workspace.track(_WALK_SIGMAS, "table 2"):
        problem = WalkMaximum(Gaussian(sigma), _WALK_STEPS, _WALK_LEVEL)
        for points in range(1, _WALK_STEPS + 1):
            found = workspace.estimate(problem, Mixture(points=points), sigma, samples=samples, scout=False)
            rows.append({"sigma": sigma, "points": points, **_cells(found), "exact": problem.exact})
    workspace.table("table-2", rows)
    with workspace.figure("figure-2", 3) as panels:
        for axes, sigma, colour in zip(panels, (_WALK_SIGMAS[0], _WALK_SIGMAS[-1]), COLOURS, strict=False):
            _by_points(axes, panels[-1], rows, sigma, colour, "exact")


def figure_3(workspace: Workspace) -> None:
    """The bundled 784-20-20-10 network on MNIST test image 0, with 1 to 42 dominating points."""
    samples, crude_samples = workspace.size(quick=(20_000, 1_000_000), full=(100_000, 10_000_000))
    counts = workspace.size(quick=[1, 2, 5, 10, 20, 30, 40], full=list(range(1, _MNIST_POINTS + 1)))
    audited = audited_input(load_model(), load_data().input(0), "cpu")
    points = np.array([point.x for point in audited.reduction.search.find(_MNIST_POINTS).points])
    rows = []
    for sigma in workspace.track(_MNIST_SIGMAS, "figure 3"):
        problem = pose(audited, Gaussian(sigma))
        reference = workspace.estimate(problem, "half-space", sigma, rtol=workspace.size(quick=0.02, full=0.003))
        shared = {"sigma": sigma, "reference": reference.probability, "reference_half_width": _half_width(reference)}
        crude = workspace.estimate(problem, "crude", sigma, samples=crude_samples)
        rows.append({"method": "crude", "points": 0, **_cells(crude), **shared})
        for count in counts:
            found = workspace.estimate(problem, _AtTilts(points[:count] / sigma), sigma, samples=samples, scout=False)
            rows.append({"method": "mixture", "points": count, **_cells(found), **shared})
    workspace.table("figure-3", rows)
    with workspace.figure("figure-3", 3) as (estimates, widths, curves):
        mixtures = [row for row in rows if row["method"] == "mixture"]
        _by_points(estimates, widths, mixtures, _MNIST_SIGMAS[0], COLOURS[0], "reference")
        for count, marker in zip((*_MNIST_COMPARED, 0), "o+x_", strict=True):
            sigmas, values, low, high = select(rows, "sigma", "estimate", "low", "high", points=count)
            label = f"mixture of {count}" if count else f"crude, {crude_samples:,} samples"
            curves.errorbar(sigmas, values, [values - low, high - values], fmt=marker, fillstyle="none", label=label)
        curves.set(xlabel="σ", ylabel="probability", yscale="log", title="MNIST test image 0")


def examples(workspace: Workspace) -> None:
    """Examples 1 and 2: one point on a two-sided event. The discrepancy falls where the variance explodes."""
    replicates = workspace.size(quick=40, full=400)
    factors, levels = (1.01, 1.2, 3.0), (2, 3, 4, 6, 9, 13, 20)
    rows = []
    for factor, level in workspace.track([(factor, level) for factor in factors for level in levels], "examples"):
        samples = _SAMPLES_PER_SQUARED_LEVEL * level**2
        problem = TwoSided(level, factor)
        theory = one_tilt_on_two_sides(STANDARD_NORMAL, 1, level, -factor * level, level)
        runs = workspace.replicate(replicates, problem, "tilting", level, samples=samples)
        exact, values = problem.exact or math.nan, [run.probability for run in runs]
        rows.append(
            {
                "factor": factor,
                "level": level,
                "samples": samples,
                "replicates": replicates,
                "exact": exact,
                "median_shortfall": 1 - np.median(values) / exact,
                "exact_missed_share": theory.missed_share,
                "discrepancy": minimal_relative_discrepancy(values, exact),
                "theorem_1_bound": theory.discrepancy_bound(samples),
                "chebyshev_bound": chebyshev_discrepancy(theory.relative_variance, samples),
                "coverage": coverage(runs, exact),
                "status_when_tested": workspace.estimate(problem, "tilting", level, samples=samples).status,
            }
        )
    workspace.table("examples", rows)
    with workspace.figure("examples", len(factors)) as panels:
        for axes, factor in zip(panels, factors, strict=True):
            axes.plot(*select(rows, "level", "discrepancy", factor=factor), "o-", label=f"measured, {replicates} runs")
            axes.plot(*select(rows, "level", "theorem_1_bound", factor=factor), label="Theorem 1's bound")
            axes.plot(*select(rows, "level", "chebyshev_bound", factor=factor), label="bound from the variance")
            axes.plot(*select(rows, "level", "exact_missed_share", factor=factor), **EXACT, label="share left out")
            axes.set(yscale="log", ylim=(0.02, 100), xlabel="level γ", ylabel="relative discrepancy at 95%")
            axes.set_title(f"Lower side at -{factor:g}γ; {_SAMPLES_PER_SQUARED_LEVEL}γ² samples")


def intervals(workspace: Workspace) -> None:
    """How often the intervals of Theorems 4 and 5 hold the exact value."""
    samples, replicates = 10_000, workspace.size(quick=40, full=500)
    problems = {"walk": WalkMaximum(Gaussian(_WALK_SIGMAS[0]), _WALK_STEPS, _WALK_LEVEL), "example-1": TwoSided()}
    rows = []
    for name, points in workspace.track([("walk", 1), ("walk", 10), ("example-1", 1), ("example-1", 2)], "intervals"):
        problem = problems[name]
        method = _AtTilts(np.array([point.tilt for point in problem.dominating_set(points)]))
        runs = workspace.replicate(replicates, problem, method, name, samples=samples)
        row: dict[str, Any] = {"problem": name, "points": points, "samples": samples, "replicates": replicates}
        for kind in ("normal", "bernstein"):
            low, high = np.array([run.details[f"{kind}_interval"] for run in runs]).T / problem.exact
            row[f"{kind}_coverage"] = np.mean((low <= 1) & (high >= 1))
            row[f"{kind}_half_width"] = np.mean(high - low) / 2
        rows.append(row)
    workspace.table("intervals", rows)


@dataclass(frozen=True)
class _AtTilts:
    """The paper's mixture on points already found, so that one search serves many runs."""

    name: ClassVar[str] = Mixture.name
    tilts: Array

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        return Mixture().sample(problem, self.tilts, run)


def _half_width(estimate: Estimate) -> float:
    return (estimate.interval[1] - estimate.interval[0]) / 2


def _cells(estimate: Estimate) -> dict[str, Any]:
    low, high = estimate.interval
    cells = {"samples": estimate.samples, "estimate": estimate.probability, "half_width": _half_width(estimate)}
    return cells | {"low": low, "high": high}


def _by_points(
    estimates: Axes, widths: Axes, rows: list[dict[str, Any]], sigma: float, colour: str, truth: str
) -> None:
    points, values, reach, truths = select(rows, "points", "estimate", "half_width", truth, sigma=sigma)
    estimates.errorbar(points, values, reach, fmt="o", markersize=3.5, color=colour, label="estimate, 95% interval")
    estimates.axhline(truths[0], **EXACT, label=truth)
    estimates.set(xlabel="dominating points", ylabel="probability", ylim=(0.8 * truths[0], 1.2 * truths[0]))
    estimates.set_title(f"σ = {sigma}, {rows[0]['samples']:,} samples")
    widths.plot(points, 100 * reach / values, "o-", markersize=3.5, color=colour, label=f"σ = {sigma}")
    widths.set(xlabel="dominating points", ylabel="half-width, % of the estimate")


EXPERIMENTS = {
    "table-1": table_1,
    "table-2": table_2,
    "figure-3": figure_3,
    "examples": examples,
    "intervals": intervals,
}
