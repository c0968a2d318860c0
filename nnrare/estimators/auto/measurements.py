"""Runs that `auto` can price, start, and take further."""

import math
from dataclasses import replace
from typing import Protocol, runtime_checkable

import numpy as np
from torch import Tensor

from nnrare.core import Estimate, Problem, Run
from nnrare.estimators.auto import tuning
from nnrare.estimators.auto.cuts import Cut, Rest, ways_failed
from nnrare.estimators.auto.verdict import is_sound, raised
from nnrare.estimators.base import Family
from nnrare.sampling.distorted_runs import Ascents
from nnrare.sampling.failures import FailureSummary
from nnrare.sampling.importance import sampler
from nnrare.sampling.intervals.averaging import PILOT_SAMPLES, average, averaged, collect, meets, samples_needed
from nnrare.sampling.intervals.counting import Hits, failures_among
from nnrare.sampling.particles import Particles, Population, log_indicator
from nnrare.sampling.populations import ParticleSampler, Populations
from nnrare.sampling.proposals.base import Proposal
from nnrare.sampling.proposals.gaussian_mixture import GaussianProposal
from nnrare.stats.normal import normal_height
from nnrare.stats.spiked import SpikedGaussian
from nnrare.stats.weights import Weights, safe_log
from nnrare.support.arrays import Array


class Measurement(Protocol):
    @property
    def family(self) -> Family: ...

    @property
    def failures(self) -> Tensor | None:
        """Typical failures [n, dim] in the normal space, whose two halves are about independent, if it keeps any."""

    def price(self, error: float) -> float:
        """The further evaluations that it would take to reach this relative standard error."""

    def reach(self, error: float) -> None: ...

    def estimate(self) -> Estimate: ...


@runtime_checkable
class Repeatable(Protocol):
    """Every measurement that can be a piece's main one."""

    def afresh(self) -> Estimate:
        """A new run of the size that `samples` asks for."""


class ImportanceRuns:
    """Importance sampling of the part of a region in which the weights are bounded.

    Attributes:
        cut: that part. Its ways to fail are those of the pilot, and of any cut `around` known failures.
        unserved: the share of its piece outside that part, if the piece is wider. The upper end allows for twice that.
    """

    family, failures, unserved = Family.IMPORTANCE, None, 0.0

    def __init__(
        self, name: str, proposal: Proposal, region: Rest, log_largest: float | None, around: Cut | None = None
    ) -> None:
        """Without a largest log weight, the pilot sets it by its own variance."""
        self._name, self._proposal, self._region, self._run = name, proposal, region, region.approach.run
        self.pilot, batches = Weights(), [(size, *self._draw(size)) for size in self._run.batches(PILOT_SAMPLES // 2)]
        known = around.ways if around else None
        for size, hits, log_weights in batches:
            kept = log_weights <= (math.inf if log_largest is None else log_largest)
            self.pilot.add(log_weights[kept], size)
            ways = ways_failed(hits.margins[np.flatnonzero(kept).tolist()]).any(0)
            known = ways if known is None else known | ways
        if log_largest is None:
            log_largest = self.pilot.log_mean + math.log(
                tuning.VISITS[0] * (1 + min(self.pilot.relative_variance, tuning.VISITS[0]))
            )
        assert known is not None
        self._log_largest = log_largest
        self.cut = replace(
            around or Cut(known, region.needed), ways=known, weights=(proposal, log_largest), least_approach=None
        )
        self._weights, self._summary = Weights(), FailureSummary(proposal.problem, self._run)

    def price(self, error: float) -> float:
        weights, error = self._weights, max(error - self.unserved / 2, error / 2)
        lacking = self._planned(error) - weights.count
        if lacking <= 0 and meets(weights, error, self._run):
            return 0
        by_variance = samples_needed(weights.relative_variance, error) - weights.count if weights.count else 0
        return max(lacking, by_variance, weights.count / 4)

    def reach(self, error: float) -> None:
        weights, run, error = self._weights, self._run, max(error - self.unserved / 2, error / 2)
        collect(self._sample, run, math.ceil(min(self._planned(error), 2**62)) - weights.count, weights, self._name)
        average(
            self._name, self._sample, run, relative_variance=weights.relative_variance, error=error, weights=weights
        )

    def estimate(self) -> Estimate:
        """The pilot's, until the run itself is longer."""
        weights = self._weights if self._weights.count >= self.pilot.count else self.pilot
        estimate = self._summary.describe(averaged(self._name, weights, self._run))
        return raised(estimate, estimate.log_probability + safe_log(2 * self.unserved))

    def afresh(self) -> Estimate:
        self.pilot, self._weights, self._summary = (
            Weights(),
            Weights(),
            FailureSummary(self._proposal.problem, self._run),
        )
        average(self._name, self._sample, self._run, weights=self._weights)
        return self.estimate()

    def _planned(self, error: float) -> float:
        if not self.pilot.hits:
            return math.inf
        visits = math.exp(min(self._log_largest - self.pilot.log_mean, 200))
        return max(samples_needed(self.pilot.relative_variance, error), tuning.REPEATS * visits)

    def _draw(self, count: int) -> tuple[Hits, Array]:
        hits = failures_among(self._proposal.problem, self._run, self._proposal.draw(count, self._run.stream))
        if self._region.cuts and len(hits.x):  # a later piece's proposal is in the normal space
            hits = hits.where(self._region.holds(hits.x, hits.margins))
        return hits, self._proposal.log_weights(hits.x) if len(hits.x) else np.empty(0)

    def _sample(self, count: int) -> Array:
        hits, log_weights = self._draw(count)
        kept = (log_weights <= self._log_largest) & self.cut.admits(ways_failed(hits.margins)).cpu().numpy()
        log_weights = np.where(kept, log_weights, -math.inf)
        self._summary.add(hits.x, hits.margins, log_weights)
        return log_weights


class InflatedRuns:
    """Draws of the noise times one factor. In a few dimensions they go everywhere, with no search to mislead them."""

    family, failures, name = Family.INFLATION, None, "inflated"

    def __init__(self, view: Problem, log_probability: float, run: Run) -> None:
        """`log_probability` only sets the factor, which puts a typical draw as far out as such a half-space."""
        variance = max(normal_height(min(log_probability, -1)) ** 2 / view.dim, 1)
        law = SpikedGaussian(np.zeros(view.dim), np.eye(view.dim), np.full(view.dim, variance))
        self._sample, self._run = sampler(GaussianProposal(view, law, run.device), run), run
        self._weights = collect(self._sample, run, PILOT_SAMPLES)

    def price(self, error: float) -> float:
        variance = self._weights.relative_variance if self._weights.hits else math.inf
        return max(samples_needed(variance, error) - self._weights.count, 0)

    def reach(self, error: float) -> None:
        if (weights := self._weights).hits:
            variance = weights.relative_variance
            average(self.name, self._sample, self._run, relative_variance=variance, error=error, weights=weights)

    def estimate(self) -> Estimate:
        return averaged(self.name, self._weights, self._run)


class ParticleRuns(Populations):
    """A particle method, with a price."""

    def __init__(self, name: str, family: Family, particles: ParticleSampler) -> None:
        super().__init__(name, particles)
        self.family = family

    def price(self, error: float) -> float:
        return self.lacking(error) * self.sampler.cost

    @property
    def has_stumbled(self) -> bool:
        """Whether a few lineages carry it long after they should have ceased to: they met another region by chance."""
        is_long = self.weights.relative_variance > tuning.OVERRUN * self.sampler.relative_variance
        return is_long and not is_sound(self.estimate())

    def count_pilot(self, size: int, failures: Particles, log_probability: float) -> None:
        """Take a pilot run as a first population. Choosing its own levels biased it by about 1 / chains."""
        log_each = log_probability - math.log(failures.size)
        self.record(size, Population(failures, log_indicator(failures.values >= 0) + log_each))


class AscentRuns(Ascents):
    """They only ever give a second opinion."""

    family = Family.ASCENT


class Finished:
    """An estimate that is already as the settings ask."""

    failures = None

    def __init__(self, estimate: Estimate, family: Family) -> None:
        self._estimate, self.family = estimate, family

    def price(self, error: float) -> float:
        return 0.0

    def reach(self, error: float) -> None:
        pass

    def estimate(self) -> Estimate:
        return self._estimate

    afresh = estimate
