"""Markov moves for heavy tails, where failure hangs on one element's jump, which small steps never move elsewhere.

Each leaves the standard normal unchanged, so a chain only has to check its level.
"""

import math

import numpy as np
import torch
from scipy.special import ndtri_exp, softmax
from torch import Tensor

from nnrare.stats.weights import log_sum
from nnrare.support.arrays import Array, places_above, to_indices, to_tensor
from nnrare.support.stream import Stream

# A swap moves mostly the largest jump, and sometimes one of the next few.
_SWAPPED_RANKS = (0, 0, 0, 0, 1, 1, 2, 3, 4, 5)
# Fresh jumps come from tails this much likelier, as a logarithm, than a level alone implies: the other elements help.
_LOG_SLACK = 0.3
# A jump is never commoner than this, or else few states would have just one.
_LOG_COMMONEST = math.log(0.5)


def swap(z: Tensor, stream: Stream) -> Tensor:
    """Exchange one of each row's largest elements with a random one. Ranks move with values, so it is symmetric."""
    count, dim = z.shape
    ranks = np.minimum(stream.numpy.choice(_SWAPPED_RANKS, (count, 1)), dim - 1)
    large = z.topk(min(max(_SWAPPED_RANKS) + 1, dim), 1).indices.gather(1, to_indices(ranks, z.device))
    other = to_indices(stream.numpy.integers(dim, size=(count, 1)), z.device)
    places = torch.cat([large, other], 1)
    return z.scatter(1, places, z.gather(1, places.flip(1)))


class FreshJump:
    """Take a state's one jump away, step the rest, and give it a new jump on any element.

    A jump is an element beyond its own floor. The floors are set so that all jumps do about the same harm, and are just
    enough for the level. States with no jump or several only take the step. None changes between the two kinds, so the
    move is reversible.
    """

    def __init__(self, log_chances: Array, log_probability: float, device: torch.device) -> None:
        """From each element's log chance [dim] of failing alone, and the level's own log probability."""
        self._shares = softmax(log_chances)
        self._log_tails = log_chances - log_sum(log_chances) + min(log_probability + _LOG_SLACK, _LOG_COMMONEST)
        self._floors = to_tensor(-ndtri_exp(self._log_tails), device)

    def __call__(self, z: Tensor, step: float, stream: Stream) -> Tensor:
        rows, columns = places_above(z, self._floors)
        single = np.bincount(rows, minlength=len(z)) == 1
        rows, columns = rows[single[rows]], columns[single[rows]]
        places = to_indices(rows, z.device), to_indices(columns, z.device)
        # A plain draw stands in for the jump, and a step from a plain draw is a plain draw.
        moved = stream.normal(*z.shape)
        plain = moved[places]
        if step < 1:
            moved.mul_(step).add_(z, alpha=math.sqrt(1 - step**2)).index_put_(places, plain)
        chosen = stream.numpy.choice(len(self._shares), len(rows), p=self._shares)
        jumps = to_tensor(-ndtri_exp(self._log_tails[chosen] + stream.log_uniform(len(rows))), z.device)
        moved.index_put_((places[0], to_indices(chosen, z.device)), jumps)
        stuck = np.flatnonzero(single != (np.bincount(places_above(moved, self._floors)[0], minlength=len(z)) == 1))
        stuck_rows = to_indices(stuck, z.device)
        return moved.index_copy_(0, stuck_rows, z.index_select(0, stuck_rows))
