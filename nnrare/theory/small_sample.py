"""What importance sampling gives when the sample is too small: Glynn and Choi, "Small-sample behavior for importance
sampling rare-event estimators".

The event is that the mean of n independent steps is at least `above` or at most `below`, and a run has exp(r * n)
samples, where r is called the exponent here. A path whose steps look like draws from some other law has two costs a
step: that law's divergence from the true one, and from the proposal. The run sees only paths whose second cost is
under r, so it converges to the probability of just those. Every result is a rate: a logarithm over n, as n grows.

Each theorem is a trade-off between the two costs. By duality all follow from one function, the least value over a
side of the event of `share * true cost + (1 - share) * proposal cost`, which has a closed form for an exponential tilt.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from nnrare.laws import Tiltable
from nnrare.support.arrays import Array
from nnrare.support.errors import InputError
from nnrare.theory.exact import gauss_panels

_GOLDEN = (math.sqrt(5) - 1) / 2
# Enough to place the best share within 1e-8.
_GOLDEN_STEPS = 40
# Densities are integrated out to this many interquartile ranges. It is far because a proposal with thinner tails than
# the law fails through a few huge steps.
_REACH = 1e6
_PANELS = 400
# A tilt is sought up to 2 to this power, in units of one over the step's spread.
_DOUBLINGS = 50
# Sides whose rates are this close are equally likely.
_TIE = 1e-9


@dataclass(frozen=True)
class _Side:
    sign: int
    level: float


class SmallSample(ABC):
    """The limits of one proposal on one event."""

    def __init__(self, above: float | None, below: float | None) -> None:
        self._sides = [_Side(sign, level) for sign, level in ((1, above), (-1, below)) if level is not None]
        if not self._sides:
            raise InputError("the event is empty; give above, below or both")

    @abstractmethod
    def _least(self, side: _Side, share: float) -> float:
        """The least of share * true cost + (1 - share) * proposal cost; minus infinity if it is unbounded."""

    @abstractmethod
    def _cost_of_likeliest(self, side: _Side) -> float:
        """The proposal cost of the side's likeliest paths."""

    @property
    def rate(self) -> float:
        """The true probability is about exp(-n * rate)."""
        return min(self._least(side, 1) for side in self._sides)

    @property
    def first_hit_exponent(self) -> float:
        """Under this exponent a run has no hit, and its estimate is 0."""
        return max(min(self._least(side, 0) for side in self._sides), 0.0)

    @property
    def critical_exponent(self) -> float:
        """From this exponent on, a run reaches the event's likeliest paths and its estimate has the true rate."""
        likeliest = [side for side in self._sides if self._least(side, 1) <= self.rate + _TIE]
        return max(min(map(self._cost_of_likeliest, likeliest)), 0.0)

    def limit(self, exponent: float) -> float:
        """What log(estimate) / n converges to. It rises with the exponent, up to `-rate`."""
        return self.moment(exponent, 1)

    def moment(self, exponent: float, order: float) -> float:
        """What log(mean of weight^order) / n converges to; an order of 2 is what the sample variance sees.

        The slides print this theorem with the wrong sign on the weight's exponent.
        """
        if not order > 0:
            raise InputError(f"order must be above 0, not {order!r}")
        reached = [side for side in self._sides if self._least(side, 0) <= _checked(exponent) + _TIE]
        least = min((self._dual_rate(side, exponent, 0, order) for side in reached), default=math.inf)
        return (order - 1) * exponent - order * least

    def accuracy(self, exponent: float) -> float:
        """The logarithmic relative accuracy: the relative error is about exp(-n * accuracy).

        It is exponent / 2 throughout exactly when the proposal is asymptotically efficient.
        """
        return max(min(self._dual_rate(side, _checked(exponent), 1, 2) for side in self._sides) - self.rate, 0.0)

    def _dual_rate(self, side: _Side, exponent: float, low: float, high: float) -> float:
        return _maximum(lambda share: exponent + (self._least(side, share) - exponent) / share, low, high)


class ExponentialProposal(SmallSample):
    """Each step is drawn from `law` tilted by `tilt`. A path's costs then depend only on its mean."""

    def __init__(self, law: Tiltable, tilt: float, *, above: float | None = None, below: float | None = None) -> None:
        super().__init__(above, below)
        if (
            getattr(law, "tiltable", None) is None
            or np.ndim(law.spread)
            or not np.isfinite(law.log_mgf(np.array(tilt)))
        ):
            raise InputError(
                f"{law!r} cannot be tilted by {tilt}; give one light-tailed law and a tilt within its range"
            )
        self._law, self._tilt = law, tilt

        def mean(tilt: float) -> float:
            return float(law.tilted_moments(law.allowed(np.array(tilt)))[0])

        self._edges = {side: _tilt_to(mean, side.level, float(law.spread)) for side in self._sides}

    def _log_mgf(self, tilt: float) -> float:
        return float(self._law.log_mgf(np.array(tilt)))

    def _likeliest_tilt(self, side: _Side, share: float) -> float:
        return side.sign * max(side.sign * self._edges[side], side.sign * (1 - share) * self._tilt)

    def _least(self, side: _Side, share: float) -> float:
        own, tilt = (1 - share) * self._tilt, self._likeliest_tilt(side, share)
        return (tilt - own) * side.level - self._log_mgf(tilt) + (1 - share) * self._log_mgf(self._tilt)

    def _cost_of_likeliest(self, side: _Side) -> float:
        tilt = self._likeliest_tilt(side, 1)
        mean = float(self._law.tilted_moments(np.array(tilt))[0])
        return (tilt - self._tilt) * mean - self._log_mgf(tilt) + self._log_mgf(self._tilt)


class GeneralProposal(SmallSample):
    """Each step is drawn from any density, by Sanov's theorem.

    Args:
        law, proposal: frozen continuous scipy.stats laws. The proposal must cover the law's support.
    """

    def __init__(self, law: Any, proposal: Any, *, above: float | None = None, below: float | None = None) -> None:
        super().__init__(above, below)
        if not all(hasattr(each, name) for each in (law, proposal) for name in ("logpdf", "ppf", "support")):
            raise InputError("law and proposal must be frozen continuous scipy.stats laws, such as stats.expon()")
        (low, high), (least, most) = law.support(), proposal.support()
        if least > low or most < high:
            raise InputError("the proposal misses part of the law's support, so no sample size is enough; widen it")
        first, median, third = law.ppf([0.25, 0.5, 0.75])
        self._spread = float(third - first)
        ends = np.arcsinh(np.clip((np.array([low, high]) - median) / self._spread, -_REACH, _REACH))
        nodes, weights = gauss_panels(ends[0], ends[1], _PANELS)
        values, log_widths = median + self._spread * np.sinh(nodes), np.log(self._spread * np.cosh(nodes) * weights)
        with np.errstate(all="ignore"):
            true, proposed = law.logpdf(values) + log_widths, proposal.logpdf(values) + log_widths
        held = np.isfinite(true + proposed)
        self._values, self._log_true, self._log_proposed = values[held], true[held], proposed[held]

    def _likeliest(self, side: _Side, share: float) -> Array:
        """The best law's log masses, not normalised: a geometric mix of the two, tilted if need be to the level."""
        mixed, beyond = share * self._log_true + (1 - share) * self._log_proposed, self._values - side.level

        def excess(tilt: float) -> float:
            return float(softmax(mixed + tilt * beyond) @ beyond)

        return mixed if side.sign * excess(0) >= 0 else mixed + _tilt_to(excess, 0, self._spread) * beyond

    def _least(self, side: _Side, share: float) -> float:
        return -float(logsumexp(self._likeliest(side, share)))

    def _cost_of_likeliest(self, side: _Side) -> float:
        log_masses = self._likeliest(side, 1)
        return float(softmax(log_masses) @ (log_masses - logsumexp(log_masses) - self._log_proposed))


def _tilt_to(mean: Callable[[float], float], level: float, spread: float) -> float:
    """The tilt at which a rising mean equals the level."""
    sign = 1 if mean(0) < level else -1
    for doubling in range(_DOUBLINGS):
        far = sign * 2.0**doubling / spread
        if sign * (mean(far) - level) > 0:
            return float(brentq(lambda tilt: mean(tilt) - level, 0, far, xtol=1e-14 / spread, maxiter=300))
    raise InputError("no tilt moves the mean to the event's level; choose a level inside the law's support")


def _maximum(function: Callable[[float], float], low: float, high: float) -> float:
    """Golden-section search for the top of a function with one peak, which may be minus infinity on the right."""
    left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
    ends = [function(end) for end in (low, high) if end > 0]
    at_left, at_right = function(left), function(right)
    for _ in range(_GOLDEN_STEPS):
        if at_left >= at_right:
            high, right, at_right = right, left, at_left
            left = high - _GOLDEN * (high - low)
            at_left = function(left)
        else:
            low, left, at_left = left, right, at_right
            right = low + _GOLDEN * (high - low)
            at_right = function(right)
    return max(at_left, at_right, *ends)


def _checked(exponent: float) -> float:
    if not 0 <= exponent < math.inf:
        raise InputError(f"the sample size's exponent must be 0 or more, not {exponent!r}")
    return exponent
