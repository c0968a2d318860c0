"""Importance sampling from any proposal, with a test for the failure regions that the proposal misses."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from nnrare.core import Estimate, Problem, Run
from nnrare.sampling.failures import FailureSummary
from nnrare.sampling.intervals.averaging import Sampler, average, averaged, pilot
from nnrare.sampling.intervals.counting import failures_among
from nnrare.sampling.levels import pilot_levels
from nnrare.sampling.proposals.base import Proposal
from nnrare.stats.normal import two_sided
from nnrare.stats.weights import Weights
from nnrare.support.arrays import Array

# The share of the budget that a method gives to the pilot run behind its test.
PILOT_SHARE = 0.3
# A missed share is a fault when it is this large and also a fair part of the interval's half-width.
_SMALLEST_MISSED = 0.01
_MISSED_OVER_HALF_WIDTH = 0.5
_WIDEST = 0.3


def sampler(proposal: Proposal, run: Run, summary: FailureSummary | None = None) -> Sampler:
    def sample(count: int) -> Array:
        hits = failures_among(proposal.problem, run, proposal.draw(count, run.stream))
        log_weights = proposal.log_weights(hits.x) if len(hits.x) else np.empty(0)
        if summary:
            summary.add(hits.x, hits.margins, log_weights)
        return log_weights

    return sample


def weigh(method: str, proposal: Proposal, run: Run, failures: Tensor | None) -> tuple[Estimate, Weights]:
    """A pilot and the final run, with `failures` in the normal space held out. Pass the result to `tested`."""
    relative_variance = None
    if not run.settings.samples:
        with run.share(0.2):
            relative_variance = pilot(sampler(proposal, run), run).relative_variance
    summary = FailureSummary(proposal.problem, run)
    weights = Weights(None if failures is None else weights_at(proposal, failures))
    sample = sampler(proposal, run, summary)
    average(method, sample, run, relative_variance=relative_variance, weights=weights)
    return summary.describe(averaged(method, weights, run)), weights


def importance_sample(method: str, problem: Problem, proposal: Proposal, run: Run) -> Estimate:
    """Sample, weigh, and test against a pilot run's failures."""
    return tested(*weigh(method, proposal, run, pilot_failures(problem, run)), run)


def pilot_failures(problem: Problem, run: Run) -> Tensor | None:
    """Failures in the normal space, found without any proposal; None if that is turned off or finds none."""
    if not run.settings.scout:
        return None
    with run.share(PILOT_SHARE):
        return pilot_levels(problem, run).failures


def weights_at(proposal: Proposal, failures: Tensor) -> Array:
    """Log weights at failures given in the normal space."""
    return proposal.log_weights(proposal.problem.law.from_normal(failures))


def tested(estimate: Estimate, weights: Weights, run: Run) -> Estimate:
    """Allow for the held-out failures that these weights cannot have seen, or say that there were none."""
    if weights.missed_share is not None:
        return with_missed_share(estimate, weights.missed_share, weights.relative_error, run)
    untested = "no independent failures were found, so regions that the proposal misses would go unnoticed"
    return estimate.warned(untested) if run.settings.scout and weights.hits else estimate


def with_missed_share(estimate: Estimate, missed: float, error: float, run: Run) -> Estimate:
    """Record the share, widen the interval by it, and flag it if it is large beside the relative standard error."""
    half_width = min(max(two_sided(run.confidence) * error, run.rtol), _WIDEST)
    serious = missed > max(_SMALLEST_MISSED, _MISSED_OVER_HALF_WIDTH * half_width)
    # The share is itself rough, and failures just short of unseen are under-counted too, so allow for higher odds.
    odds = (3 if serious else 2) * missed / (1 - missed) if missed < 1 else math.inf
    low, high = estimate.log_interval
    estimate = replace(
        estimate,
        log_interval=(low, high + math.log1p(odds)),
        diagnostics=replace(estimate.diagnostics, missed_share=missed),
    )
    if not serious:
        return estimate
    return estimate.doubted(
        f"the proposal misses a failure region: {missed:.0%} of independently found failures lie where it does not "
        "sample, so the estimate is too low; use more points, or auto"
    )
