"""A mixture of exponential tilts of the problem's law. For Gaussian noise, that is a mixture of shifted Gaussians."""

import numpy as np
from scipy.special import log_ndtr, softmax
from torch import Tensor

from nnrare.core.problem import Problem
from nnrare.search.averaged import tiltable_law
from nnrare.support.arrays import Array, to_array, to_tensor
from nnrare.support.stream import Stream


class TiltMixture:
    """Tilts [k, dim] of `problem.law`, chosen with probabilities `shares` [k]."""

    def __init__(self, problem: Problem, tilts: Array, shares: Array) -> None:
        self.problem, self._law = problem, tiltable_law(problem)
        self.tilts, self.shares = tilts[shares > 0], shares[shares > 0] / shares.sum()
        self._log_mgfs = self._law.log_mgf(self.tilts).sum(1)

    def draw(self, count: int, stream: Stream) -> Tensor:
        return self._law.draw_tilted(self.tilts, stream.numpy.choice(len(self.tilts), count, p=self.shares), stream)

    def log_ratios(self, x: Tensor) -> Tensor:
        """The log of each tilt's density over the law's, [n, k]."""
        return x @ to_tensor(self.tilts, x.device).T - to_tensor(self._log_mgfs, x.device)

    def log_weights(self, x: Tensor) -> Array:
        return -to_array((self.log_ratios(x) + to_tensor(np.log(self.shares), x.device)).logsumexp(1))


def by_mass(distances: Array, evenness: float = 0.0) -> Array:
    """Shares in proportion to the normal tail at each distance, with a part `evenness` spread equally."""
    return (1 - evenness) * softmax(log_ndtr(-distances)) + evenness / len(distances)
