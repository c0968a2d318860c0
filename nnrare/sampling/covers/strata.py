"""The strata of a cover. Each has a height function, and at every failure some height is at least 1.

A stratum's mass is the mean of its height under the law, or a bound on that. Its draws come from the law weighted by
its height, as nearly as the bound allows.
"""

import math
from typing import Protocol

import numpy as np
import torch
from scipy.special import log_ndtr, ndtri_exp
from torch import Tensor

from nnrare.laws.base import Tiltable
from nnrare.proof.chernoff import Exponentials
from nnrare.proof.relaxation import HalfSpaces
from nnrare.sampling.intervals.counting import Hits
from nnrare.support.arrays import Array, Indices, to_indices, to_tensor
from nnrare.support.stream import Stream

#: A failure whose log height is above this has no weight to speak of, and float32 holds the sum of many such heights.
HIGHEST = 50.0
# Tilted draws are made this many elements at a time, which stay in the cache.
_CHUNK = 2**16


class Strata(Protocol):
    log_masses: Array

    def draw(self, which: Indices) -> tuple[Tensor, Array | float]:
        """Make a trial in each of these strata. Give the draws of those that may fail, and each one's log factor.

        A failure's importance weight within its stratum is that factor times the stratum's mass, over its height. It is
        at most the mass.
        """

    def heights(self, failures: Hits) -> Tensor:
        """Each one's in each stratum, [n, strata]."""


class Conditionals:
    """Half-spaces in the standard normal space. A height is 1 inside and 0 outside."""

    def __init__(self, spaces: HalfSpaces, stream: Stream) -> None:
        distances, self._stream = np.minimum(spaces.distances, 1e15), stream
        self.log_masses = log_ndtr(-distances)
        self._normals, self._distances = to_tensor(spaces.normals, stream.device), to_tensor(distances, stream.device)

    def draw(self, which: Indices) -> tuple[Tensor, float]:
        stream = self._stream
        along = to_tensor(-ndtri_exp(self.log_masses[which] + stream.log_uniform(len(which))), stream.device)
        normals = self._normals.index_select(0, to_indices(which, stream.device))
        z = stream.normal(*normals.shape)
        return z.addcmul_(normals, (along - torch.linalg.vecdot(z, normals))[:, None]), 0.0

    def heights(self, failures: Hits) -> Tensor:
        return (failures.x @ self._normals.T).ge_(self._distances)


class Tilts:
    """Half-spaces under any other law. A height is the exponential of Chernoff's bound."""

    def __init__(self, functions: Exponentials, law: Tiltable, stream: Stream) -> None:
        self._functions, self._law, self._stream, self.log_masses = functions, law, stream, functions.log_masses
        self._tilts, self._levels = (to_tensor(part, stream.device) for part in (functions.tilts, functions.levels))

    def draw(self, which: Indices) -> tuple[Tensor, float]:
        used, places = np.unique(which, return_inverse=True)
        draw = self._law.tilted(self._functions.tilts[used], self._stream)
        blocks = to_indices(places, self._stream.device).split(math.ceil(_CHUNK / self._tilts.shape[1]))
        return torch.cat(list(map(draw, blocks))), 0.0

    def heights(self, failures: Hits) -> Tensor:
        return torch.addmm(-self._levels, failures.x.float(), self._tilts.T).clamp_(max=HIGHEST).exp_()
