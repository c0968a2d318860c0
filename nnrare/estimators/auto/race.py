"""Spend evaluations on whichever of several runs looks cheapest, and keep each run's latest estimate."""

import math
from dataclasses import replace

from nnrare.core import Estimate, Run
from nnrare.estimators.auto.candidates import Candidate
from nnrare.estimators.auto.verdict import is_exceeded, is_sound

#: A run is left for another only when that one looks this many times cheaper, since leaving runs whose variance
#: has just risen favours low estimates.
SWITCHING_FACTOR = 2.0

#: Runs, each with a factor on its price that says how much it is preferred.
PriceFactors = dict[Candidate, float]


class Race:
    """Every run that has been started.

    Attributes:
        latest: what each has found so far.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self.latest: dict[Candidate, Estimate] = {}

    def winner(self, factors: PriceFactors, error: float) -> Candidate | None:
        """Take the cheapest run to this error, turning to another if it proves costly.

        Returns:
            The first to get there with sound diagnostics, or else the sound one that got nearest.
        """
        run, remaining = self._run, list(factors)
        while remaining:
            prices = {one: one.price(error) for one in remaining}
            # A run that has not started has only a guess for a price, and guesses are low.
            weights = {one: factors[one] * (1 if one in self.latest else SWITCHING_FACTOR) for one in remaining}
            best, *rest = sorted(remaining, key=lambda one: weights[one] * prices[one])
            before = run.evaluations
            if prices[best] < SWITCHING_FACTOR * run.remaining or not any(map(self.is_sound, factors)):
                rival = weights[rest[0]] * prices[rest[0]] / weights[best] if rest else math.inf
                with run.at_most(max(SWITCHING_FACTOR * prices[best], rival)):
                    self.reach(best, error)
            if self.is_sound(best) and best.price(error) <= 0:
                return best
            if run.evaluations == before or best.price(error) <= 0:
                remaining.remove(best)
        nearest = min(
            filter(self.is_sound, factors), key=lambda one: self.latest[one].relative_half_width, default=None
        )
        if nearest:
            self.reach(nearest, error)
        return nearest

    def reach(self, one: Candidate, error: float) -> Estimate:
        one.reach(error)
        return self.note(one)

    def note(self, one: Candidate) -> Estimate:
        self.latest[one] = replace(one.estimate(), confidence=self._run.confidence)
        return self.latest[one]

    def is_exceeded(self, estimate: Estimate) -> bool:
        return is_exceeded(estimate, list(self.latest.values()))

    def is_sound(self, one: Candidate) -> bool:
        return one in self.latest and is_sound(self.latest[one])


def other_families(factors: PriceFactors, one: Candidate | None) -> PriceFactors:
    return {other: factor for other, factor in factors.items() if one is None or other.family != one.family}
