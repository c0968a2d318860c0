"""The tables and figures of Bai, Lam and Engelke, "Rare-event simulation without variance reduction".

As in the paper, crude sampling and every fit in one replication read the same sample.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field

import numpy as np
from scipy.stats import norm

from nnrare.audits.input import audited_input
from nnrare.audits.problems import pose
from nnrare.core import Estimate, Problem, Run, Settings
from nnrare.datasets import load_data
from nnrare.estimators.pot import extrapolate
from nnrare.networks import load_model
from nnrare.papers.common import EXACT, Runs, Workspace
from nnrare.problems.named import parse_problem
from nnrare.report.canvas import COLOURS
from nnrare.report.tails import draw_mean_residuals, draw_stability
from nnrare.sampling.intervals.counting import counted
from nnrare.stats.binomial import clopper_pearson
from nnrare.stats.gpd import NoFit
from nnrare.stats.peaks import Peaks, ThresholdRule
from nnrare.study.comparison.scores import Reference, Spread
from nnrare.support.arrays import Array, to_array
from nnrare.support.bundled import MODELS

_SAMPLES = 1_000_000
_QUANTILES = (0.99, 0.999, 0.9999)
_MAIN_QUANTILE = 0.999
_MAIN = f"POT-{_MAIN_QUANTILE}"
_CONFIDENCE = 0.95
# The paper's network and image are unpublished. On ours, this image fails about as rarely under the paper's noises.
_IMAGE = 1
# Each table's noise, and the method that gives its reference.
_NOISES = {11: ("gaussian:0.17", "averaged"), 12: ("pareto:0.0008,2", "big-jump"), 13: ("pareto:0.02,3", "big-jump")}

#: The mean and deviation that the paper prints, by table and method.
PRINTED: Mapping[int, Mapping[str, tuple[float, float]]] = {
    1: {"MC": (1.13e-6, 1.05e-6), "IS": (1.05e-6, 2.39e-9), "POT-0.99": (5.88e-7, 2.74e-7),
        _MAIN: (1.01e-6, 6.14e-7), "POT-0.9999": (1.00e-6, 7.53e-7)},
    2: {"MC": (0, 0), "IS": (1.27e-10, 3.37e-13), "POT-0.99": (5.72e-13, 3.68e-12),
        _MAIN: (5.65e-10, 2.25e-9), "POT-0.9999": (5.29e-9, 1.72e-8)},
    3: {"MC": (9.60e-8, 3.21e-7), "CMC": (9.96e-8, 1.07e-13), "POT-0.99": (9.68e-8, 2.29e-8),
        _MAIN: (1.09e-7, 6.32e-8), "POT-0.9999": (1.78e-7, 1.75e-6)},
    4: {"MC": (9.70e-8, 3.22e-7), "CMC": (1.00e-7, 2.98e-13), "POT-0.99": (9.47e-8, 2.54e-8),
        _MAIN: (1.12e-7, 7.22e-8), "POT-0.9999": (1.36e-7, 1.66e-7)},
    5: {"MC": (9.90e-8, 3.25e-7), "CMC": (1.02e-7, 2.00e-12), "POT-0.99": (7.54e-8, 2.48e-8),
        _MAIN: (1.20e-7, 8.48e-8), "POT-0.9999": (1.40e-7, 1.84e-7)},
    6: {"MC": (8.60e-8, 3.01e-7), "CMC": (1.01e-7, 1.57e-11), "POT-0.99": (2.23e-8, 1.22e-8),
        _MAIN: (9.55e-8, 8.17e-8), "POT-0.9999": (1.29e-7, 1.82e-7)},
    7: {"MC": (1.23e-6, 1.09e-6), _MAIN: (1.14e-6, 6.64e-7)},
    8: {"MC": (1.07e-6, 1.09e-6), _MAIN: (1.15e-6, 4.74e-7)},
    9: {"MC": (1.17e-6, 1.14e-6), _MAIN: (1.29e-6, 5.61e-7)},
    10: {"MC": (8.26e-7, 9.23e-7), _MAIN: (8.72e-7, 4.60e-7)},
    11: {"MC": (1.10e-6, 1.04e-6), _MAIN: (1.03e-6, 5.92e-7)},
    12: {"MC": (1.07e-6, 1.03e-6), _MAIN: (1.22e-6, 4.46e-7)},
    13: {"MC": (1.03e-6, 1.02e-6), _MAIN: (1.33e-6, 5.19e-7)},
    14: {"MC": (3.50e-7, 5.39e-7), _MAIN: (2.95e-7, 1.93e-7)},
    15: {"MC": (5.30e-7, 8.22e-7), _MAIN: (4.98e-7, 2.34e-7)},
    16: {"MC": (1.40e-7, 3.77e-7), _MAIN: (1.31e-7, 7.75e-8)},
    17: {"MC": (4.40e-7, 7.43e-7), _MAIN: (4.50e-7, 2.28e-7)},
}  # fmt: skip


@dataclass(frozen=True)
class _PaperTable:
    """One of the paper's tables. `baselines` are its variance-reduction methods, by the paper's names."""

    number: int
    title: str
    problem: Problem
    quantiles: tuple[float, ...] = (_MAIN_QUANTILE,)
    baselines: Mapping[str, str] = field(default_factory=dict)
    reference: Reference | None = None

    @property
    def truth(self) -> Reference | None:
        return Reference(self.problem.exact, "exact") if self.problem.exact else self.reference


def sample_mean(workspace: Workspace, replications: int | None = None) -> None:
    """Example 1: Tables 1 to 6, and Figures 1 and 3."""
    tables = []
    for number, level in ((1, 1.5), (2, 2)):
        problem = parse_problem(f"mean:level={level}")
        tables.append(_PaperTable(number, f"N(0, 1), a = {level}", problem, _QUANTILES, {"IS": "mixture"}))
    for number, shape, level in ((3, 1.5, 21601.56), (4, 2, 1000), (5, 3, 47.625), (6, 5, 5.234375)):
        problem = parse_problem(f"mean:law=pareto,shape={shape},level={level}")
        title = f"Pareto(1, {shape}), a = {level}"
        tables.append(_PaperTable(number, title, problem, _QUANTILES, {"CMC": "asmussen-kroese"}))
    runs = _tabulate(workspace, tables, _SAMPLES, replications or workspace.size(quick=5, full=1000))
    _histograms(workspace, "figure-1", tables[:1], runs)
    _histograms(workspace, "figure-3", tables[2:], runs)


def random_walk(workspace: Workspace, replications: int | None = None) -> None:
    """Example 2: Tables 7 to 10, and Figure 4."""
    tables = [_PaperTable(7, "N(0, 1), a = 15", parse_problem("walk:level=15"))]
    for number, shape, level in ((8, 2, 3000), (9, 3, 200), (10, 5, 25)):
        problem = parse_problem(f"walk:law=pareto,shape={shape},level={level}")
        tables.append(_PaperTable(number, f"Pareto(1, {shape}), a = {level}", problem))
    runs = _tabulate(workspace, tables, _SAMPLES, replications or workspace.size(quick=5, full=1000))
    _histograms(workspace, "figure-4", tables, runs)


def mnist(workspace: Workspace, replications: int | None = None) -> None:
    """Example 3: Tables 11 to 13, on the bundled 784-100-10 network."""
    data = load_data()
    model = load_model(MODELS / "mlp_100.safetensors")
    audited, tables = audited_input(model, data.input(_IMAGE), "cpu", label=data.label(_IMAGE)), []
    for number, (noise, method) in _NOISES.items():
        problem = pose(audited, noise)
        run = workspace.estimate(problem, method, "reference", number, rtol=0.02, scout=not workspace.quick)
        source = f"{run.method}, {run.status}, within {run.relative_half_width:.1%}"
        tables.append(_PaperTable(number, noise, problem, reference=Reference(run.probability, source)))
    samples = _SAMPLES if replications else workspace.size(quick=50_000, full=_SAMPLES)
    _tabulate(workspace, tables, samples, replications or workspace.size(quick=3, full=1000))


def queue(workspace: Workspace, replications: int | None = None) -> None:
    """Example 4: Tables 14 to 17. The paper prints a Pareto scale of 1, but its figures are those of 0.1."""
    tables = [_PaperTable(14, "Exp(1), a = 45", parse_problem("queue:level=45"))]
    for number, shape, level in ((15, 2, 1000), (16, 2, 2000), (17, 3, 50)):
        problem = parse_problem(f"queue:law=pareto,scale=0.1,shape={shape},level={level}")
        tables.append(_PaperTable(number, f"Pareto(0.1, {shape}), a = {level}", problem))
    samples = _SAMPLES if replications else workspace.size(quick=100_000, full=_SAMPLES)
    _tabulate(workspace, tables, samples, replications or workspace.size(quick=3, full=100))


def fitted_tails(workspace: Workspace) -> None:
    """Figure 2, five fits at each threshold against the true tail; and the two plots for choosing a threshold."""
    problem, levels, rows = parse_problem("mean:level=0"), np.linspace(0.7, 2, 66), []
    samples = [_scores(workspace, problem, _SAMPLES, "figure-2", replicate) for replicate in range(5)]
    exact = norm.sf(levels * math.sqrt(problem.dim))
    with workspace.figure("figure-2", columns=len(_QUANTILES)) as panels:
        for axes, quantile in zip(panels, _QUANTILES, strict=True):
            for replicate, scores in enumerate(samples):
                try:
                    fit = _peaks(scores, quantile).fit()
                except NoFit:
                    continue
                above = levels >= fit.threshold
                fitted = np.exp(fit.log_tail(levels[above]))
                axes.plot(levels[above], fitted, color=COLOURS[0], linewidth=1, label=None if replicate else "fits")
                rows += [
                    {"quantile": quantile, "replicate": replicate, "level": level, "fitted": value, "exact": truth}
                    for level, value, truth in zip(levels[above], fitted, exact[above], strict=True)
                ]
            axes.plot(levels, exact, label="exact", **EXACT)
            axes.set(yscale="log", ylim=(1e-14, 0.1), xlabel="a", ylabel="P(mean ≥ a)", title=f"POT-{quantile}")
    workspace.table("figure-2", rows)
    with workspace.figure("thresholds", columns=2) as (left, right):
        fit = _peaks(samples[0], None).fit()
        draw_mean_residuals(left, samples[0], fit, _CONFIDENCE)
        draw_stability(right, samples[0], fit, _CONFIDENCE)


def _scores(workspace: Workspace, problem: Problem, samples: int, *key: object) -> Array:
    run = Run(problem, Settings(samples=samples, seed=workspace.seed, device="cpu"), key)
    batches = (problem.law.draw(run.stream, size, problem.dim) for size in run.batches(samples))
    return np.concatenate([to_array(run.margins(problem, x).amax(1)) for x in batches])


def _peaks(scores: Array, quantile: float | None) -> Peaks:
    peaks = Peaks(ThresholdRule(quantile=quantile))
    peaks.add(scores)
    return peaks


def _replicate(workspace: Workspace, table: _PaperTable, samples: int, replicate: int) -> dict[str, Estimate]:
    scores = _scores(workspace, table.problem, samples, table.number, replicate)
    hits = int((scores >= 0).sum())
    run = Run(table.problem, Settings(device="cpu"))
    estimates = {"MC": counted("crude", hits, samples, run)}
    for name, method in table.baselines.items():
        estimates[name] = workspace.estimate(
            table.problem, method, name, table.number, replicate, samples=samples, scout=False
        )
    for quantile in (*table.quantiles, None):
        estimates[f"POT-{quantile or 'auto'}"] = extrapolate(_peaks(scores, quantile), 0.0, hits, _CONFIDENCE)
    return estimates


def _tabulate(
    workspace: Workspace, tables: list[_PaperTable], samples: int, replications: int
) -> dict[int, dict[str, Runs]]:
    """Write each table, and return its runs by method."""
    everything = {}
    for table in tables:
        counts = workspace.track(range(replications), f"table {table.number}")
        replicates = [_replicate(workspace, table, samples, replicate) for replicate in counts]
        runs = {method: [replicate[method] for replicate in replicates] for method in replicates[0]}
        pooled = clopper_pearson(sum(run.hits for run in runs["MC"]), samples * replications, _CONFIDENCE)
        truth, rows = table.truth, []
        for method, own in runs.items():
            printed = PRINTED[table.number].get(method, (None, None))
            rows.append(
                {
                    "method": method,
                    **asdict(Spread.of(np.array([run.probability for run in own]))),
                    "coverage": truth and float(np.mean([truth.is_inside(run) for run in own])),
                    **dict(zip(("paper_mean", "paper_deviation"), printed, strict=True)),
                    "reference": truth and truth.probability,
                    "reference_source": truth and truth.source,
                    **dict(zip(("pooled_crude_low", "pooled_crude_high"), pooled, strict=True)),
                    "setting": table.title,
                    "samples": samples,
                    "replications": replications,
                }
            )
        workspace.table(f"table-{table.number}", rows)
        everything[table.number] = runs
    return everything


def _histograms(workspace: Workspace, name: str, tables: list[_PaperTable], runs: dict[int, dict[str, Runs]]) -> None:
    columns = min(len(tables), 2)
    with workspace.figure(name, columns=columns, rows=len(tables) // columns) as panels:
        for axes, table in zip(panels, tables, strict=True):
            values = {method: [run.probability for run in runs[table.number][method]] for method in ("MC", _MAIN)}
            bins = np.linspace(0, 1.02 * max(*values["MC"], *values[_MAIN], table.problem.exact or 0), 31).tolist()
            for method, own in values.items():
                axes.hist(own, bins, alpha=0.6, label=method)
            axes.axvline(table.problem.exact or math.nan, label="exact", **EXACT)
            axes.set(title=table.title, xlabel="estimate", ylabel=f"runs, of {len(values['MC'])}")


EXPERIMENTS = {
    "sample-mean": sample_mean,
    "fitted-tails": fitted_tails,
    "random-walk": random_walk,
    "queue": queue,
    "mnist": mnist,
}
