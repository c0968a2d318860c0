"""The results of Glynn and Choi, "Small-sample behavior for importance sampling rare-event estimators".

The slides give figures without numbers, so each experiment sets a theorem beside a simulation or an exact value.
"""

import math
from dataclasses import astuple
from itertools import product
from typing import Any

import numpy as np
from scipy import stats

from nnrare.laws import STANDARD_NORMAL
from nnrare.laws.exponential import Exponential
from nnrare.papers.common import EXACT, Workspace, coverage, select
from nnrare.papers.huge_samples import HugeSample
from nnrare.problems.sums import Sum
from nnrare.report.canvas import COLOURS
from nnrare.stats.normal import two_sided
from nnrare.support.arrays import Array
from nnrare.theory.efficiency import one_tilt_on_two_sides
from nnrare.theory.small_sample import ExponentialProposal, GeneralProposal, SmallSample

# The opening example: ten Exp(1) steps sum to over 20.
_STEPS, _LEVEL = 10, 20.0
_BATCH = 100_000
_QUANTITIES = {"limit": "log(estimate) / n", "second_moment": "log(mean squared weight) / n", "accuracy": "accuracy"}
_PATH_LENGTHS = (20, 400)


def opening_example(workspace: Workspace) -> None:
    """A plausible proposal, N(2, 1), whose estimate is too low and whose interval does not show it."""
    total, exact = workspace.size(quick=2_000_000, full=20_000_000), float(stats.gamma(_STEPS).sf(_LEVEL))
    proposals = {"N(2, 1)": stats.norm(2), "exponential tilt": stats.expon(scale=2)}
    rows = []
    with workspace.figure("opening-example", 2) as panels:
        for (name, proposal), axes in zip(proposals.items(), panels, strict=True):
            generator = _generator(workspace, "opening example")
            batches = workspace.track(range(total // _BATCH), name)
            weights = np.concatenate([_weights(proposal, generator) for _ in batches])
            theory = GeneralProposal(stats.expon(), proposal, above=_LEVEL / _STEPS)
            for samples in (10**power for power in range(2, 7) if 20 * 10**power <= total):
                runs = weights.reshape(-1, samples)
                means, reach = runs.mean(1), two_sided(0.95) * stats.sem(runs, axis=1)
                rows.append(
                    {
                        "proposal": name,
                        "samples": samples,
                        "replicates": len(runs),
                        "exact": exact,
                        "median": np.median(means),
                        "coverage": np.mean(np.abs(means - exact) <= reach),
                        "median_effective_size": np.median(runs.sum(1) ** 2 / np.maximum((runs**2).sum(1), 1e-300)),
                        "critical_samples": math.exp(_STEPS * theory.critical_exponent),
                    }
                )
            counts = np.geomspace(100, total, 400).astype(int)
            means = weights.cumsum()[counts - 1] / counts
            reach = two_sided(0.95) * np.sqrt(((weights**2).cumsum()[counts - 1] / counts - means**2) / (counts - 1))
            axes.plot(counts, means, label="running mean")
            axes.fill_between(counts, means - reach, means + reach, alpha=0.25, label="95% interval")
            axes.axhline(exact, **EXACT, label="exact")
            axes.set(xscale="log", ylim=(0, 2 * exact), xlabel="samples", ylabel="P(S₁₀ > 20)")
            axes.set_title(f"Proposal: {name}")
    workspace.table("opening-example", rows)


def limits(workspace: Workspace) -> None:
    """The small-sample value, second moment and accuracy of a tilt that overshoots and of a proposal too narrow."""
    cases = {
        "exponential, N(2, 1)": (ExponentialProposal(STANDARD_NORMAL, 2, above=1), (2, 1, 1)),
        "general, N(1.5, 0.75²)": (GeneralProposal(stats.norm(), stats.norm(1.5, 0.75), above=1), (1.5, 0.75, 1)),
    }
    rows = [row for name, case in cases.items() for row in _against_theory(workspace, name, *case, highest=1.5)]
    workspace.table("limits", rows)
    with workspace.figure("limits", 3, 2) as panels:
        for axes, (name, quantity) in zip(panels, product(cases, _QUANTITIES), strict=True):
            _draw(axes, rows, name, quantity)
            axes.axvline(cases[name][0].critical_exponent, color="grey", linewidth=0.8, label="critical exponent")


def two_sided_accuracy(workspace: Workspace) -> None:
    """One tilt on a two-sided event gains accuracy as fast as an efficient one, until its missed side dominates."""
    cases = {
        f"mean over 1 or under -{a}": (ExponentialProposal(STANDARD_NORMAL, 1, above=1, below=-a), (1, 1, 1, -a))
        for a in (1.3, 1.1)
    }
    rows = [row for name, case in cases.items() for row in _against_theory(workspace, name, *case, highest=4)]
    workspace.table("two-sided-accuracy", rows)
    with workspace.figure("two-sided-accuracy", 2) as panels:
        for axes, name in zip(panels, cases, strict=True):
            _draw(axes, rows, name, "accuracy")
            axes.plot([0, 4], [0, 2], ":", color="grey", label="an efficient sampler, r / 2")


def dynamic(workspace: Workspace) -> None:
    """One fixed tilt, and a tilt picked again after each step, on the slides' two-sided event."""
    samples, replicates, below = 2000, workspace.size(quick=20, full=400), -1.1
    rows = []
    for steps in workspace.track((5, 10, 20, 40, 80), "dynamic"):
        problem = Sum(STANDARD_NORMAL, steps, steps, below * steps)
        exact, fixed = problem.exact or math.nan, one_tilt_on_two_sides(STANDARD_NORMAL, steps, steps, below * steps, 1)
        for method in ("tilting", "dynamic"):
            runs = workspace.replicate(replicates, problem, method, steps, samples=samples)
            sizes = np.array([run.diagnostics.effective_sample_size for run in runs])
            rows.append(
                {
                    "steps": steps,
                    "method": method,
                    "samples": samples,
                    "replicates": replicates,
                    "exact": exact,
                    "median_over_exact": np.median([run.probability for run in runs]) / exact,
                    "coverage": coverage(runs, exact),
                    "measured_relative_variance": np.median(samples / sizes - 1),
                    "exact_relative_variance": fixed.relative_variance if method == "tilting" else None,
                }
            )
    workspace.table("dynamic", rows)
    with workspace.figure("dynamic", 2) as (ratios, coverages):
        for method in ("tilting", "dynamic"):
            ratios.plot(*select(rows, "steps", "median_over_exact", method=method), "o-", label=method)
            coverages.plot(*select(rows, "steps", "coverage", method=method), "o-", label=method)
        ratios.axhline(1, **EXACT)
        coverages.axhline(0.95, **EXACT)
        ratios.set(xlabel="steps", ylabel="median estimate / exact", title=f"Mean over 1 or under {below}")
        coverages.set(xlabel="steps", ylabel="coverage", title=f"{replicates} runs of {samples:,} samples")


def bracket(workspace: Workspace) -> None:
    """Crude sampling's bound falls and importance sampling's rises, with a good tilt and with a bad one."""
    problem, tilts = Sum(Exponential(), _STEPS, 1.5 * _LEVEL), (2 / 3, 0.9)
    sizes = np.geomspace(100, *workspace.size(quick=(1e6, 9), full=(1e7, 11))).round().astype(int).tolist()
    rows = []
    for tilt, samples in workspace.track([(tilt, samples) for tilt in tilts for samples in sizes], "bracket"):
        low, high = workspace.estimate(problem, f"bracket:tilt={tilt}", samples, samples=samples).interval
        rows.append({"tilt": tilt, "samples": samples, "exact": problem.exact, "lower": low, "upper": high})
    workspace.table("bracket", rows)
    with workspace.figure("bracket") as (axes,):
        axes.plot(*select(rows, "samples", "upper", tilt=tilts[0]), "v-", label="upper bound, crude")
        for tilt in tilts:
            axes.plot(*select(rows, "samples", "lower", tilt=tilt), "^-", label=f"lower bound, tilt {tilt:.2f}")
        axes.axhline(problem.exact or math.nan, **EXACT, label="exact")
        axes.set(xscale="log", xlabel="samples of each kind", ylabel="P(S₁₀ > 30)", title="Ten Exp(1) steps")
        axes.set_yscale("log", nonpositive="mask")
        axes.set_ylim(1e-10, 0.1)


def _generator(workspace: Workspace, name: str) -> np.random.Generator:
    return np.random.default_rng(list(f"{workspace.seed} {name}".encode()))


def _weights(proposal: Any, generator: np.random.Generator) -> Array:
    steps = proposal.rvs((_BATCH, _STEPS), random_state=generator)
    return np.exp((stats.expon.logpdf(steps) - proposal.logpdf(steps)).sum(1)) * (steps.sum(1) > _LEVEL)


def _against_theory(
    workspace: Workspace, name: str, theory: SmallSample, sampling: tuple[float, ...], highest: float
) -> list[dict[str, Any]]:
    """A row for each exponent and path length, with the theory's values beside the medians of simulated runs."""
    replicates, generator = workspace.size(quick=5, full=51), _generator(workspace, name)
    samplers = {steps: HugeSample(steps, *sampling) for steps in _PATH_LENGTHS}
    rows = []
    for exponent in workspace.track(np.linspace(0, highest, 21)[1:].tolist(), name):
        values = theory.limit(exponent), theory.moment(exponent, 2), theory.accuracy(exponent)
        for steps, sampler in samplers.items():
            medians = np.median([astuple(sampler.run(exponent, generator)) for _ in range(replicates)], axis=0)
            row = {"case": name, "exponent": exponent, "steps": steps, "replicates": replicates}
            for quantity, value, median in zip(_QUANTITIES, values, medians, strict=True):
                row |= {f"theory_{quantity}": value, quantity: median}
            rows.append(row | {"critical_exponent": theory.critical_exponent})
    return rows


def _draw(axes: Any, rows: list[dict[str, Any]], name: str, quantity: str) -> None:
    theory = select(rows, "exponent", f"theory_{quantity}", case=name, steps=_PATH_LENGTHS[0])
    axes.plot(*theory, **EXACT, label="theory")
    for steps, colour in zip(_PATH_LENGTHS, COLOURS, strict=False):
        simulated = select(rows, "exponent", quantity, case=name, steps=steps)
        axes.plot(*simulated, "o", markersize=3.5, color=colour, label=f"simulated, n = {steps}")
    axes.set(xlabel="exponent r, for exp(rn) samples", ylabel=_QUANTITIES[quantity], title=name)


EXPERIMENTS = {
    "opening-example": opening_example,
    "limits": limits,
    "two-sided-accuracy": two_sided_accuracy,
    "dynamic": dynamic,
    "bracket": bracket,
}
