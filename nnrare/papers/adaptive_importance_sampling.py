"""Experiments on Beh, Shadmi and Simatos, "Insight from the Kullback-Leibler divergence into adaptive importance
sampling schemes for rare event analysis in high dimension".

The paper proves rates and prints no numbers. Its rates hold the probability fixed while the dimension grows, so they
are tested on a half-space, whose probability, failures and divergences are all known exactly.
"""

import math
from collections.abc import Callable, Mapping
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter
from scipy.special import ndtr, ndtri

from nnrare.datasets import load_data
from nnrare.networks import load_model
from nnrare.papers.common import EXACT, Workspace, select
from nnrare.problems.named import parse_problem
from nnrare.stats.normal import two_sided
from nnrare.stats.spiked import SpikedGaussian, WeightedSample
from nnrare.stats.weights import Weights
from nnrare.study.comparison.replications import compare
from nnrare.support.arrays import Array
from nnrare.support.devices import CPU
from nnrare.support.stream import Stream
from nnrare.theory.adaptive import (
    CRITICAL_VARIANCE,
    divergence,
    expected_fit_divergence,
    finite_moments,
    half_space_moments,
)

Row = dict[str, Any]

_HEIGHT = 2.0
_PROBABILITY = float(ndtr(-_HEIGHT))
_FINAL_SAMPLES = 2000

#: The directions along which each fit estimates the variance. The half-space's gradient is the first axis.
_FITS: Mapping[str, Callable[[WeightedSample], Array]] = {
    "full": lambda sample: sample.ranked_eigenvectors(),
    "eigenvector": lambda sample: sample.ranked_eigenvectors()[:1],
    "mean's direction": lambda sample: sample.mean_direction(),
    "gradient": lambda sample: np.eye(1, sample.x.shape[1]),
    "mean only": lambda sample: np.eye(0, sample.x.shape[1]),
}
_MEASURES = {
    "error": "median relative error",
    "largest_share": "median share of the largest weight",
    "sample_size": "exp(divergence): samples needed",
}
_VARIANTS = (
    "fit=levels,covariance=identity",
    "fit=levels,directions=mean",
    "fit=levels,directions=eigen",
    "fit=levels,directions=gradient",
    "fit=levels,covariance=full",
    "fit=mcmc",
)


def dimension(workspace: Workspace) -> None:
    """Theorem 1.5: a fitting sample of 10 d serves a projection, and a full covariance needs d²."""
    dims = workspace.size(quick=(10, 20, 40, 80), full=(10, 20, 40, 80, 160))
    sizes: Mapping[str, Callable[[int], int]] = {"10 d": lambda dim: 10 * dim, "d²": lambda dim: dim * dim}
    rows = [
        {"rule": rule, **row}
        for rule, dim in workspace.track(list(product(sizes, dims)), "dimension")
        for row in _fits(workspace, dim, sizes[rule](dim))
    ]
    workspace.table("dimension", rows)
    with workspace.figure("dimension", columns=len(_MEASURES), rows=len(sizes)) as panels:
        for axes, (rule, measure) in zip(panels, product(sizes, _MEASURES), strict=True):
            _lines(axes, [row for row in rows if row["rule"] == rule], "fit", "dimension", measure)
            axes.set_title(f"fitted to {rule} failures")
        for above, below in zip(panels, panels[len(_MEASURES) :], strict=False):
            below.sharey(above)
            below.autoscale(axis="y")


def fitting_sample(workspace: Workspace) -> None:
    """The same measures at one dimension, as the fitting sample grows past d and then past d²."""
    dim = workspace.size(quick=40, full=100)
    sizes = np.geomspace(2 * dim, 4 * dim * dim, 7).round().astype(int).tolist()
    rows = [row for size in workspace.track(sizes, "fitting sample") for row in _fits(workspace, dim, size)]
    workspace.table("fitting-sample", rows)
    with workspace.figure("fitting-sample", columns=len(_MEASURES)) as panels:
        for axes, measure in zip(panels, _MEASURES, strict=True):
            _lines(axes, rows, "fit", "points", measure)
            axes.axvline(dim * dim, label="d²", **EXACT)
            axes.set_title(f"d = {dim}")


def sharp_threshold(workspace: Workspace) -> None:
    """Proposition 1.6: a full fit's mean divergence stays bounded only if the sample grows as d²."""
    generator, rows = _generator(workspace, "threshold"), []
    dims = workspace.size(quick=(8, 16, 32), full=(8, 16, 32, 64))
    for power, dim in workspace.track(list(product((1.0, 1.5, 2.0), dims)), "proposition 1.6"):
        points, law = 4 * round(dim**power), SpikedGaussian.shifted(np.zeros(dim))
        target, found = half_space_moments(np.eye(dim)[0], 0.0), []
        for _ in range(workspace.size(quick=10, full=50)):
            sample = WeightedSample.of(target.from_normal(generator.standard_normal((points, dim))))
            found.append(divergence(sample.fit(sample.ranked_eigenvectors()), law, 0.0))
        exact = expected_fit_divergence(target, points)
        rows.append({"points": f"4 d^{power:g}", "dimension": dim, "simulated": float(np.mean(found)), "exact": exact})
    workspace.table("proposition-1.6", rows)
    with workspace.figure("proposition-1.6") as (axes,):
        _lines(axes, rows, "points", "dimension", "simulated")
        axes.plot(*select(rows, "dimension", "exact"), "k+", label="exact")
        axes.set(ylabel="mean divergence of the law from the fit", yscale="linear")


def finite_variance(workspace: Workspace) -> None:
    """What the proposal's variance across the failure boundary does to the weights' tail and to the interval."""
    generator, rows = _generator(workspace, "variance"), []
    best = half_space_moments(np.ones(1), _HEIGHT)
    for variance in workspace.track((0.02, 0.05, float(best.variances[0]), 0.2, 0.35, 0.5, 0.7, 1.0), "variance"):
        proposal = SpikedGaussian(best.mean, best.directions, np.array([variance]))
        runs = [_final_run(proposal, generator) for _ in range(workspace.size(quick=300, full=5000))]
        ratios, errors = np.array([(math.exp(run.log_mean) / _PROBABILITY, run.relative_error) for run in runs]).T
        rows.append(
            {
                "variance": variance,
                "finite_moments": finite_moments(proposal),
                "coverage": float((np.abs(np.log(ratios)) <= two_sided(0.95) * errors).mean()),
                "median_over_exact": float(np.median(ratios)),
                "worst_over_exact": float(ratios.max()),
            }
        )
    workspace.table("finite-variance", rows)
    with workspace.figure("finite-variance") as (axes,):
        axes.plot(*select(rows, "variance", "coverage"), "o-", label="coverage")
        axes.axvline(CRITICAL_VARIANCE, label="finite variance from here", **EXACT)
        axes.axvline(best.variances[0], color="grey", linestyle=":", label="the failures' own variance")
        axes.set(xlabel="the proposal's variance across the edge", ylabel="95% intervals that hold the truth")


def cross_entropy(workspace: Workspace) -> None:
    """Algorithm 2 on a rare half-space, with 16 d points a level, as printed and with the default variance floor."""
    dims, rows = workspace.size(quick=(10, 30, 100), full=(10, 30, 100, 300)), []
    variants = {
        "full, no floor": "covariance=full,floor=0",
        "projected, no floor": "directions=mean,floor=0",
        "full": "covariance=full",
        "projected": "directions=mean",
        "mean only": "covariance=identity",
    }
    for dim, name in workspace.track(list(product(dims, variants)), "cross-entropy"):
        problem = parse_problem(f"sum:steps={dim},level={4 * math.sqrt(dim)}")
        method = f"cross-entropy:fit=levels,points={16 * dim},{variants[name]}"
        count, budget = workspace.size(quick=3, full=20), 3000 * dim
        runs = workspace.replicate(count, problem, method, name, dim, samples=_FINAL_SAMPLES, max_evaluations=budget)
        rows.append(
            {
                "fit": name,
                "dimension": dim,
                "error": float(np.median([abs(run.probability / ndtr(-4) - 1) for run in runs])),
                "largest_share": float(np.median([run.diagnostics.largest_weight_share or 1 for run in runs])),
                "flagged": float(np.mean([run.status == "unreliable" for run in runs])),
                "evaluations": float(np.mean([run.evaluations for run in runs])),
            }
        )
    workspace.table("cross-entropy", rows)
    with workspace.figure("cross-entropy", columns=2) as panels:
        for axes, measure in zip(panels, _MEASURES, strict=False):
            _lines(axes, rows, "fit", "dimension", measure)


def mnist(workspace: Workspace) -> None:
    """Every variant on the bundled network: in its 20 effective dimensions, and in all 784 once pixels are clipped."""
    data, model = load_data(), load_model()
    cases: list[tuple[str, str, tuple[float, float] | None, int]] = [("mnist", "gaussian:0.1", None, 200_000)]
    if not workspace.quick:
        cases.append(("mnist-clipped", "gaussian:0.1", (0, 1), 500_000))
    for name, noise, clip, evaluations in workspace.track(cases, "MNIST"):
        comparison = compare(
            model,
            data.input(0),
            noise,
            label=data.label(0),
            clip=clip,
            methods=[f"cross-entropy:{variant}" for variant in _VARIANTS],
            replications=workspace.size(quick=3, full=10),
            evaluations=evaluations,
            seed=workspace.seed,
            device="cpu",
            title=f"MNIST image 0, {noise}{', clipped' if clip else ''}",
        )
        for path in (workspace.out / f"{name}.csv", workspace.out / f"{name}.png"):
            comparison.save(path)
            workspace.announce(path)


def _generator(workspace: Workspace, *key: object) -> np.random.Generator:
    return Stream(workspace.seed, *key, device=CPU).numpy


def _fits(workspace: Workspace, dim: int, points: int) -> list[Row]:
    """Fit each way to the same independent failures, and measure the final runs."""
    generator, moments = _generator(workspace, dim, points), half_space_moments(np.eye(dim)[0], _HEIGHT)
    measured: dict[str, list[tuple[float, float, float]]] = {name: [] for name in _FITS}
    for _ in range(workspace.size(quick=12, full=50)):
        failures = generator.standard_normal((points, dim))
        failures[:, 0] = -ndtri(_PROBABILITY * (1 - generator.random(points)))
        sample = WeightedSample.of(failures)
        for name, directions in _FITS.items():
            proposal = sample.fit(directions(sample))
            run = _final_run(proposal, generator)
            error = abs(math.exp(run.log_mean) / _PROBABILITY - 1)
            log_size = divergence(proposal, moments, math.log(_PROBABILITY))
            measured[name].append((error, run.largest_share or 1, log_size))
    rows = []
    for name, values in measured.items():
        error, share, log_size = np.median(values, 0).tolist()
        measures = {"error": error, "largest_share": share, "sample_size": math.exp(log_size)}
        rows.append({"fit": name, "dimension": dim, "points": points, **measures})
    return rows


def _final_run(proposal: SpikedGaussian, generator: np.random.Generator) -> Weights:
    x, weights = proposal.from_normal(generator.standard_normal((_FINAL_SAMPLES, len(proposal.mean)))), Weights()
    weights.add(proposal.log_weights(x[x[:, 0] >= _HEIGHT]), _FINAL_SAMPLES)
    return weights


def _lines(axes: Axes, rows: list[Row], series: str, x: str, y: str) -> None:
    for name in dict.fromkeys(row[series] for row in rows):
        axes.plot(*select(rows, x, y, **{series: name}), "o-", markersize=3, label=name)
    axes.set(xscale="log", yscale="log", xlabel=x, ylabel=_MEASURES.get(y))
    axes.xaxis.set_minor_formatter(NullFormatter())
    ticks = sorted({row[x] for row in rows})
    axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])


EXPERIMENTS = {
    "dimension": dimension,
    "fitting-sample": fitting_sample,
    "proposition-1.6": sharp_threshold,
    "finite-variance": finite_variance,
    "cross-entropy": cross_entropy,
    "mnist": mnist,
}
