"""Spend evaluations on whichever of several runs looks cheapest, and keep each run's latest estimate."""

import math
from dataclasses import replace

from nnrare.core.result import Estimate
from nnrare.core.run import Run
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

    def winner(self, field: PriceFactors, error: float) -> Candidate | None:
        """Take the cheapest run to this error, turning to another if it proves dear.

        Returns:
            The first to get there with sound diagnostics, or else the sound one that got nearest.
        """
        run, hopeful = self._run, list(field)
        while hopeful:
            prices = {candidate: candidate.price(error) for candidate in hopeful}
            # A run that has not started has only a guess for a price, and guesses are low.
            factors = {
                candidate: field[candidate] * (1 if candidate in self.latest else SWITCHING_FACTOR)
                for candidate in hopeful
            }
            best, *rest = sorted(hopeful, key=lambda candidate: factors[candidate] * prices[candidate])
            before = run.evaluations
            if prices[best] < SWITCHING_FACTOR * run.remaining or not any(map(self.is_sound, field)):
                rival = factors[rest[0]] * prices[rest[0]] / factors[best] if rest else math.inf
                with run.at_most(max(SWITCHING_FACTOR * prices[best], rival)):
                    self.reach(best, error)
            if self.is_sound(best) and best.price(error) <= 0:
                return best
            if run.evaluations == before or best.price(error) <= 0:
                hopeful.remove(best)
        nearest = min(filter(self.is_sound, field), key=lambda one: self.latest[one].relative_half_width, default=None)
        if nearest:
            self.reach(nearest, error)
        return nearest

    def reach(self, candidate: Candidate, error: float) -> Estimate:
        candidate.reach(error)
        return self.note(candidate)

    def note(self, candidate: Candidate) -> Estimate:
        self.latest[candidate] = replace(candidate.estimate(), confidence=self._run.confidence)
        return self.latest[candidate]

    def is_exceeded(self, estimate: Estimate) -> bool:
        return is_exceeded(estimate, list(self.latest.values()))

    def is_sound(self, candidate: Candidate) -> bool:
        return candidate in self.latest and is_sound(self.latest[candidate])


def other_families(field: PriceFactors, candidate: Candidate | None) -> PriceFactors:
    return {other: factor for other, factor in field.items() if candidate is None or other.family != candidate.family}
