"""Draws from envelopes, as strata. A height is the envelope with hyperbolic cosines in place of its parabolas.

A trial draws the neurons as if the noise were Gaussian, and from those one side of each cosine. That gives a tilt,
under which it draws the noise twice. Most draws land far from the boundary, where they weigh little. So the two are
spliced in every way, block by block, which is cheap beyond the first layer. One splice near the boundary is scored, and
stands for them all.
"""

import itertools
import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nnrare.laws.base import Tiltable
from nnrare.proof.envelope import Envelope
from nnrare.sampling.covers.strata import HIGHEST
from nnrare.sampling.intervals.counting import Hits
from nnrare.support.arrays import Array, Indices, to_array, to_indices, to_tensor
from nnrare.support.stream import Stream

# The elements are split into this many blocks. With 16 splices, nearly every trial has one near the boundary.
_BLOCKS = 4
_SPLICES = list(itertools.product((0, 1), repeat=_BLOCKS))
# Tilted draws are made this many elements at a time, which stay in the cache.
_CHUNK = 2**15


class Envelopes:
    """One stratum for each branch."""

    def __init__(self, envelopes: list[Envelope], law: Tiltable, stream: Stream) -> None:
        self.log_masses = np.array([envelope.log_mass for envelope in envelopes])
        self._network = network = envelopes[0].conditions
        weight, bias = (to_tensor(part[0], stream.device) for part in (network.weights, network.biases))
        self._branches = [_Branch(envelope, weight, bias, law, stream) for envelope in envelopes]

    def draw(self, which: Indices) -> tuple[Tensor, Array]:
        used, counts = np.unique(which, return_counts=True)
        x, log_factors = zip(*(self._branches[k].draw(int(n)) for k, n in zip(used, counts, strict=True)), strict=True)
        return torch.cat(x), np.concatenate(log_factors)

    def heights(self, failures: Hits) -> Tensor:
        """A trial seeks only its own branch's failures, so a height is 0 where that branch does not fail."""
        z = to_array(failures.x) @ self._network.weights[0].T + self._network.biases[0]
        outputs, heights = np.maximum(z, 0), np.zeros((len(z), len(self._branches)))
        for column, branch in zip(heights.T, self._branches, strict=True):
            network = branch.envelope.conditions
            if (fails := (outputs @ network.weights[1].T >= -network.biases[1]).all(1)).any():
                column[fails] = np.exp(np.minimum(branch.envelope.log_heights(z[fails]), HIGHEST))
        return to_tensor(heights, failures.x.device)


class _Branch:
    """The trials of one envelope, whose constants are placed on the device when they are first needed."""

    def __init__(self, envelope: Envelope, weight: Tensor, bias: Tensor, law: Tiltable, stream: Stream) -> None:
        self.envelope, self._weight, self._bias, self._law, self._stream = envelope, weight, bias, law, stream

    def draw(self, count: int) -> tuple[Tensor, Array]:
        slopes, neurons = self._sides(count), self.envelope.neurons
        if not len(slopes):
            return self._weight[:0], np.empty(0)
        chunks = (slopes @ self._weight).split(math.ceil(_CHUNK / self._weight.shape[1]))
        pairs, log_mgfs = zip(*(self._law.tilted_pairs(tilts, self._stream) for tilts in chunks), strict=True)
        exact, clean = to_array(slopes), self.envelope.conditions.biases[0]
        majorants = neurons.constant + np.vecdot(exact, neurons.means - clean + exact @ neurons.covariance / 2)
        rows, x, log_factors = self._spliced(*torch.cat(pairs, 1))
        return x, to_array(log_factors) + (np.concatenate(log_mgfs) - majorants)[rows.cpu().numpy()]

    def _sides(self, count: int) -> Tensor:
        """The neurons' slopes with one side of each cosine, for the trials that go on.

        A trial goes on with the chance that the cosines have of the parabolas' exponential, which makes the sides' law
        what the cosines alone would give.
        """
        (curved, slopes, swings, means, root, halves), stream = self._cosines, self._stream
        swung = torch.addmm(means, stream.normal(count, len(means)), root)
        log_chances = _log_cosines(swung).addmv_(swung.square(), halves, alpha=-1).add_(self.envelope.log_scale)
        swung = swung[stream.coarse_uniform(count) < log_chances.exp_()]
        sides = swung.mul_(2).sigmoid_().gt_(stream.coarse_uniform(*swung.shape)).sub_(0.5).mul_(2 * swings)
        return slopes.repeat(len(sides), 1).index_add_(1, curved, sides)

    def _spliced(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The trials in which some splice fails, one such splice of each, and the log of what it stands for."""
        splices, taken, ends, last, offsets, multipliers = self._splicing
        changes = [
            part @ rows for part, rows in zip((second - first).split(ends, 1), self._weight.T.split(ends), strict=True)
        ]
        z = splices @ torch.stack([torch.addmm(self._bias, first.float(), self._weight.T), *changes]).flatten(1)
        values = (z.relu_().view(-1, len(self._bias)) @ last).add_(offsets).unflatten(0, (len(splices), len(first)))
        # This is at least one over the height, so the factor cannot lift a weight over its bound.
        nearness = (values @ multipliers).clamp_(0, HIGHEST).neg_().exp_().mul_(values.amin(2) >= 0)
        sums = nearness.cumsum(0)
        rows = sums[-1].nonzero()[:, 0]
        chosen = (sums < sums[-1] * (1 - self._stream.coarse_uniform(len(first)))).sum(0)[rows]
        x = torch.where(taken[chosen], second[rows], first[rows])
        return rows, x, (sums[-1, rows] / nearness[chosen, rows] / len(splices)).log_()

    @cached_property
    def _cosines(self) -> list[Tensor]:
        """The curved neurons, all slopes and the swings.

        Then, for each swing times its neuron: the means, a root of the covariance, and half the parabola's curvature.
        """
        envelope, device = self.envelope, self._stream.device
        curved, swings = envelope.curved, envelope.swings
        values, vectors = np.linalg.eigh(swings[:, None] * envelope.covariance[np.ix_(curved, curved)] * swings)
        root, halves = (vectors * np.sqrt(np.maximum(values, 0))).T, envelope.curvatures / swings**2 / 2
        parts = envelope.slopes, swings, swings * envelope.means[curved], root, halves
        return [to_indices(curved, device), *(to_tensor(part, device) for part in parts)]

    @cached_property
    def _splicing(self) -> tuple[Tensor, Tensor, list[int], Tensor, Tensor, Tensor]:
        """The splices by block and by element, blocks that each move the margin alike, and the last layer."""
        envelope, network, device = self.envelope, self.envelope.conditions, self._stream.device
        effects = np.square(envelope.slopes @ network.weights[0] * self._law.spread) + 1e-300
        blocks = np.minimum((effects.cumsum() - effects / 2) / effects.sum() * _BLOCKS, _BLOCKS - 1).astype(int)
        splices, taken = np.insert(_SPLICES, 0, 1, 1), np.array(_SPLICES, bool)[:, blocks]
        last, offsets, multipliers = (
            to_tensor(part, device)
            for part in (network.weights[1].T, network.biases[1], envelope.coefficients.multipliers)
        )
        sizes = np.bincount(blocks, minlength=_BLOCKS).tolist()
        return to_tensor(splices, device), torch.from_numpy(taken).to(device), sizes, last, offsets, multipliers


def _log_cosines(x: Tensor) -> Tensor:
    """The sum of log(2 cosh x) over each row. The clamp changes nothing in float32, and avoids a slow underflow."""
    sizes = x.abs()
    return sizes.clamp(max=10).mul_(-2).exp_().add_(1).log_().add_(sizes).sum(1)
