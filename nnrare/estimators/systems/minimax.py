"""Minimax tilting for a Gaussian box or polyhedron: Botev, "The normal law under linear restrictions".

One shift of the mean lands in a box of d faces with a chance that falls exponentially in d. This sampler crosses the
faces one at a time, so every draw lands inside (`stats/separation.py` has the method). Its weights have a known
ceiling, and no part of the event is left out, so the empirical Bernstein interval is a guarantee. Where the ceiling is
too loose for that interval to be useful, the usual asymptotic one is given.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

from nnrare.core import Estimate, Problem, Run
from nnrare.estimators.base import Family
from nnrare.problems.polyhedron import GaussianPolyhedron
from nnrare.sampling.intervals.averaging import (
    PILOT_SAMPLES,
    average,
    averaged,
    collect,
    diagnose,
    pilot,
    samples_needed,
)
from nnrare.stats.bernstein import bernstein_size, bernstein_terms
from nnrare.stats.separation import Separation
from nnrare.stats.weights import Weights, safe_log
from nnrare.support.arrays import Array
from nnrare.support.errors import NotApplicable

# The guarantee may cost this many times the samples of an asymptotic interval.
_WORTH_PAYING = 20
# A run is sized for this share of rtol, since it cannot be extended once its values are seen.
_CAUTION = 0.9
# At a given sample size, the guarantee is given unless its range term exceeds both its variance term and this.
_SMALL_RANGE_TERM = 0.02


@dataclass(frozen=True, kw_only=True)
class Minimax:
    """Botev's minimax tilting, for a Gaussian box or polyhedron."""

    name: ClassVar[str] = "minimax"
    family: ClassVar[Family] = Family.IMPORTANCE

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        if not isinstance(problem, GaussianPolyhedron):
            raise NotApplicable(f"{self.name} needs a Gaussian box or polyhedron; use auto")
        sampler = Separation(problem.faces, problem.low, problem.high)

        def sample(count: int) -> Array:
            run.spend(count)
            return sampler.log_weights(count, run.stream.numpy)

        if run.settings.samples:
            weights = collect(sample, run, run.settings.samples, stage=self.name)
            spread, reach = _terms(weights, sampler, run)
            useful = reach < math.inf and reach <= max(spread, _SMALL_RANGE_TERM)
            return self._guaranteed(weights, sampler, run) if useful else averaged(self.name, weights, run)
        with run.share(0.2):
            trial = pilot(sample, run, 50 * PILOT_SAMPLES)
        size = bernstein_size(trial.relative_variance, _ceiling(trial, sampler), _CAUTION * run.rtol, run.confidence)
        if size < min(_WORTH_PAYING * samples_needed(trial.relative_variance, run.target_error), run.remaining):
            return self._guaranteed(collect(sample, run, math.ceil(size), stage=self.name), sampler, run)
        return averaged(self.name, average(self.name, sample, run, relative_variance=trial.relative_variance), run)

    def _guaranteed(self, weights: Weights, sampler: Separation, run: Run) -> Estimate:
        reach = sum(_terms(weights, sampler, run))
        if reach == math.inf:
            return averaged(self.name, weights, run)
        ends = 1 - reach, min(1 + reach, _ceiling(weights, sampler))
        return Estimate(
            method=self.name,
            log_probability=weights.log_mean,
            log_interval=(weights.log_mean + safe_log(ends[0]), weights.log_mean + safe_log(ends[1])),
            status="guaranteed",
            samples=weights.count,
            hits=weights.hits,
            diagnostics=replace(diagnose(weights), missed_share=0.0),
        )


def _ceiling(weights: Weights, sampler: Separation) -> float:
    """The largest possible weight over the mean; infinite if it is unknown, or if a weight has disproved it."""
    if sampler.log_bound is None or not -math.inf < weights.log_largest <= sampler.log_bound:
        return math.inf
    return math.exp(min(sampler.log_bound - weights.log_mean, 600))


def _terms(weights: Weights, sampler: Separation, run: Run) -> tuple[float, float]:
    return bernstein_terms(weights.relative_variance, _ceiling(weights, sampler), weights.count, run.confidence)
