"""Whether each element is hit, as 1 or 0.

A perturbation that is linear in such a draw has a gradient in it, which is the effect of a hit. So the searches that
tilt a law by its mean gradient make each element likelier to be hit in proportion to its average effect.
"""

import math

import numpy as np
from scipy.special import expit, logit
from torch import Tensor

from nnrare.laws.base import Tiltable, TiltedDraws, by_inversion, number_text
from nnrare.stats.normal import normal_height
from nnrare.support.arrays import Array
from nnrare.support.stream import Stream

# A tilt leaves an element at least these odds of staying as it is, so that failures without it are drawn too.
_LOG_LEAST_ODDS = -3.0


class Bernoulli(Tiltable):
    discrete = True

    def __init__(self, chance: float) -> None:
        self.chance, self._log_odds = chance, float(logit(chance))

    @property
    def spec(self) -> str:
        return f"bernoulli:{number_text(self.chance)}"

    def from_normal(self, z: Tensor) -> Tensor:
        hits = (z > normal_height(math.log(self.chance))).to(z.dtype)
        return hits + 0 * z if z.requires_grad else hits

    def support(self) -> tuple[Array | float, Array | float]:
        return 0.0, 1.0

    @property
    def spread(self) -> float:
        return 1.0

    def allowed(self, tilts: Array) -> Array:
        return np.clip(tilts, 2 * _LOG_LEAST_ODDS, max(-_LOG_LEAST_ODDS - self._log_odds, 0))

    def log_mgf(self, tilts: Array) -> Array:
        return np.logaddexp(math.log1p(-self.chance), math.log(self.chance) + tilts)

    def tilted_moments(self, tilts: Array) -> tuple[Array, Array]:
        chances = expit(self._log_odds + tilts)
        return chances, chances * (1 - chances)

    def tilted(self, tilts: Array, stream: Stream) -> TiltedDraws:
        return by_inversion(stream, lambda u, chances: u < chances, self.tilted_moments(tilts)[0])
