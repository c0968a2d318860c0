"""A normal less an exponential: the lopsided step of Glasserman and Wang's two-sided sum.

Its distribution function has a closed form and its quantiles have none, so the map from a normal is a table.
"""

import math
from functools import cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import log_ndtr, ndtri_exp
from torch import Tensor

from nnrare.laws.base import Tiltable, TiltedDraws, by_inversion, number_text, positive
from nnrare.laws.exponential import STEEPEST_TILT
from nnrare.support.arrays import Array, DeviceArray, to_indices
from nnrare.support.errors import InputError
from nnrare.support.stream import Stream

# The table spans normals within this height, and goes on in a straight line beyond.
_HIGHEST_NORMAL = 16
# With this many entries to a unit, linear interpolation errs by about float32's rounding.
_ENTRIES_PER_UNIT = 512


class NormalMinusExponential(Tiltable):
    """N(mean, sigma²) less an independent exponential of this rate, on each element."""

    def __init__(self, mean: float = 1.5, sigma: float = 1.0, rate: float = 1.0) -> None:
        if not (isinstance(mean, int | float) and math.isfinite(mean)):
            raise InputError(f"mean must be a finite number, not {mean!r}")
        self.mean, self.sigma, self.rate_parameter = float(mean), positive("sigma", sigma), positive("rate", rate)

    @property
    def spec(self) -> str:
        return "normal-minus-exponential:" + ",".join(map(number_text, (self.mean, self.sigma, self.rate_parameter)))

    def from_normal(self, z: Tensor) -> Tensor:
        starts, slopes = self._table.like(z)
        entry = ((z.detach() + _HIGHEST_NORMAL) * _ENTRIES_PER_UNIT).floor().nan_to_num().clamp(0, len(starts) - 1)
        beyond = z - (entry / _ENTRIES_PER_UNIT - _HIGHEST_NORMAL)
        return starts[entry.long()] + slopes[entry.long()] * beyond

    def draw(self, stream: Stream, count: int, dim: int) -> Tensor:
        return self.tilted(np.zeros((1, dim)), stream)(to_indices(np.zeros(count), stream.device))

    @property
    def spread(self) -> float:
        return math.hypot(self.sigma, 1 / self.rate_parameter)

    def log_density(self, x: Array) -> Array:
        height, gap = (x - self.mean) / self.sigma, self.rate_parameter * self.sigma
        return math.log(self.rate_parameter) + gap * height + gap**2 / 2 + log_ndtr(-height - gap)

    def log_tail(self, x: Array) -> Array:
        """log P(X > x)."""
        normal = log_ndtr((self.mean - x) / self.sigma)
        return normal + np.log(-np.expm1(self._log_pulled_under(x) - normal))

    def log_mgf(self, tilts: Array) -> Array:
        with np.errstate(divide="ignore"):
            exponential = np.log1p(np.maximum(tilts / self.rate_parameter, -1))
        return tilts * self.mean + (tilts * self.sigma) ** 2 / 2 - exponential

    def allowed(self, tilts: Array) -> Array:
        return np.maximum(tilts, -STEEPEST_TILT * self.rate_parameter)

    def tilted_moments(self, tilts: Array) -> tuple[Array, Array]:
        scale = 1 / (self.rate_parameter + tilts)
        return self.mean + tilts * self.sigma**2 - scale, self.sigma**2 + scale**2

    def tilted(self, tilts: Array, stream: Stream) -> TiltedDraws:
        tables = self.mean + tilts * self.sigma**2, self.rate_parameter + tilts
        centres = by_inversion(stream, lambda u, means, rates: means + (-u).log1p_() / rates, *tables)
        return lambda which: stream.normal(len(which), tilts.shape[1]) * self.sigma + centres(which)

    def _log_pulled_under(self, x: Array) -> Array:
        """The log chance that the normal lies above x and the difference does not."""
        return self.log_density(x) - math.log(self.rate_parameter)

    @cached_property
    def _table(self) -> DeviceArray:
        """The quantiles at evenly spaced normals, and the slopes that follow them."""
        reach, count = _HIGHEST_NORMAL + 1, 2 * _HIGHEST_NORMAL * _ENTRIES_PER_UNIT + 1
        normals = np.linspace(-reach, reach, count)
        # Both parts at the same rank: values that span the table and are dense wherever the law is.
        x = self.mean + self.sigma * normals + log_ndtr(normals) / self.rate_parameter
        log_below = np.logaddexp(log_ndtr((x - self.mean) / self.sigma), self._log_pulled_under(x))
        upper = log_below > math.log(0.5)
        heights = np.concatenate([ndtri_exp(log_below[~upper]), -ndtri_exp(self.log_tail(x[upper]))])
        quantiles = PchipInterpolator(heights, x)(np.linspace(-_HIGHEST_NORMAL, _HIGHEST_NORMAL, count))
        return DeviceArray([quantiles[:-1], np.diff(quantiles) * _ENTRIES_PER_UNIT])
