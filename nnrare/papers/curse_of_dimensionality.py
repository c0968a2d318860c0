"""The results of Bai, Dieker and Lam, "Curse of dimensionality in rare-event simulation", and a cure.

The paper has formulas and no tables, so each experiment sets a formula beside a simulation or an exact value.
"""

import math
from typing import Any

import numpy as np

from nnrare.papers.common import EXACT, Workspace, coverage, select
from nnrare.problems.polyhedron import GaussianBox, equicorrelated
from nnrare.report.canvas import COLOURS
from nnrare.support.errors import NotApplicable
from nnrare.theory.dimension import TiltedBox, independent_box

_HEIGHTS = (0.5, 1.0, 2.0)
_DIMENSIONS = (1, 2, 3, 5, 7, 10, 13, 16, 20, 25)
# Weak enough that the tilted sampler's hit chance still falls fast: at 0.5 it would be 1 / (dim + 1).
_CORRELATION = 0.1
_CORNER = 2.0
_SAMPLES = 10_000


def example_1(workspace: Workspace) -> None:
    """Independent elements: the second moment and the hit chance, measured and exact."""
    samples = workspace.size(quick=50_000, full=1_000_000)
    rows: list[dict[str, Any]] = []
    for height, dim in workspace.track([(height, dim) for height in _HEIGHTS for dim in _DIMENSIONS], "example 1"):
        found = workspace.estimate(GaussianBox(height, dim=dim), "tilting", height, dim, samples=samples, scout=False)
        log_probability, log_moment = independent_box(dim, height)
        ratio, effective = math.exp(found.log_probability - log_probability), found.diagnostics.effective_sample_size
        rows.append(
            {
                "height": height,
                "dim": dim,
                "samples": samples,
                "exact": math.exp(log_probability),
                "estimate": found.probability,
                "status": found.status,
                "exact_relative_second_moment": math.exp(log_moment),
                "relative_second_moment": samples * ratio**2 / effective if effective else None,
                "exact_hit_chance": 2.0**-dim,
                "hit_share": found.hits / samples,
            }
        )
    workspace.table("example-1", rows)
    with workspace.figure("example-1", 2) as (moments, hits):
        for height in _HEIGHTS:
            columns = "dim", "exact_relative_second_moment", "relative_second_moment", "hit_share"
            dims, exact, measured, shares = select(rows, *columns, height=height)
            moments.plot(dims, exact, **EXACT, label="exact" if height == _HEIGHTS[0] else None)
            moments.plot(dims, measured, "o", label=f"corner at {height}")
            hits.plot(dims, shares, "o", label=f"corner at {height}")
        hits.plot(_DIMENSIONS, 0.5 ** np.array(_DIMENSIONS), **EXACT, label="exact")
        moments.set(xlabel="dimension", ylabel="second moment / p²", yscale="log", title=f"{samples:,} tilted samples")
        hits.set(xlabel="dimension", ylabel="share of samples that hit", title="A missing dot is a run with no hit")
        hits.set_yscale("log", nonpositive="mask")


def theorem_1(workspace: Workspace) -> None:
    """The bounds on Lemma 1's exact second moment, and a box on which they do not apply."""
    dimensions, correlation = (2, 5, 10), 0.3
    cases = [(np.full(dim, _CORNER), correlation, rarity) for dim in dimensions for rarity in np.geomspace(1, 1e4, 17)]
    rows = []
    for corner, common, rarity in workspace.track([*cases, (np.array([3.0, 1.0]), 0.8, 1.0)], "theorem 1"):
        box = TiltedBox(corner, equicorrelated(len(corner), common), rarity=rarity)
        row: dict[str, Any] = {"dim": len(corner), "corner": " ".join(f"{x:g}" for x in corner), "correlation": common}
        row |= {"rarity": rarity, "exact": math.exp(box.relative_second_moment().log)}
        try:
            row |= dict(zip(("lower_bound", "upper_bound"), map(math.exp, box.log_bounds()), strict=True))
        except NotApplicable as refusal:
            row["refused"] = str(refusal)
        rows.append(row)
    workspace.table("theorem-1", rows)
    with workspace.figure("theorem-1") as (axes,):
        for dim in dimensions:
            columns = "rarity", "lower_bound", "upper_bound", "exact"
            rarities, lower, upper, exact = select(rows, *columns, dim=dim, correlation=correlation)
            axes.fill_between(rarities, lower, upper, alpha=0.35, label=f"bounds, dimension {dim}")
            axes.plot(rarities, exact, **EXACT, label="exact" if dim == dimensions[-1] else None)
        axes.set(xscale="log", yscale="log", xlabel="rarity γ", ylabel="second moment / p²")
        axes.set_title(f"Corner at {_CORNER:g}, correlation {correlation}")


def minimax(workspace: Workspace) -> None:
    """The open problem: Botev's minimax tilting beside the paper's, on a correlated box."""
    replicates, methods = workspace.size(quick=10, full=100), ("tilting", "minimax")
    rows = []
    for dim in workspace.track((2, 5, 10, 20, 50, 100), "minimax"):
        covariance = equicorrelated(dim, _CORRELATION)
        box, theory = GaussianBox(_CORNER, covariance=covariance), TiltedBox(_CORNER, covariance)
        exact = math.exp(theory.probability().log)
        for method in methods:
            runs = workspace.replicate(replicates, box, method, dim, samples=_SAMPLES)
            ratios = np.array([run.probability / exact for run in runs])
            rows.append(
                {
                    "dim": dim,
                    "method": method,
                    "samples": _SAMPLES,
                    "replicates": replicates,
                    "exact": exact,
                    "mean": ratios.mean() * exact,
                    "median_error": np.median(np.abs(ratios - 1)),
                    "largest_error": np.abs(ratios - 1).max(),
                    "median_half_width": np.median([run.relative_half_width for run in runs]),
                    "coverage": coverage(runs, exact),
                    "share_without_hits": np.mean(ratios == 0),
                    "share_unreliable": np.mean([run.status == "unreliable" for run in runs]),
                    "exact_hit_chance": math.exp(theory.hit_chance().log) if method == "tilting" else 1.0,
                }
            )
    workspace.table("minimax", rows)
    with workspace.figure("minimax") as (axes,):
        for method, colour in zip(methods, COLOURS, strict=False):
            dims, median, largest = select(rows, "dim", "median_error", "largest_error", method=method)
            axes.plot(dims, median, "o-", color=colour, label=f"{method}, median")
            axes.plot(dims, largest, ":", color=colour, label=f"{method}, worst of {replicates}")
        axes.axhline(0.05, **EXACT, label="5%")
        axes.set(xscale="log", yscale="log", xlabel="dimension", ylabel="relative error", ylim=(1e-8, 100))
        axes.set_title(f"{_SAMPLES:,} samples; corner at {_CORNER:g}, correlation {_CORRELATION}")


EXPERIMENTS = {"example-1": example_1, "theorem-1": theorem_1, "minimax": minimax}
