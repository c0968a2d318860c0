"""Importance sampling from a mixture of a cover's strata, with an interval that holds however the run stops.

A failure's weight is its factor over the sum of each stratum's height times its share over its mass. So no weight
exceeds the greatest ratio of a mass to its share among the strata of the cover. A betting interval needs nothing else.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nnrare.core import Diagnostics, Estimate, Problem, Run
from nnrare.sampling.covers.strata import Strata
from nnrare.sampling.failures import FailureSummary
from nnrare.sampling.intervals.counting import Hits, failures_among, only_a_bound
from nnrare.stats.betting import Bets, Forecast
from nnrare.stats.weights import Weights, log_sum, safe_log
from nnrare.support.arrays import Array, to_array, to_tensor
from nnrare.support.devices import joined

# The most entries in one table of failures against strata.
_TABLE_SIZE = 2**22
#: A pilot begins with this many trials, and ends at this many failures.
PILOT_TRIALS, PILOT_HITS = 256, 30
# The parts of the trials that may go to the strata that serve the most failures. The rest goes by mass. A pilot takes
# the middle one.
_AIMED = np.array([0.0, 0.2, 0.4, 0.6, 0.8])
_FITTING_ROUNDS = 6
# No stratum's share is more than this many times its part of the mass, so that float32 holds the ratio.
_MOST_BOOST = 1e12
# A batch is this many times what seems to be lacking, and at least this share of the run so far.
_SPARE, _LEAST_GROWTH = 1.05, 0.1
# On a forecast from few failures, a run grows by at most this factor.
_MOST_GROWTH = 8
# About how far a Chernoff bound, or the widest guide, lies above the probability of its half-space.
_LOOSENESS = 10


class _Trials(NamedTuple):
    failures: Hits
    weights: Array
    factors: Array


@dataclass(frozen=True)
class Allotment:
    """A cover, and the share of the trials that each stratum gets. Weights are in units of the cover's mass.

    Attributes:
        guides: which strata are no part of the cover, and are there only because most failures lie in them.
        aim, aimed: shares, and the part of the trials that goes by them.
    """

    strata: Strata
    problem: Problem
    run: Run
    guides: np.ndarray
    aim: Array | float = 0.0
    aimed: float = 0.0

    @classmethod
    def guided(cls, strata: Strata, problem: Problem, run: Run, guides: np.ndarray | None = None) -> "Allotment":
        if guides is None or not guides.any():
            return cls(strata, problem, run, np.zeros(len(strata.log_masses), bool))
        aim = np.exp((strata.log_masses - strata.log_masses[guides].max()) / 2, out=np.zeros(len(guides)), where=guides)
        return cls(strata, problem, run, guides, aim / aim.sum(), _AIMED[len(_AIMED) // 2])

    def __len__(self) -> int:
        return int((~self.guides).sum())

    @cached_property
    def log_mass(self) -> float:
        return log_sum(self.strata.log_masses[~self.guides])

    @property
    def log_rough(self) -> float:
        """A guess at the probability, from the heaviest guide or else the whole cover."""
        log_mass = self.strata.log_masses[self.guides].max() if self.guides.any() else self.log_mass
        return float(log_mass) - math.log(_LOOSENESS)

    @property
    def top(self) -> float:
        """No weight is greater."""
        return 1 / (1 - self.aimed)

    def trials(self, count: int) -> _Trials | None:
        """The failures among so many, if there are any."""
        shares = self._boosts * self._parts
        which = np.repeat(np.arange(len(shares)), self.run.stream.numpy.multinomial(count, shares / shares.sum()))
        x, log_factors = self.strata.draw(which)
        self.run.spend(count - len(x))
        if not len(x) or not len((failures := failures_among(self.problem, self.run, x)).rows):
            return None
        boosts, step = to_tensor(self._boosts, x.device), max(_TABLE_SIZE // len(shares), 1)
        blocks = (failures.where(slice(start, start + step)) for start in range(0, len(failures.rows), step))
        sums = to_array(joined([self.strata.heights(block) @ boosts for block in blocks]))
        factors = np.exp(np.broadcast_to(log_factors, len(x))[failures.rows.cpu().numpy()])
        # Rounding can leave a failure just short of its height.
        return _Trials(failures, np.minimum(factors / np.maximum(sums, 1 / self.top), self.top), factors)

    def piloted(self, most: float) -> "tuple[Allotment, Forecast]":
        """The allotment that a pilot of at most so many trials finds best, and what to expect of its weights."""
        count, found = 0, list[_Trials]()
        for size in self.run.batches(max(math.ceil(most), PILOT_TRIALS), first=PILOT_TRIALS):
            found += [trials] if (trials := self.trials(size)) else []
            count += size
            if sum(len(each.weights) for each in found) >= PILOT_HITS:
                break
        if not any(each.weights.any() for each in found):
            return self, Forecast(0.0, 0.0, self.top)
        heights = to_array(joined([self.strata.heights(each.failures) for each in found]))
        masses = np.concatenate([each.weights for each in found]) / count
        return self._best(heights, masses * np.concatenate([each.factors for each in found]), float(masses.sum()))

    def _best(self, heights: Array, squares: Array, mean: float) -> "tuple[Allotment, Forecast]":
        """Any allotment's second moment is the sum of these `squares` over the failures' boosted heights."""
        by_mass, aim = np.maximum(heights @ ~self.guides, 1), self._boosts * self._parts
        for _ in range(_FITTING_ROUNDS):  # multiplicative steps towards the least second moment
            boosts = self._boosts_of(aim)
            gains = (squares / (by_mass + heights @ boosts) ** 2) @ heights * boosts
            aim = gains / gains.sum() if gains.any() else aim
        moments = squares @ (1 / (np.outer(by_mass, 1 - _AIMED) + np.outer(heights @ self._boosts_of(aim), _AIMED)))
        forecasts = [
            Forecast(min(mean, 1), max(moment - mean**2, 0), 1 / (1 - aimed))
            for moment, aimed in zip(moments.tolist(), _AIMED.tolist(), strict=True)
        ]
        best = int(np.argmin([each.values_needed(self.run.rtol, self.run.confidence) for each in forecasts]))
        return replace(self, aim=aim, aimed=_AIMED[best]), forecasts[best]

    @cached_property
    def _parts(self) -> Array:
        """Each stratum's mass over the cover's."""
        return np.exp(np.minimum(self.strata.log_masses - self.log_mass, 600))

    @cached_property
    def _boosts(self) -> Array:
        """Each stratum's share over its part."""
        aimed = self.aimed * self._boosts_of(self.aim)
        return (1 - aimed @ self._parts) * ~self.guides + aimed

    def _boosts_of(self, shares: Array | float) -> Array:
        return shares / np.maximum(self._parts, shares / _MOST_BOOST + 1e-300)


def weigh(method: str, allotment: Allotment, forecast: Forecast, run: Run) -> Estimate:
    """Make trials until `samples` are done or, failing that, until the interval meets `rtol`."""
    bets, weights, summary = Bets(run.confidence), Weights(), FailureSummary(allotment.problem, run)
    samples, low, high, mean = run.settings.samples, 0.0, 1.0, 0.0
    while weights.count < samples if samples else (high - low) / 2 > run.rtol * mean:
        done = weights.count
        wanted = samples or max(_SPARE * forecast.values_needed(run.rtol, run.confidence), (1 + _LEAST_GROWTH) * done)
        planned = math.ceil(min(samples or max(wanted, PILOT_TRIALS), done + run.remaining))
        if not (size := next(run.batches(min(planned - done, _MOST_GROWTH * max(done, 2 * PILOT_TRIALS))), 0)):
            break
        trials = allotment.trials(size)
        values = trials.weights if trials else np.empty(0)
        bets.add(values, size, forecast, planned)
        weights.add(log_values := np.log(np.maximum(values, 1e-100)), size)
        if trials:
            summary.add(trials.failures.x, trials.failures.margins, log_values)
        # The probability is at most the cover's mass, which is 1 here.
        mean, (low, high) = min(math.exp(weights.log_mean), 1.0), bets.interval(1.0)
        low, high = min(low, mean), max(high, mean)
        if weights.hits >= PILOT_HITS or (weights.hits and not forecast.mean):
            forecast = Forecast(mean, min(weights.relative_variance * mean, allotment.top) * mean, allotment.top)
        run.report(method, weights.count, planned)
    log_mean, log_low, log_high = (min(allotment.log_mass + safe_log(share), 0) for share in (mean, low, high))
    estimate = Estimate(
        method=method,
        log_probability=log_mean,
        log_interval=(log_low, log_high),
        status="guaranteed",
        samples=weights.count,
        hits=weights.hits,
        diagnostics=Diagnostics(
            effective_sample_size=weights.effective_size, largest_weight_share=weights.largest_share, missed_share=0.0
        ),
    )
    if weights.hits:
        return summary.describe(estimate)
    return only_a_bound(replace(estimate, log_rough_probability=min(allotment.log_rough, log_high)))
