"""Ways to make rare noise common. Each changes normal draws [n, dim] by amounts [n, 1], and not at all by 0."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nnrare.core import Problem
from nnrare.stats.normal import normal_height
from nnrare.support.arrays import Array, DeviceArray, to_array, to_tensor

# About this many elements of a draw lie in the tails that are stretched.
_TAIL_ELEMENTS = 4
# A shift goes this far, in units of the way to known failures, and stretches the tails by this for each such unit.
_PAST_THE_CENTRE, _STRETCH_ON_THE_WAY = 1.2, 1.5
# The median size of two halves' difference, in standard errors of their mean.
_QUARTILES = 1.349
# Under this root mean square, a sample has too few independent failures for its dimension: about four for each.
_LEAST_ROOT = 0.5


class Distortion(NamedTuple):
    """`greatest` is the most that is tried. A main one finds most kinds of region, and so gets more draws."""

    name: str
    apply: Callable[[Tensor, Tensor], Tensor]
    greatest: float
    is_main: bool = False


def _stretch_tails(u: Tensor, amounts: Tensor) -> Tensor:
    knee = normal_height(math.log(min(_TAIL_ELEMENTS / u.shape[1], 0.5) / 2))
    return u.addcmul(u - u.clamp(-knee, knee), amounts.expm1())


#: Eight times the noise brings a half-space at 1e-50 to a few draws in a hundred.
INFLATED = Distortion("inflated noise", lambda u, amounts: u * amounts.exp(), math.log(8), is_main=True)
#: In many dimensions, inflating makes a network fail by the noise's energy long before any one element is extreme.
STRETCHED = Distortion("stretched tails", _stretch_tails, math.log(20))
#: All elements move the way that their mean points. This finds conditions that many must meet at once.
OFFSET = Distortion("offset noise", lambda u, amounts: u + amounts * u.sum(1, keepdim=True).sign(), 2.0)
#: Too little energy can be a failure too.
DEFLATED = Distortion("deflated noise", lambda u, amounts: u * (-amounts).exp(), math.log(20))

DISTORTIONS = (INFLATED, STRETCHED, OFFSET, DEFLATED)


def sparing(used: Tensor) -> Distortion:
    """Inflates the elements that some known failures leave alone, and deflates those [dim] that they use."""
    signs = 1 - 2 * used.float()
    return Distortion("noise in unused elements", lambda u, by: u * (by * signs).exp(), INFLATED.greatest, is_main=True)


def _reversed_along(scaled: Tensor, u: Tensor, amounts: Tensor, units: Tensor, sign: int) -> Tensor:
    """Along these orthonormal directions [k, dim], turn u's scaling by exp(-sign * amounts) into its reverse."""
    return scaled.addmm_(u @ units.T * amounts.sinh(), units, alpha=2 * sign)


def sparing_except(used: Tensor, ways: Sequence[Tensor]) -> Distortion:
    """As `sparing`, except that it inflates the noise along these ways [dim] to known failures."""
    spare, parts = sparing(used).apply, [part for way in ways if (part := way * used).any()]
    units = torch.stack(parts, 1) if parts else used.new_zeros(len(used), 0, dtype=torch.float32)
    units = to_tensor(np.linalg.qr(to_array(units))[0], used.device).T

    def apply(u: Tensor, amounts: Tensor) -> Tensor:
        return _reversed_along(spare(u, amounts), u, amounts, units, 1)

    return Distortion("noise in little-used elements", apply, INFLATED.greatest, is_main=True)


def sparing_directions(used: Tensor) -> Distortion:
    """Inflates the noise across these orthonormal directions [k, dim], and deflates it along them."""

    def apply(u: Tensor, amounts: Tensor) -> Tensor:
        return _reversed_along(u * amounts.exp(), u, amounts, used, -1)

    return Distortion("noise in unused directions", apply, INFLATED.greatest, is_main=True)


def principal_axes(z: Tensor) -> tuple[Array, Array]:
    """The rising mean squares [dim] of a sample [n, dim] along its principal axes through 0, and those as columns."""
    squares, axes = np.linalg.eigh(to_array(z.T @ z) / len(z))
    return squares, axes


def used_directions(samples: Sequence[Tensor], least: float, known: Sequence[Tensor] = ()) -> Tensor:
    """Orthonormal directions [k, dim] along which some sample of failures [n, dim] has at least this mean square.

    They also span each `known` set of orthonormal directions.
    """
    moments = [axes * (squares * (squares > least)) @ axes.T for squares, axes in map(principal_axes, samples)]
    squares, vectors = np.linalg.eigh(sum([*moments, *(2 * least * to_array(each.T @ each) for each in known)]))
    return to_tensor(vectors[:, squares > least].T, [*samples, *known][0].device)


def enlarged_directions(z: Tensor) -> Tensor:
    """All orthonormal directions [k, dim] along which these failures are larger than plain noise; none if unclear.

    Chance spreads the root mean squares of the other directions evenly about 1 (Marchenko and Pastur), so the least of
    them shows how large chance can make one.
    """
    if (1 - _LEAST_ROOT) ** 2 * len(z) < z.shape[1]:
        return z[:0]
    squares, axes = principal_axes(z)
    roots = np.sqrt(squares.clip(0))
    return to_tensor(axes[:, (roots > 2 - roots[0]) & (roots[0] > _LEAST_ROOT)].T, z.device)


def element_use(z: Tensor) -> Tensor:
    """How clearly each element [dim] is shifted or enlarged in these failures, as a chi-square.

    The two halves of z [n, dim] are about independent, so their difference shows the error.
    """
    halves = torch.stack([torch.stack([half.mean(0), half.square().mean(0) - 1]) for half in z.chunk(2)])
    shift, growth = halves.mean(0) / (halves.diff(dim=0)[0].abs().median(1, keepdim=True).values / _QUARTILES)
    return shift.square() + growth.clamp(min=0).square()


def towards(centre: Tensor) -> Distortion:
    """For a region that begins part of the way to known failures, and so needs more inflation than they do."""

    def shift(u: Tensor, amounts: Tensor) -> Tensor:
        return _stretch_tails(u, _STRETCH_ON_THE_WAY * amounts).addcmul_(amounts, centre)

    return Distortion("noise shifted towards other failures", shift, _PAST_THE_CENTRE)


def distortions_for(problem: Problem, centres: Sequence[Tensor] = ()) -> tuple[Distortion, ...]:
    """Those above, and any that the problem's decisive draws or the `centres` [dim] of known failures call for."""
    first = []
    if problem.decisive:
        chosen = DeviceArray(np.isin(np.arange(problem.dim), problem.decisive))

        def inflate(u: Tensor, amounts: Tensor) -> Tensor:
            return u.addcmul(u, amounts.expm1() * chosen.like(u))

        # The energy of the other draws would hide these.
        first.append(Distortion("inflated parameters", inflate, INFLATED.greatest, is_main=True))
    return *first, INFLATED, STRETCHED, *map(towards, centres), OFFSET, DEFLATED
