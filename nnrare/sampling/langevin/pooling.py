"""A sweep's estimate and interval, from the excursions of its chains.

Three things make it err: each chain's noise, the lag of a path that is run at a finite speed, and chains that settle
in different modes. The last two make it low, so the interval reaches further up than down.
"""

import math
from typing import NamedTuple

import numpy as np

from nnrare.sampling.langevin.top import Failures
from nnrare.stats.quantiles import student_two_sided
from nnrare.stats.weights import log_sum
from nnrare.support.arrays import Array

# Blocks of this many steps are nearly independent. What is left raises their sum's variance by about this factor.
_BLOCK, _NEIGHBOURS = 16, 1.1
# Rounding keeps a value from being better than this variance.
_LEAST_NOISE = 1e-12
# The mean of the ways up and down still errs low, by a share of their gap. That share is about the first number over
# the steps for each sigma, or the gap over the second, up to the third.
_LAG, _SLOW_GAP, _MOST_LAG = 3.0, 14.0, 0.4
# The upper end allows for all of that, and the estimate for this share, which is about the usual.
_USUAL_LAG = 1 / 3
# The chains' spread counts as modes only beyond this many of its own standard errors above their noise.
_CHANCE = 0.7
# Where modes add something, those that no chain entered may add this share of it again, and the second number over the
# root of the count of chains.
_UNSEEN_MODES, _UNSEEN_BY_FEW = 0.2, 1.8
# A round with this many failures counts half.
_HALF_HITS = 5
# A mean is not 0 when it is this many standard errors away.
_OFF_CENTRE = 3.5
# Of two variances from a few chains, one is clearly the greater at this ratio.
_CLEARLY = 4.0
# A chain has strayed when its log constant is this far below the others', and this many of their deviations.
_STRAY = 4.0


def _noise(parts: Array) -> tuple[float, int]:
    """The variance of a chain's sum of parts [steps, chains], from so many blocks: they say more than a few sums."""
    blocks = np.array_split(parts, np.clip(len(parts) // _BLOCK, 3, 16))
    return _NEIGHBOURS * sum(float(block.sum(0).var(ddof=1)) for block in blocks) + _LEAST_NOISE, len(blocks)


def _without_stray(parts: Array) -> np.ndarray:
    """The chains to keep. One that is far below the others went to a minor mode: it adds nothing, and is no noise."""
    sums = parts.sum(0)
    others = np.arange(len(sums)) != sums.argmin()
    far = max(_STRAY * math.sqrt(_noise(parts[:, others])[0]), _STRAY) if len(sums) > 3 else math.inf
    return others | (sums > sums[others].mean() - far)


def is_noisier(parts: Array, others: Array) -> bool:
    """Whether the chains' sums of these parts [steps, chains] vary clearly more than those of the others."""
    return _noise(parts)[0] > _CLEARLY * _noise(others)[0]


def is_centred(parts: Array) -> bool:
    """Whether the chains' sums of parts [steps, chains] may have mean 0."""
    sums = parts.sum(0)
    return bool(abs(sums.mean()) <= _OFF_CENTRE * math.sqrt(_noise(parts)[0] / len(sums)))


class Excursions(NamedTuple):
    """One team's chains in one round.

    Attributes:
        totals: [chains], each one's log probability.
        noise: the variance of one of them, as measured along its way in so many `blocks`.
        gap: the log normalising constant by the way down, less that by the way up.
        lag: how far low the totals may be.
    """

    steps: int
    hits: int
    failures: Failures
    totals: Array
    noise: float = 0.0
    blocks: int = 1
    gap: float = 0.0
    lag: float = 0.0

    @classmethod
    def of(cls, up: Array, log_weights: Array, down: Array, distance: float, failures: Failures) -> "Excursions":
        """From each step's part in the log normalising constant, and the weights at the top: all [steps, chains]."""
        steps, parts = len(up) + len(log_weights) + len(down), np.concatenate([up, down]) / 2
        work, kept = parts.sum(0), _without_stray(parts)
        # Each chain's failures weigh more or less by as much of its work as is not noise.
        signal = max(1 - _noise(parts[:, kept])[0] / (work.var(ddof=1) + _LEAST_NOISE), 0)
        failures = failures._replace(log_weights=failures.log_weights + signal * work[failures.sources])
        work = work[kept] + math.log(kept.mean())
        up, log_weights, down = up[:, kept], log_weights[:, kept], down[:, kept]
        if not (hits := int(np.isfinite(log_weights).sum())):
            return cls(steps, hits, failures, work)
        log_last = log_sum(log_weights.ravel()) - math.log(log_weights.size)
        last = np.exp(log_weights - log_last) / len(log_weights)
        # This stands for the log of a chain's share in the last factor, and is finite if it never failed.
        shares = 2 * np.log1p(last.sum(0))
        totals = work + log_last + shares - shares.mean()
        noise, blocks = _noise(np.concatenate([up / 2, last, down / 2]))
        gap = float((down - up).sum(0).mean())
        # The gap's standard error is about twice the value's, and only what exceeds that shows slow mixing.
        slowness = (gap - 2 * math.sqrt(noise / len(work))) / _SLOW_GAP
        lag = max(gap, 0) * min(max(_LAG * distance / steps, slowness), _MOST_LAG)
        return cls(steps, hits, failures, totals, noise, blocks, gap, lag)

    def among(self, share: float) -> "Excursions":
        """As this share of a round's chains, of which the others add nothing."""
        return self._replace(totals=self.totals + math.log(share), noise=self.noise + (1 - share))


class Pooled(NamedTuple):
    """A log probability, from a team's rounds or from all teams.

    Attributes:
        shares: the weight of each round, or team.
        doubt: half the variance of `variance`, which gives Satterthwaite's degrees of freedom.
        unseen: what modes that no chain entered may add.
    """

    shares: Array
    value: float = -math.inf
    hits: int = 0
    variance: float = 0.0
    doubt: float = 0.0
    gap: float = 0.0
    lag: float = 0.0
    unseen: float = 0.0

    @classmethod
    def over_rounds(cls, rounds: list[Excursions]) -> "Pooled":
        if not any(each.hits for each in rounds):
            return cls(np.zeros(len(rounds)))
        steps, hits, noise, blocks, gap, lag = np.array([(r.steps, r.hits, *r[4:]) for r in rounds]).T
        # A variance falls with the length. Much shorter rounds count less than that, since they lag more.
        chains, longest = np.array([len(each.totals) for each in rounds]), steps[hits > 0].max()
        shares = chains * steps * np.minimum(2 * steps / longest, 1) * hits / (hits + _HALF_HITS)
        shares /= shares.sum()
        noisy = shares**2 * noise / chains

        # Chains that differ by more than their noise are in different modes, whose probabilities add.
        weights, totals = (shares / chains).repeat(chains), np.concatenate([each.totals for each in rounds])
        mean, count = weights @ totals, 1 / (weights @ weights)
        by_chance = shares @ noise * (1 + _CHANCE * math.sqrt(2 / (count - 1)))
        excess = max(weights @ (totals - mean) ** 2 * count / (count - 1) - by_chance, 0)
        offsets = (totals - mean) * np.sqrt(excess / (excess + noise + _LEAST_NOISE) * (hits > 0)).repeat(chains)
        offsets -= weights @ offsets
        log_modes = log_sum(offsets[weights > 0] + np.log(weights[weights > 0]))
        by_modes = weights**2 @ np.expm1(offsets - log_modes) ** 2 * count / (count - 1)

        # The excess gets two more degrees of freedom than its chains give, since `unseen` allows for its skew.
        doubt = (2 * noisy**2 / blocks / (chains - 1)).sum() + by_modes**2 / (count + 1)
        unseen = min(log_modes, 1) * (_UNSEEN_MODES + _UNSEEN_BY_FEW / math.sqrt(count))
        variance = noisy.sum() + by_modes
        return cls(shares, mean + log_modes, int(hits.sum()), variance, doubt, shares @ gap, shares @ lag, unseen)

    @classmethod
    def over_teams(cls, teams: "list[Pooled]") -> "Pooled":
        values, hits, variance, doubt, *biases = np.array([each[1:] for each in teams]).T
        shares = np.exp(values - log_sum(values))
        variance, doubt = shares**2 @ variance, shares**4 @ doubt
        return cls(shares, log_sum(values), int(hits.sum()), variance, doubt, *(biases @ shares))

    def interval(self, confidence: float) -> tuple[float, float, float]:
        """The estimate, and how far its interval reaches below and above."""
        reach = student_two_sided(self.variance**2 / self.doubt, confidence) * math.sqrt(self.variance)
        usual = _USUAL_LAG * self.lag
        return float(self.value + usual), float(reach + usual), float(reach + self.lag - usual + self.unseen)
