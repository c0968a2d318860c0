"""A bracket that holds however bad the proposal is, from the closing hint of Glynn and Choi, "Small-sample behavior for
importance sampling rare-event estimators".

A short importance-sampling run errs low, and a crude run without hits still bounds the probability from above. So take
the lower end from one and the upper end from the other. To make the lower end exact, the weights are capped at a level
that a pilot fixes: that can only lower their mean, and capped values obey the empirical Bernstein bound.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from nnrare.core import Estimate, Problem, Run
from nnrare.estimators.crude import crude_sampling
from nnrare.estimators.shift import at_design_points
from nnrare.estimators.tilting import common_tilt, equal_mixture
from nnrare.problems.benchmark import known_tilts
from nnrare.sampling.importance import sampler
from nnrare.sampling.intervals.averaging import PILOT_SAMPLES, Sampler, collect, diagnose, faults
from nnrare.sampling.proposals.base import Proposal
from nnrare.sampling.proposals.jumps import Jumps
from nnrare.search.averaged import find_design_points
from nnrare.stats.bernstein import bernstein_size, bernstein_terms
from nnrare.stats.weights import Weights, safe_log
from nnrare.support.arrays import Array
from nnrare.support.errors import NotApplicable

_MOST_POINTS = 100
# Under rtol, the lower end may use this many samples: it is worth no more while the upper end is crude sampling's.
_MOST_SAMPLES = 1_000_000
# The pilot's weights at these ranks are tried as the cap.
_CAP_QUANTILES = np.append(1 - np.geomspace(0.9, 1e-3, 15), 1)
# A cap is judged at this many times fewer samples, so that it does not rest on a pilot's one lucky weight.
_PESSIMISM = 4


@dataclass(frozen=True, kw_only=True)
class Bracket:
    """Importance sampling's lower bound and crude sampling's upper bound. `samples` is the size of each.

    Attributes:
        tilt: one tilt for every element, instead of the problem's dominating points or those of a search.
    """

    name: ClassVar[str] = "bracket"
    tilt: float | None = None

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        with run.share(0.5):
            weights, log_low = _lower_end(sampler(self._proposal(problem, run), run), run)
        crude = crude_sampling(problem, run)
        crude_low, log_high = crude.log_interval
        warnings = []
        # The interval stands in any case; only the single number in it can mislead.
        sound = not faults(weights) and crude_low <= weights.log_mean <= log_high
        if not sound:
            source = "crude sampling's" if crude.hits else "likely to be too low"
            warnings.append(f"importance sampling did poorly, so trust only the interval: the estimate is {source}")
        if not crude.hits:
            warnings.append(f"crude sampling had no hit in {crude.samples:,} samples, so the upper end may be far out")
        return replace(
            crude,
            method=self.name,
            log_probability=min(weights.log_mean, log_high) if sound or not crude.hits else crude.log_probability,
            log_interval=(log_low, log_high),
            warnings=tuple(warnings),
            hits=weights.hits + crude.hits,
            diagnostics=diagnose(weights),
            details={"importance_samples": weights.count, "importance_estimate": math.exp(weights.log_mean)},
        )

    def _proposal(self, problem: Problem, run: Run) -> Proposal:
        tilts = known_tilts(problem, _MOST_POINTS) if self.tilt is None else common_tilt(problem, self.tilt)
        if tilts is not None:
            return equal_mixture(problem, tilts)
        if not (problem.law.heavy_tailed or problem.differentiable):
            raise NotApplicable(f"{self.name} needs gradients or the option tilt for its proposal; use auto or crude")
        with run.share(0.5):
            return (
                Jumps(problem, run) if problem.law.heavy_tailed else at_design_points(find_design_points(problem, run))
            )


def _lower_end(sample: Sampler, run: Run) -> tuple[Weights, float]:
    """The weights of a fresh run, and the log of a bound that their true mean exceeds."""
    with run.share(0.3):
        sizes = run.batches(min(run.settings.samples or PILOT_SAMPLES, PILOT_SAMPLES))
        batches = [(size, sample(size)) for size in sizes]
    tried, seen = sum(size for size, _ in batches), np.concatenate([np.empty(0), *(hits for _, hits in batches)])
    # With no hit to go by the cap is arbitrary, and 1 is as safe as any.
    log_cap, size = _plan(seen, tried, run) if len(seen) else (0.0, run.settings.samples or _MOST_SAMPLES)
    capped = Weights()

    def sample_and_cap(count: int) -> Array:
        log_weights = sample(count)
        capped.add(np.minimum(log_weights, log_cap), count)
        return log_weights

    weights = collect(sample_and_cap, run, size, stage="lower end")
    return weights, _log_lower_bound(capped, log_cap, capped.count, run)


def _plan(seen: Array, tried: int, run: Run) -> tuple[float, int]:
    """The log cap and the sample size that promise the highest bound."""

    def capped(log_cap: float) -> Weights:
        weights = Weights()
        weights.add(np.minimum(seen, log_cap), tried)
        return weights

    whole = capped(math.inf)
    needed = bernstein_size(whole.relative_variance, _over_mean(whole.log_largest, whole), run.rtol, run.confidence)
    size = run.settings.samples or math.ceil(min(needed, _MOST_SAMPLES))
    caps = np.quantile(seen, _CAP_QUANTILES).tolist()
    return max(caps, key=lambda log_cap: _log_lower_bound(capped(log_cap), log_cap, size // _PESSIMISM, run)), size


def _log_lower_bound(capped: Weights, log_cap: float, count: int, run: Run) -> float:
    terms = bernstein_terms(capped.relative_variance, _over_mean(log_cap, capped), count, run.confidence)
    return capped.log_mean + safe_log(1 - sum(terms))


def _over_mean(log_value: float, weights: Weights) -> float:
    return math.exp(min(log_value - weights.log_mean, 600))
