"""Independent elements with a univariate scipy.stats law.

Many of scipy's quantile functions jump, stick or overflow past a tail of 1e-16. So each quantile is confirmed by the
law's own tail function, and found again by bisection if it is not.
"""

import hashlib
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from nnrare.laws.base import Law
from nnrare.stats.normal import normal_height
from nnrare.stats.quantiles import bisect
from nnrare.support.arrays import Array, to_array, to_tensor, widest
from nnrare.support.errors import InputError

# The normal tail underflows float64 beyond this height.
_HIGHEST_NORMAL = 37.0
# The step of the difference quotient that stands in for the quantile function's derivative.
_STEP = 1e-4
# A quantile stands if the tail beyond it is right to this share, or if it is within a few floats of one that is.
_TOLERANCE = 1e-4
_FLOATS = 4
_LATTICE_ROUNDING = 1e-12
# A bracket widens by this factor at a time. Some tail functions take time in proportion to their argument.
_WIDENING = 16.0
# The heights at which a law is tried to judge it, and to tell it from another of the same description.
_TRIED_HEIGHTS = 12
_NAMING_HEIGHTS = np.linspace(-4, 4, 17)


class Marginal(Law):
    """A frozen law of either of scipy's interfaces. Its parameters may be arrays, with a value for each element."""

    def __init__(self, law: Any) -> None:
        self._law = law
        for lower, upper, survival in (("ppf", "isf", "sf"), ("icdf", "iccdf", "ccdf")):
            if hasattr(law, lower) and hasattr(law, upper):
                self._names = lower, upper, survival
                break
        else:
            raise InputError(
                f"a {type(law).__name__} is not an input law; use nnrare.Gaussian, Laplace, Pareto or Uniform, "
                "univariate scipy.stats laws such as stats.expon(), or stats.multivariate_normal"
            )
        try:
            self._median = np.asarray(getattr(law, lower)(0.5), dtype=np.float64)
        except TypeError:
            self._median = np.array(np.nan)
        if not np.isfinite(self._median).all():
            raise InputError(f"{_describe(law)} has missing or invalid parameters; freeze it, as in stats.gamma(2)")

    @property
    def size(self) -> int:
        return self._median.size

    @cached_property
    def spec(self) -> str:
        if self.size == 1 and _is_fully_described(self._law):
            return _describe(self._law)
        quantiles = self._quantiles(np.repeat(_NAMING_HEIGHTS[:, None], self.size, 1))[0]
        # Without the last digits, which change from one release of scipy to the next.
        digest = hashlib.sha256(np.char.mod("%.11e", quantiles).tobytes()).hexdigest()[:8]
        return f"{_describe(self._law)}-{digest}"

    def check(self, dim: int) -> None:
        if self.size not in (1, dim):
            raise InputError(f"{self.size} laws were given for {dim} elements; give one law, or one for each element")

    def from_normal(self, z: Tensor) -> Tensor:
        normal, dtype = to_array(z), widest(z.device)
        values = to_tensor(self._quantiles(normal)[0], z.device, dtype)
        if not (z.requires_grad and torch.is_grad_enabled()):
            return values
        slope = (self._quantiles(normal + _STEP)[0] - self._quantiles(normal - _STEP)[0]) / (2 * _STEP)
        return values + (z - z.detach()) * to_tensor(slope, z.device, dtype)

    def tail_fault(self, log_tail: float) -> str | None:
        heights = np.linspace(0, min(normal_height(log_tail), _HIGHEST_NORMAL), _TRIED_HEIGHTS + 1)[1:]
        normal = np.repeat(np.stack([heights, -heights], 1).reshape(-1, 1), self.size, 1)
        wrong = ~self._quantiles(normal, math.exp(log_tail) / 2)[1].all(1)
        if not wrong.any():
            return None
        return (
            f"scipy's quantiles of {_describe(self._law)} do not match its own distribution function at a tail of "
            f"{ndtr(-abs(normal[wrong.argmax(), 0])):.0e}, which matters for so rare an event; write the variable as "
            "a function of others whose tails are exact, such as normals"
        )

    def _quantiles(self, normal: Array, negligible: float = 0.0) -> tuple[Array, np.ndarray]:
        """The values at the ranks of these normals [n, dim], and which of them are confirmed."""
        values, right = np.empty_like(normal), np.ones(normal.shape, bool)
        lower, upper, survival = self._names
        # Each tail goes through its own functions: 1 - ndtr(z) has no digits left beyond z = 8.
        tails = ndtr(-np.minimum(np.abs(normal), _HIGHEST_NORMAL))
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            for sign, quantile, tail, chosen in ((1, upper, survival, normal > 0), (-1, lower, "cdf", ~(normal > 0))):
                if chosen.any():
                    side = _HalfLaw(self._law, sign, quantile, tail, self._median.ravel(), chosen, negligible)
                    values[chosen], right[chosen] = side.quantiles(tails[chosen])
        return values, right


@dataclass(frozen=True)
class _HalfLaw:
    """The upper (sign 1) or lower (sign -1) tail of a law, at the `chosen` places of a batch [n, dim]."""

    law: Any
    sign: int
    quantile: str
    tail: str
    median: Array
    chosen: np.ndarray
    #: An error in a tail's probability that cannot matter.
    negligible: float

    def quantiles(self, tails: Array) -> tuple[Array, np.ndarray]:
        try:
            values = self._call(self.quantile, tails)
        except (ArithmeticError, RuntimeError, ValueError):  # a root finder that gave up
            values = np.full(len(tails), np.nan)
        if not hasattr(self.law, self.tail):  # the quantile function is all that defines it
            return values, np.isfinite(values)
        right = self._confirms(values, tails)
        if not right.all():
            places = self.chosen.copy()
            places[places] = ~right
            rest = replace(self, chosen=places)
            values[~right] = rest._bisected(tails[~right])
            right[~right] = rest._confirms(values[~right], tails[~right])
        return values, right

    def _call(self, name: str, x: Array) -> Array:
        function: Callable[[Array], Array] = getattr(self.law, name, np.zeros_like)
        if len(self.median) == 1:
            return np.array(function(x), dtype=np.float64).reshape(x.shape)
        # Each column has its own parameters, so the law must see whole rows.
        rows = self.chosen[self.chosen.any(1)]
        filled = np.full(rows.shape, 0.5)
        filled[rows] = x
        return np.array(function(filled), dtype=np.float64)[rows]

    def _confirms(self, values: Array, tails: Array) -> np.ndarray:
        found, allowed = self._call(self.tail, values), np.maximum(_TOLERANCE * tails, self.negligible)
        if (right := np.abs(found - tails) <= allowed).all():
            return right
        atoms, rounding = self._call("pmf", values), self._call("pdf", values) * _FLOATS * np.spacing(np.abs(values))
        # Where a few floats hold the whole of a continuous law, and not just the end of a spike, it is lost.
        allowed += np.where((atoms == 0) & ((rounding < 1) | np.isinf(rounding)), rounding, 0)
        # An atom takes every rank that its mass spans. The lower tail includes it, and the upper does not.
        least, most = (found, found + atoms) if self.sign > 0 else (found - atoms * (1 + _TOLERANCE), found)
        if not hasattr(self.law, "pdf"):
            # Shifting a lattice rounds its atoms off it, where they have no mass. Their two sides still show it.
            gap = self.sign * _LATTICE_ROUNDING * np.maximum(np.abs(values), 1)
            least, most = self._call(self.tail, values + gap), self._call(self.tail, values - gap)
        return right | ((least - allowed <= tails) & (tails <= most + allowed))

    def _bisected(self, tails: Array) -> Array:
        def is_short(x: Array) -> np.ndarray:
            return self._call(self.tail, x) > tails

        # From just across the median, which may be an atom and the answer.
        short = np.nextafter(np.broadcast_to(self.median, self.chosen.shape)[self.chosen], -self.sign * math.inf)
        reach = np.ones(len(tails))
        while (widen := is_short(short + self.sign * reach) & (reach < 1e300)).any():
            reach[widen] *= _WIDENING
        found = bisect(is_short, short, short + self.sign * reach)
        return found if self.sign > 0 else np.nextafter(found, math.inf)


def _is_fully_described(law: Any) -> bool:
    """Whether its name and parameters, as text, tell it from every other law. A histogram's do not."""
    from scipy import stats

    if not hasattr(law, "dist"):
        return hasattr(law, "icdf") or law is getattr(stats, _describe(law), None)
    return type(law.dist) is type(getattr(stats, law.dist.name, None))


def _describe(law: Any) -> str:
    if not hasattr(law, "dist"):
        return getattr(law, "name", None) or str(law)
    arguments = [*map(str, law.args), *(f"{name}={value}" for name, value in law.kwds.items())]
    return f"{law.dist.name}({', '.join(arguments)})"
