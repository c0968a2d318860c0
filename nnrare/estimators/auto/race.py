"""Spend evaluations on whichever of several runs looks cheapest, and keep each run's latest estimate."""

import math
from dataclasses import replace

from nnrare.core.result import Estimate
from nnrare.core.run import Run
from nnrare.estimators.auto.candidates import Contender
from nnrare.estimators.auto.verdict import is_sound, is_topped

#: A run is left for another only when that one looks this many times cheaper, since leaving runs whose variance
#: has just risen favours low estimates.
LOYALTY = 2.0

#: Runs, each with a factor on its price that says how much it is preferred.
Field = dict[Contender, float]


class Race:
    """Every run that has been started.

    Attributes:
        latest: what each has found so far.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self.latest: dict[Contender, Estimate] = {}

    def winner(self, field: Field, error: float) -> Contender | None:
        """Take the cheapest run to this error, turning to another if it proves dear.

        Returns:
            The first to get there with sound diagnostics, or else the sound one that got nearest.
        """
        run, hopeful = self._run, list(field)
        while hopeful:
            prices = {runner: runner.price(error) for runner in hopeful}
            # A run that has not started has only a guess for a price, and guesses are low.
            factors = {runner: field[runner] * (1 if runner in self.latest else LOYALTY) for runner in hopeful}
            best, *rest = sorted(hopeful, key=lambda runner: factors[runner] * prices[runner])
            before = run.evaluations
            if prices[best] < LOYALTY * run.remaining or not any(map(self.is_sound, field)):
                rival = factors[rest[0]] * prices[rest[0]] / factors[best] if rest else math.inf
                with run.at_most(max(LOYALTY * prices[best], rival)):
                    self.reach(best, error)
            if self.is_sound(best) and best.price(error) <= 0:
                return best
            if run.evaluations == before or best.price(error) <= 0:
                hopeful.remove(best)
        nearest = min(filter(self.is_sound, field), key=lambda one: self.latest[one].relative_half_width, default=None)
        if nearest:
            self.reach(nearest, error)
        return nearest

    def reach(self, runner: Contender, error: float) -> Estimate:
        runner.reach(error)
        return self.note(runner)

    def note(self, runner: Contender) -> Estimate:
        self.latest[runner] = replace(runner.estimate(), confidence=self._run.confidence)
        return self.latest[runner]

    def is_topped(self, estimate: Estimate) -> bool:
        return is_topped(estimate, list(self.latest.values()))

    def is_sound(self, runner: Contender) -> bool:
        return runner in self.latest and is_sound(self.latest[runner])


def other_families(field: Field, runner: Contender | None) -> Field:
    return {other: factor for other, factor in field.items() if runner is None or other.family != runner.family}
