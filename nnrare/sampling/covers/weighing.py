"""Importance sampling from a mixture of a cover's strata, with an interval that holds however the run stops.

A failure's weight is its discount over the sum of each stratum's height times its share over its mass. Some height is
at least 1, so no weight exceeds the greatest ratio of a mass to its share. A betting interval needs nothing else.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nnrare.core import Diagnostics, Estimate, Problem, Run
from nnrare.sampling.covers.strata import Strata
from nnrare.sampling.failures import FailureSummary
from nnrare.sampling.intervals.counting import Hits, failures_among, only_a_bound
from nnrare.stats.betting import Bets, Forecast
from nnrare.stats.weights import Weights, log_sum, safe_log
from nnrare.support.arrays import Array, to_array, to_tensor

# The most entries in one table of failures against strata.
_TABLE_SIZE = 2**22
# A pilot begins with this many draws, and ends at this many failures.
_PILOT_DRAWS, _PILOT_HITS = 256, 50
# The parts of the draws that may go to the strata that serve the most failures. The rest goes by mass.
_AIMED = np.array([0.0, 0.2, 0.4, 0.6, 0.8])
_FITTING_ROUNDS = 8
# No stratum's share is more than this many times its part of the mass, so that float32 holds the ratio.
_MOST_BOOST = 1e12
# A run grows by at most this factor before its forecast is renewed, and by at least this share.
_MOST_GROWTH, _LEAST_GROWTH = 8, 0.1


class Allotment:
    """A cover, and the share of the draws that each stratum gets. Weights are in units of the cover's mass.

    Args:
        boosts: each share over that stratum's part of the mass.
    """

    def __init__(self, strata: Strata, problem: Problem, run: Run, boosts: Array | None = None) -> None:
        self._strata, self._problem, self._run = strata, problem, run
        self.log_mass = log_sum(strata.log_masses)
        self._parts = np.exp(strata.log_masses - self.log_mass)
        self._boosts = np.ones(len(self)) if boosts is None else boosts / (boosts @ self._parts)
        self.top = 1 / self._boosts.min(initial=1)

    def __len__(self) -> int:
        return len(self._parts)

    def aimed(self, shares: Array, part: float) -> "Allotment":
        """The same cover, with this part of the draws going by these shares."""
        return Allotment(self._strata, self._problem, self._run, 1 - part + part * self._boosts_of(shares))

    def draw(self, count: int) -> tuple[Hits, Array, Array]:
        """The failures among so many draws, with their weights and their discounts."""
        shares = self._boosts * self._parts
        which = np.repeat(np.arange(len(self)), self._run.stream.numpy.multinomial(count, shares / shares.sum()))
        x, log_discounts = self._strata.draw(which)
        failed = failures_among(self._problem, self._run, x)
        rows, boosts = failed.rows.cpu().numpy(), to_tensor(self._boosts, x.device)
        blocks = failed.x.split(max(_TABLE_SIZE // len(self), 1))
        sums = to_array(torch.cat([self._strata.heights(block) @ boosts for block in blocks]))
        discounts = np.exp(np.minimum(np.broadcast_to(log_discounts, count)[rows], 0))
        # Rounding can leave a failure just short of its height.
        return failed, discounts / np.maximum(sums, 1 / self.top), discounts

    def piloted(self, most: float) -> "tuple[Allotment, Forecast]":
        """The allotment that a pilot of at most so many draws finds best, and what to expect of its weights."""
        run, count, found = self._run, 0, []
        for size in run.batches(math.ceil(most), first=_PILOT_DRAWS):
            found.append(self.draw(size))
            count += size
            if sum(len(weights) for _, weights, _ in found) >= _PILOT_HITS:
                break
        if not any(weights.any() for _, weights, _ in found):
            return self, Forecast(0.0, 0.0, self.top)
        x = torch.cat([hits.x for hits, _, _ in found])
        weights, discounts = (np.concatenate([part[place] for part in found]) for place in (1, 2))
        return self._best(x, weights / count, discounts)

    def _best(self, x: Tensor, masses: Array, discounts: Array) -> "tuple[Allotment, Forecast]":
        """From failures that each stand for a mass. Any allotment's second moment is the masses times its weights."""
        heights, mean = to_array(self._strata.heights(x)), float(masses.sum())
        shares = self._boosts * self._parts
        for _ in range(_FITTING_ROUNDS):  # multiplicative steps towards the least second moment
            boosts = self._boosts_of(shares)
            gains = (masses * discounts / np.maximum(heights @ (boosts + 1), 1) ** 2) @ heights * boosts
            shares = gains / max(gains.sum(), 1e-300)
        options = 1 - _AIMED + _AIMED * self._boosts_of(shares)[:, None]
        moments = (masses * discounts) @ (1 / np.maximum(heights @ options, 1 - _AIMED))
        forecasts = [
            Forecast(mean, max(moment - mean**2, 0), 1 / (1 - part))
            for moment, part in zip(moments, _AIMED, strict=True)
        ]
        best = int(np.argmin([each.values_needed(self._run.rtol, self._run.confidence) for each in forecasts]))
        allotment = self.aimed(shares, _AIMED[best])
        return allotment, replace(forecasts[best], top=allotment.top)

    def _boosts_of(self, shares: Array) -> Array:
        return shares / np.maximum(self._parts, shares / _MOST_BOOST + 1e-300)


def weigh(method: str, allotment: Allotment, forecast: Forecast, problem: Problem, run: Run) -> Estimate:
    """Draw until `samples` are done or, failing that, until the interval meets `rtol`."""
    bets, weights, summary = Bets(run.confidence), Weights(), FailureSummary(problem, run)
    samples, low, high, mean = run.settings.samples, 0.0, 1.0, 0.0
    while weights.count < samples if samples else (high - low) / 2 > run.rtol * mean:
        done, needed = weights.count, samples or forecast.values_needed(run.rtol, run.confidence)
        planned = min(
            needed if samples else max(needed, (1 + _LEAST_GROWTH) * done, _PILOT_DRAWS), done + run.remaining
        )
        if not (size := next(run.batches(math.ceil(min(planned - done, _MOST_GROWTH * max(done, _PILOT_DRAWS)))), 0)):
            break
        failed, values, _ = allotment.draw(size)
        bets.add(values, size, forecast, planned)
        log_values = np.log(np.maximum(values, 1e-300))
        weights.add(log_values, size)
        summary.add(failed.x, failed.margins, log_values)
        mean = math.exp(weights.log_mean)
        if weights.hits >= _PILOT_HITS or (weights.hits and not forecast.mean):
            forecast = Forecast(mean, min(weights.relative_variance * mean, allotment.top) * mean, allotment.top)
        # The probability is at most the cover's mass.
        low, high = bets.interval(1.0)
        low, high, mean = min(low, mean), min(max(high, mean), 1.0), min(mean, 1.0)
        run.report(method, weights.count, math.ceil(planned))
    estimate = Estimate(
        method=method,
        log_probability=min(allotment.log_mass + safe_log(mean), 0),
        log_interval=(allotment.log_mass + safe_log(low), min(allotment.log_mass + safe_log(high), 0)),
        status="guaranteed",
        samples=weights.count,
        hits=weights.hits,
        diagnostics=Diagnostics(
            effective_sample_size=weights.effective_size, largest_weight_share=weights.largest_share, missed_share=0.0
        ),
    )
    return summary.describe(estimate if weights.hits else only_a_bound(estimate))
