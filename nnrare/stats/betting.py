"""An interval for the mean of bounded values that holds at every sample size at once, so a run may stop at any time.

It follows Waudby-Smith and Ramdas, "Estimating means of bounded random variables by betting". For a mean m, a value x
multiplies a gambler's wealth by (1 + stake (x - guess)) / (1 + stake (m - guess)). If m is the true mean, that factor
averages 1, whatever stake and guess were chosen beforehand. By Ville's inequality the wealth then seldom grows large,
so the means at which it has are ruled out. One gambler bets on high values and another on low ones.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from nnrare.support.arrays import Array

# No single value costs a gambler more than this share of the wealth.
_MOST_LOSS = 0.9
# The sample sizes that are considered, each 5% over the last.
_SIZES = np.geomspace(1, 1e18, 850).tolist()


@dataclass(frozen=True)
class Forecast:
    """What is expected of values from 0 to `top`. Only the interval's width depends on its being right."""

    mean: float
    variance: float
    top: float

    def stakes(self, count: float, confidence: float) -> tuple[float, float]:
        """The stakes on high and on low values that make the narrowest interval from this many."""
        best = math.sqrt(2 * _log_odds(confidence) / count / max(self.variance, 1e-300))
        rising = min(best, _MOST_LOSS / self.mean if self.mean else 0.0)
        return rising, min(best, _MOST_LOSS / max(self.top - self.mean, 1e-3 * self.top))

    def values_needed(self, rtol: float, confidence: float) -> float:
        """About how many give this relative half-width."""
        if not self.mean:
            return math.inf

        def is_enough(count: float) -> bool:
            rising, falling = self.stakes(count, confidence)
            width = _log_odds(confidence) / count * (1 / rising + 1 / falling) + (rising + falling) * self.variance / 2
            return width <= 2 * rtol * self.mean

        place = bisect_left(_SIZES, True, key=is_enough)
        return _SIZES[place] if place < len(_SIZES) else math.inf


class Bets:
    """The two gamblers' wealth, at every mean."""

    def __init__(self, confidence: float) -> None:
        self._confidence = confidence
        self._rising, self._falling = _Gambler(1), _Gambler(-1)

    def add(self, positives: Array, count: int, forecast: Forecast, planned: float) -> None:
        """Bet on `count` values, of which all but these are 0.

        Args:
            forecast: made before they were seen.
            planned: how many values the whole run is expected to have, as judged before they were seen.
        """
        for gambler, stake in zip(
            (self._rising, self._falling), forecast.stakes(planned, self._confidence), strict=True
        ):
            gambler.add(positives, count, forecast.mean, stake)

    def interval(self, top: float) -> tuple[float, float]:
        """The means up to `top` that are not ruled out. No forecast may have had a lower top."""
        goal = _log_odds(self._confidence)
        return self._rising.limit(0.0, top, goal), self._falling.limit(top, 0.0, goal)


class _Gambler:
    def __init__(self, sign: int) -> None:
        self._sign, self._log_winnings = sign, 0.0
        self._rounds: list[tuple[int, float, float]] = []

    def add(self, positives: Array, count: int, guess: float, stake: float) -> None:
        stake *= self._sign
        zeros = (count - len(positives)) * math.log1p(-stake * guess)
        self._log_winnings += float(np.log1p(stake * (positives - guess)).sum()) + zeros
        self._rounds.append((count, guess, stake))

    def limit(self, start: float, end: float, goal: float) -> float:
        """The mean at which the log wealth, which falls all the way from `start` to `end`, is down to `goal`."""
        if not self._rounds:
            return start
        counts, guesses, stakes = np.array(self._rounds).T
        mean = start
        # The log wealth is convex, so Newton's method never passes the limit, and may stop anywhere.
        for _ in range(100):
            steps = stakes * (mean - guesses)
            surplus = self._log_winnings - counts @ np.log1p(steps) - goal
            if surplus < 1e-6:
                break
            mean += surplus / (counts @ (stakes / (1 + steps)))
            if self._sign * (mean - end) >= 0:
                return end
        return float(mean)


def _log_odds(confidence: float) -> float:
    return math.log(2 / (1 - confidence))
