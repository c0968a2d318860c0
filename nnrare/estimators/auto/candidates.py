"""Runs that `auto` can price, start, and take further."""

import math
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from nnrare.core import Estimate, Run
from nnrare.estimators.annealing import Annealing
from nnrare.estimators.base import Family
from nnrare.estimators.cooling import Cooling
from nnrare.estimators.smc import SequentialMonteCarlo
from nnrare.estimators.subset import Subset
from nnrare.sampling.failures import FailureSummary
from nnrare.sampling.importance import sampler, tested, weights_at
from nnrare.sampling.intervals.averaging import average, averaged, collect, faults, meets, pilot, samples_needed
from nnrare.sampling.particles import Population, log_indicator
from nnrare.sampling.populations import ParticleSampler, Populations
from nnrare.sampling.proposals.base import Proposal
from nnrare.stats.weights import Weights

# A run is made long enough that the share of failures it cannot have seen is below this part of its standard error.
_UNSEEN_OVER_ERROR = 0.4


class Candidate(Protocol):
    @property
    def family(self) -> Family: ...

    def price(self, error: float) -> float:
        """The further evaluations that it would take to reach this relative standard error."""

    def reach(self, error: float) -> None: ...

    def estimate(self) -> Estimate: ...

    def afresh(self) -> Estimate:
        """A new run of the size that `samples` asks for."""


class ImportanceRuns:
    """Importance sampling from one proposal, sized by its pilot and by failures found in other ways."""

    family = Family.IMPORTANCE

    def __init__(self, name: str, proposal: Proposal, run: Run, most_pilot: float) -> None:
        self._name, self._proposal, self._run = name, proposal, run
        self.pilot = pilot(sampler(proposal, run), run, most_pilot)
        self._weights, self._summary = Weights(), FailureSummary(proposal.problem, run)
        self._log_probability = self.pilot.log_mean

    def hold_out(self, failures: list[Tensor], log_probability: float) -> None:
        """Judge the proposal by these failures, which another method puts at this probability."""
        if failures:
            self._weights.held_out = weights_at(self._proposal, torch.cat(failures))
        self._log_probability = (
            log_probability if faults(self.pilot) and log_probability > -math.inf else self.pilot.log_mean
        )

    def price(self, error: float) -> float:
        weights = self._weights
        lacking = self._planned(error) - weights.count
        if lacking <= 0 and meets(weights, error, self._run):
            return 0
        return max(
            lacking,
            samples_needed(weights.relative_variance, error) - weights.count if weights.count else 0,
            weights.count / 4,
        )

    def _planned(self, error: float) -> float:
        """The size that the pilot and the held-out failures ask for."""
        held_out = self._weights.held_out
        by_pilot = samples_needed(self.pilot.relative_variance, error)
        if held_out is None:
            return by_pilot
        visits = np.exp(np.minimum(held_out - self._log_probability, 200))
        rarest = float(np.quantile(visits, 1 - _UNSEEN_OVER_ERROR * error, method="higher"))
        return max(by_pilot, samples_needed(float(np.minimum(visits, rarest).mean()) - 1, error), rarest / (2 * error))

    def reach(self, error: float) -> None:
        self.lengthen(math.ceil(min(self._planned(error), 2**62)))
        sample, weights = sampler(self._proposal, self._run, self._summary), self._weights
        average(
            self._name, sample, self._run, relative_variance=weights.relative_variance, error=error, weights=weights
        )

    def lengthen(self, count: int) -> None:
        """Go on to at least this many samples."""
        sample = sampler(self._proposal, self._run, self._summary)
        collect(sample, self._run, count - self._weights.count, self._weights, self._name)

    def estimate(self) -> Estimate:
        return tested(self._summary.describe(averaged(self._name, self._weights, self._run)), self._weights, self._run)

    def afresh(self) -> Estimate:
        self._weights, self._summary = (
            Weights(self._weights.held_out),
            FailureSummary(self._proposal.problem, self._run),
        )
        average(self._name, sampler(self._proposal, self._run, self._summary), self._run, weights=self._weights)
        return self.estimate()


class ParticleRuns(Populations):
    """A particle method, with a price."""

    def __init__(self, method: Subset | SequentialMonteCarlo | Annealing | Cooling, sampler: ParticleSampler) -> None:
        super().__init__(method.name, sampler)
        self.family = method.family

    def price(self, error: float) -> float:
        return math.inf if self.sampler.is_stuck else self.lacking(error) * self.sampler.cost

    def count_pilot(self) -> None:
        """Take the pilot run as a first population. Choosing its own levels biased it by about 1 / chains."""
        pilot = self.sampler.pilot
        if (first := pilot.first_failures) is not None and pilot.failures is not None:
            log_each = pilot.log_probability - math.log(first.size)
            self.record(pilot.size, Population(first, log_indicator(first.values >= 0) + log_each))
            self.failures = None  # the pilot run has its own


class Finished:
    """An estimate that is already as the settings ask."""

    def __init__(self, estimate: Estimate, family: Family) -> None:
        self._estimate, self.family = estimate, family

    def price(self, error: float) -> float:
        return -1.0  # ahead of any run that merely has no more to do

    def reach(self, error: float) -> None:
        pass

    def estimate(self) -> Estimate:
        return self._estimate

    afresh = estimate
