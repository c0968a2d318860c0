"""The normal scores of importance values, so that a margin of any shape reads as a distance in sigmas."""

import numpy as np
import torch
from scipy.special import ndtri, ndtri_exp
from torch import Tensor

from nnrare.core import HUGE
from nnrare.support.arrays import Array, to_array, to_tensor

_PLAIN_SHARES = np.array([0.02, 0.2, 0.5])
# Knots are this many sigmas apart at least. Closer ones give noisy slopes, which stall Hamiltonian moves.
_CLOSEST = 0.9


class NormalScores:
    """A rising, piecewise-linear map through the quantiles of plain values and levels of known probability."""

    def __init__(self, plain: Tensor, thresholds: Array, log_probabilities: Array) -> None:
        values = np.concatenate([np.quantile(to_array(plain), _PLAIN_SHARES), thresholds])
        scores = np.concatenate([ndtri(_PLAIN_SHARES), -ndtri_exp(np.minimum(log_probabilities, -1e-3))])
        kept = [len(values) - 1]
        for knot in reversed(range(len(values) - 1)):
            if values[knot] < values[kept[0]] and scores[knot] < scores[kept[0]] - _CLOSEST:
                kept.insert(0, knot)
        slopes = np.diff(scores[kept]) / np.diff(values[kept]) if len(kept) > 1 else np.zeros(1)
        # Each piece is measured from its upper end, so that values near the last level keep their digits.
        ends = kept[-len(slopes) :]
        self._pieces = to_tensor([values[ends], scores[ends] - scores[-1], np.minimum(slopes, HUGE)], plain.device)

    def __call__(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The scores less that of the last level, and their derivatives."""
        ends, scores, slopes = self._pieces[:, torch.searchsorted(self._pieces[0, :-1], values.contiguous())]
        return scores.addcmul(slopes, values - ends).clamp_(-HUGE, HUGE), slopes
