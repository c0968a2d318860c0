"""Importance sampling from any proposal, with a test for the failure regions that the proposal misses."""

import math
from dataclasses import replace
from typing import Protocol

import numpy as np
from torch import Tensor

from nnrare.core.problem import Problem
from nnrare.core.result import Estimate
from nnrare.core.run import Run
from nnrare.sampling.failures import Portrait
from nnrare.sampling.intervals.averaging import Sampler, average, averaged, pilot
from nnrare.sampling.intervals.counting import failures_among
from nnrare.sampling.levels import scout
from nnrare.stats.normal import two_sided
from nnrare.stats.weights import Weights
from nnrare.support.arrays import Array
from nnrare.support.stream import Stream

# The share of the budget that a method gives to the scouting run behind its test.
SCOUTING_SHARE = 0.3
# A missed share is a fault when it is this large and also a fair part of the interval's half-width.
_SMALLEST_MISSED = 0.01
_MISSED_OVER_HALF_WIDTH = 0.5
_WIDEST = 0.3


class Proposal(Protocol):
    """A law to draw from in place of `problem.law`, where `problem` may be a view of the user's."""

    @property
    def problem(self) -> Problem: ...

    def draw(self, count: int, stream: Stream) -> Tensor:
        """Independent draws [count, dim]."""

    def log_weights(self, x: Tensor) -> Array:
        """The log of the law's density over the proposal's, at any x [n, dim] that the law can give."""


def sampler(proposal: Proposal, run: Run, portrait: Portrait | None = None) -> Sampler:
    def sample(count: int) -> Array:
        hits = failures_among(proposal.problem, run, proposal.draw(count, run.stream))
        log_weights = proposal.log_weights(hits.x) if len(hits.x) else np.empty(0)
        if portrait:
            portrait.add(hits.x, hits.margins, log_weights)
        return log_weights

    return sample


def weigh(method: str, proposal: Proposal, run: Run, failures: Tensor | None) -> tuple[Estimate, Weights]:
    """A pilot and the final run, with `failures` in the normal space as witnesses. Pass the result to `tested`."""
    relative_variance = None
    if not run.settings.samples:
        with run.share(0.2):
            relative_variance = pilot(sampler(proposal, run), run).relative_variance
    portrait = Portrait(proposal.problem, run)
    weights = Weights(None if failures is None else weights_at(proposal, failures))
    sample = sampler(proposal, run, portrait)
    average(method, sample, run, relative_variance=relative_variance, weights=weights)
    return portrait.paint(averaged(method, weights, run)), weights


def importance_sample(method: str, problem: Problem, proposal: Proposal, run: Run) -> Estimate:
    """Sample, weigh, and test against a scouting run's failures."""
    return tested(*weigh(method, proposal, run, scouted_failures(problem, run)), run)


def scouted_failures(problem: Problem, run: Run) -> Tensor | None:
    """Failures in the normal space, found without any proposal; None if that is turned off or finds none."""
    if not run.settings.scout:
        return None
    with run.share(SCOUTING_SHARE):
        return scout(problem, run).failures


def weights_at(proposal: Proposal, failures: Tensor) -> Array:
    """Log weights at failures given in the normal space."""
    return proposal.log_weights(proposal.problem.law.from_normal(failures))


def tested(estimate: Estimate, weights: Weights, run: Run) -> Estimate:
    """Allow for the witnesses that these weights cannot have seen, or say that there were none to look at."""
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
