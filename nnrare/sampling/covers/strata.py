"""The three kinds of cover. Each stratum has a height function, and at every failure some height is at least 1.

A stratum's mass is the mean of its height under the law, or a bound on that. Its draws come from the law weighted by
its height, as nearly as the bound allows.
"""

import math
from typing import Protocol

import numpy as np
import torch
from scipy.special import log_ndtr, ndtri_exp
from torch import Tensor

from nnrare.laws import Gaussian
from nnrare.laws.base import Tiltable
from nnrare.networks.dense import DenseNetwork
from nnrare.proof.chernoff import Exponentials
from nnrare.proof.envelope import Envelope
from nnrare.proof.relaxation import HalfSpaces
from nnrare.support.arrays import Array, Indices, to_array, to_indices, to_tensor
from nnrare.support.stream import Stream

# A failure whose log height is above this has no weight to speak of, and float32 holds the sum of many such heights.
_HIGHEST = 50.0
# Draws that each have a tilt of their own are made in blocks of this many elements, which stay in the cache.
_BLOCK = 2**15


class Strata(Protocol):
    log_masses: Array

    def draw(self, which: Indices) -> tuple[Tensor, Array | float]:
        """A draw from each of these strata, which are in rising order, and its log discount, which is 0 or less.

        The law's density over the draw's is the stratum's mass times the discount, over its height.
        """

    def heights(self, x: Tensor) -> Tensor:
        """Map x [n, dim] to [n, strata]."""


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

    def heights(self, x: Tensor) -> Tensor:
        return (x @ self._normals.T).ge_(self._distances)


class Tilts:
    """Half-spaces under any other law. A height is the exponential of Chernoff's bound."""

    def __init__(self, functions: Exponentials, law: Tiltable, stream: Stream) -> None:
        self._functions, self._law, self._stream, self.log_masses = functions, law, stream, functions.log_masses
        self._tilts, self._levels = (to_tensor(part, stream.device) for part in (functions.tilts, functions.levels))

    def draw(self, which: Indices) -> tuple[Tensor, float]:
        used, places = np.unique(which, return_inverse=True)
        draw = self._law.tilted(self._functions.tilts[used], self._stream)
        blocks = to_indices(places, self._stream.device).split(math.ceil(4 * _BLOCK / self._tilts.shape[1]))
        return torch.cat(list(map(draw, blocks))), 0.0

    def heights(self, x: Tensor) -> Tensor:
        return torch.addmm(-self._levels, x.float(), self._tilts.T).clamp_(max=_HIGHEST).exp_()


class Envelopes:
    """One `Envelope` for each branch. A height is the envelope with hyperbolic cosines in place of its parabolas."""

    def __init__(self, envelopes: list[Envelope], network: DenseNetwork, law: Tiltable, stream: Stream) -> None:
        self._envelopes, self._network, self._law, self._stream = envelopes, network, law, stream
        self.log_masses = np.array([envelope.log_mass for envelope in envelopes])
        self._weight, self._bias = (to_tensor(part[0], stream.device) for part in (network.weights, network.biases))
        self._cosines = [_Cosines(envelope, stream.device) for envelope in envelopes]

    def draw(self, which: Indices) -> tuple[Tensor, Array]:
        parts = [self._draw(*each) for each in zip(*np.unique(which, return_counts=True), strict=True)]
        return torch.cat([x for x, _ in parts]), np.concatenate([discounts for _, discounts in parts])

    def heights(self, x: Tensor) -> Tensor:
        z = torch.addmm(self._bias, x.float(), self._weight.T)
        return torch.stack([cosines.log_heights(z) for cosines in self._cosines], 1).clamp_(max=_HIGHEST).exp_()

    def _draw(self, stratum: int, count: int) -> tuple[Tensor, Array]:
        """Draw the neurons as if the noise were Gaussian, a side of each cosine given those, and x under their tilt."""
        envelope, stream, law = self._envelopes[stratum], self._stream, self._law
        slopes, log_discounts = self._cosines[stratum].draw(count, stream)
        all_tilts, discounts = slopes @ self._weight, to_array(log_discounts)
        if isinstance(law, Gaussian):
            return law.from_normal(stream.normal(*all_tilts.shape) + law.from_normal(all_tilts)), discounts
        blocks = all_tilts.split(math.ceil(_BLOCK / all_tilts.shape[1]))
        draws, log_mgfs = zip(*(law.draw_tilted(to_array(tilts), stream) for tilts in blocks), strict=True)
        neurons, exact = envelope.neurons, to_array(slopes)
        bounds = np.vecdot(exact, neurons.means - self._network.biases[0] + exact @ neurons.covariance / 2)
        return torch.cat(draws), discounts + np.concatenate(log_mgfs) - neurons.constant - bounds


class _Cosines:
    """An envelope's factors for its curved neurons, on the device."""

    def __init__(self, envelope: Envelope, device: torch.device) -> None:
        self._envelope, self._device = envelope, device
        touching = envelope.swings * envelope.touches
        # Each cosine meets its parabola's exponential at ±t. Here and below, 2 cosh stands for cosh.
        self._log_scale = float(
            (envelope.curvatures * envelope.touches**2 / 2 - np.logaddexp(touching, -touching)).sum()
        )
        self._curved = to_indices(envelope.curved, device)
        self._slopes, self._swings = to_tensor(envelope.slopes, device), to_tensor(envelope.swings, device)
        self._sampler: list[Tensor] = []

    def log_heights(self, z: Tensor) -> Tensor:
        log_cosines = _log_cosines(z.index_select(1, self._curved).mul_(self._swings))
        return log_cosines.addmv_(z, self._slopes).add_(self._envelope.constant + self._log_scale)

    def draw(self, count: int, stream: Stream) -> tuple[Tensor, Tensor]:
        """Slopes [count, neurons] with one side of each cosine, and the log of the cosines over the parabolas'."""
        if not self._sampler:
            envelope, curved, swings = self._envelope, self._envelope.curved, self._envelope.swings
            values, vectors = np.linalg.eigh(swings[:, None] * envelope.covariance[np.ix_(curved, curved)] * swings)
            factor = (vectors * np.sqrt(np.maximum(values, 0))).T
            parts = swings * envelope.means[curved], factor, envelope.curvatures / swings**2 / 2
            self._sampler = [to_tensor(part, self._device) for part in parts]
        means, root, halves = self._sampler
        swung = torch.addmm(means, stream.normal(count, len(means)), root)
        sides = (swung.tanh().add_(1).div_(2) - stream.coarse_uniform(*swung.shape)).sign_()
        slopes = self._slopes.repeat(count, 1).index_add_(1, self._curved, sides.mul_(self._swings))
        return slopes, _log_cosines(swung).addmv_(swung.square(), halves, alpha=-1).add_(self._log_scale)


def _log_cosines(x: Tensor) -> Tensor:
    """The sum of log(2 cosh x) over each row."""
    sizes = x.abs()
    return sizes.clamp(max=10).mul_(-2).exp_().add_(1).log_().add_(sizes).sum(1)
