"""Accuracy without variance: Bai, Huang, Lam and Zhao, "Over-conservativeness of variance-based efficiency criteria
and probabilistic efficiency in rare-event simulation".

A sampler that leaves out a dominating point can have an enormous variance, all from draws that a run of moderate size
never makes. What matters then is the relative error that a run stays within with high probability. It is small when
the region left out is a small part of the event, and never less than that part's share.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nnrare.laws import Gaussian, Law, Tiltable
from nnrare.laws.base import positive
from nnrare.laws.exponential import Exponential
from nnrare.laws.normal_minus_exponential import NormalMinusExponential
from nnrare.support.errors import InputError, NotApplicable
from nnrare.theory.exact import log_sum_tail


def minimal_relative_discrepancy(estimates: ArrayLike, truth: float, risk: float = 0.05) -> float:
    """Definition 3, from replicates: the least relative error that at most a share `risk` of them exceed."""
    errors = np.sort(np.abs(np.ravel(np.asarray(estimates, dtype=np.float64)) / positive("truth", truth) - 1))
    if len(errors) * _checked(risk) < 1 or np.isnan(errors).any():
        raise InputError(f"a risk of {risk} needs at least {math.ceil(1 / risk)} estimates, none of them NaN")
    return float(errors[-1 - math.floor(len(errors) * risk + 1e-9)])


def chebyshev_discrepancy(relative_variance: float, samples: int, risk: float = 0.05) -> float:
    """Proposition 1: what the variance alone can promise of that discrepancy."""
    return math.sqrt(relative_variance / (_checked(risk) * samples))


@dataclass(frozen=True, kw_only=True)
class PartialSampler:
    """An importance sampler that aims at one part of an event and leaves out the rest.

    Attributes:
        missed_share: the rest's share of the probability.
        stray_chance: the chance that one draw lands in the rest.
        covered_variance: one draw's relative variance as an estimate of the part aimed at.
        relative_variance: the same for the whole event; infinite if it has none, or if it overflows.
    """

    missed_share: float
    stray_chance: float
    covered_variance: float
    relative_variance: float

    def discrepancy_bound(self, samples: int, risk: float = 0.05) -> float:
        """Theorems 1 and 2. Infinite once the run is so long that a stray draw is likelier than `risk`."""
        spare = _checked(risk) - samples * self.stray_chance
        if not spare > 0:
            return math.inf
        return self.missed_share + chebyshev_discrepancy(self.covered_variance, samples, spare)


def one_tilt_on_two_sides(law: Tiltable, steps: int, level: float, lower: float, tilt: float) -> PartialSampler:
    """Exact figures for one tilt, aimed at the upper side of the event `sum >= level or sum <= lower`.

    This is Glasserman and Wang's first estimator and, with one normal step, the paper's Examples 1 and 2.
    """
    tilt, ends = positive("tilt", tilt), ((level, 1), (lower, -1))
    log_mgf, log_mirrored = law.log_mgf(np.array([tilt, -tilt]))
    if not math.isfinite(log_mgf):
        raise InputError(f"{law.spec} has no moment generating function at {tilt}; use a smaller tilt")
    covered, missed = (_log_tilted_tail(law, 0, steps, *end) for end in ends)
    total = float(np.logaddexp(covered, missed))
    if not math.isfinite(log_mirrored):
        raise NotApplicable(f"the second moment's formula needs the law's mgf at {-tilt}; use a smaller tilt")
    # A weight's second moment is a constant times the event's probability under the opposite tilt.
    squares = [steps * (log_mgf + log_mirrored) + _log_tilted_tail(law, -tilt, steps, *end) for end in ends]
    with np.errstate(over="ignore"):
        return PartialSampler(
            missed_share=math.exp(missed - total),
            stray_chance=math.exp(_log_tilted_tail(law, tilt, steps, lower, -1)),
            covered_variance=float(np.expm1(squares[0] - 2 * covered)),
            relative_variance=float(np.expm1(np.logaddexp(*squares) - 2 * total)),
        )


def _log_tilted_tail(law: Law, tilt: float, steps: int, level: float, side: int) -> float:
    """The sum's log tail under a tilt. A tilted law of these families is in the same family, up to a shift."""
    tail = None
    if isinstance(law, Gaussian) and law.isotropic:
        tail = log_sum_tail(law, steps, level - steps * tilt * float(law.sigma) ** 2, side)
    elif isinstance(law, Exponential):
        tail = log_sum_tail(Exponential(law.rate_parameter - tilt), steps, level + steps * law.offset, side)
    elif isinstance(law, NormalMinusExponential):
        tilted = NormalMinusExponential(law.mean + tilt * law.sigma**2, law.sigma, law.rate_parameter + tilt)
        tail = log_sum_tail(tilted, steps, level, side)
    if tail is None:
        raise NotApplicable(
            f"{law.spec} has no exact tails; use Gaussian, exponential or normal-minus-exponential steps"
        )
    return tail


def _checked(risk: float) -> float:
    if not 0 < risk < 1:
        raise InputError(f"risk must be between 0 and 1, not {risk!r}")
    return risk
