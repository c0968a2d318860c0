"""Poisson counts from standard normals, each with its own rate: the count whose rank is the normal's.

A Cornish-Fisher expansion gives a real number whose whole part is the count. Where its error could change that, the
distribution function itself decides. The idea is from Giles, "Algorithm 955: approximation of the inverse Poisson
cumulative distribution function".
"""

import torch
from torch import Tensor
from torch.special import gammainc, gammaincc

from nnrare.support.arrays import exact_device

# Beyond this height a normal's tail underflows float64.
_HIGHEST = 37.0
# The expansion's error is under (1 + z²)² times this, over the rate. A test checks it.
_ERROR = 0.035


def poisson_counts(rates: Tensor, z: Tensor) -> Tensor:
    """For rates of 0 or more and normals of one shape, without gradients."""
    rates, z = rates.detach(), z.detach().clamp(-_HIGHEST, _HIGHEST)
    root, square = rates.sqrt(), z.square()
    guess = (square / 6).add_(1 / 3).add_(rates).addcmul_(root, z).addcdiv_((square + 2).mul_(z), root, value=-1 / 72)
    error = square.add_(1).square_().div_(rates).mul_(_ERROR).add_(guess.abs(), alpha=4 * torch.finfo(z.dtype).eps)
    # P(count > 0) is under the rate, and the normal's tail is over exp(-z² / 2) / (2.6 (z + 1)).
    height = z.clamp(min=0)
    is_zero = rates * (height + 1) * 2.6 < height.square_().mul_(-0.5).clamp_(min=-80).exp_()
    counts = guess.floor().masked_fill_(is_zero, 0).flatten()
    is_near_whole = guess.sub_(guess.round()).abs_() <= error
    doubtful = (is_near_whole | (error > 0.5)).logical_and_(~is_zero).flatten().nonzero()[:, 0]
    place = exact_device(z.device)
    exact = _by_bisection(*(each.flatten()[doubtful].to(place).double() for each in (rates, z)))
    counts[doubtful] = exact.to(z.dtype).to(z.device)
    return counts.view(z.shape)


def _by_bisection(rates: Tensor, z: Tensor) -> Tensor:
    """The least count whose distribution function reaches the normal's. Each tail is compared in its own digits."""
    middle, tails = rates + rates.sqrt() * z, torch.erfc(z.abs() * 0.5**0.5) / 2
    low, high = (middle - 1).ceil().clamp(min=0), (middle + z.square() / 3 + 1).floor().clamp(min=0)
    high = high.where(rates > 0, 0)
    while len(rows := (low < high).nonzero()[:, 0]):
        count, is_enough = ((low[rows] + high[rows]) / 2).floor(), torch.zeros_like(rows, dtype=torch.bool)
        upper = z[rows] > 0
        is_enough[upper] = gammainc(count[upper] + 1, rates[rows[upper]]) <= tails[rows[upper]]
        is_enough[~upper] = gammaincc(count[~upper] + 1, rates[rows[~upper]]) >= tails[rows[~upper]]
        # Counts too large for float64 to tell apart end the search too.
        next_up = (count + 1).maximum(count.nextafter(high[rows]))
        low[rows], high[rows] = low[rows].where(is_enough, next_up), count.where(is_enough, high[rows])
    return high
