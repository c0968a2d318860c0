"""Noise that depends on each element's own value: speckle, photon counts, impulses and dead pixels."""

from decimal import ROUND_CEILING

import numpy as np
import torch
from torch import Tensor

from nnrare.laws import STANDARD_NORMAL, Gaussian, Law
from nnrare.laws.bernoulli import Bernoulli
from nnrare.laws.blocks import Blocks
from nnrare.perturbations.base import Changes, NamedStage, Stage
from nnrare.perturbations.space import InputSpace
from nnrare.perturbations.wording import MOST_NAMED, amount, elementwise, unusual_elements
from nnrare.stats.poisson import poisson_counts
from nnrare.support.arrays import Array
from nnrare.support.errors import InputError
from nnrare.support.text import to_four_digits

# `tolerance` may ask for any scale, and a chance stays under this.
_LIKELIEST = 0.999


class Speckle(NamedStage):
    """Multiplies each element by 1 + N(0, S²)."""

    name = "speckle"

    def draws(self, space: InputSpace) -> tuple[Law, int]:
        return Gaussian(self.level), space.size

    def apply(self, x: Tensor, draws: Tensor, space: InputSpace) -> Tensor:
        return x.addcmul(x, draws)

    def describe(self, changes: Changes, space: InputSpace) -> str:
        return elementwise(changes, space)

    def added(self, x: Array, space: InputSpace) -> Law | None:
        return Gaussian(self.level * np.abs(x)) if x.any() else None


class Shot(NamedStage):
    """Counts photons, of which a value of 1 has C on average.

    The rates may depend on earlier stages, so the draws are the normals whose ranks the counts have. Their gradient is
    that of a normal law with the count's mean and variance.
    """

    name, number, start, stepwise = "shot", "C", 100.0, True

    def __init__(self, level: float) -> None:
        super().__init__(level)
        self.scale = self.level**-0.5

    @property
    def family(self) -> str:
        return "shot:1/SCALE²"

    def at(self, scale: float) -> Stage:
        return Shot(scale**-2)

    def rounded_down(self) -> Stage:
        return Shot(to_four_digits(self.level, ROUND_CEILING))

    def draws(self, space: InputSpace) -> tuple[Law, int]:
        return STANDARD_NORMAL, space.size

    def apply(self, x: Tensor, draws: Tensor, space: InputSpace) -> Tensor:
        rates = x.clamp(min=0) * self.level
        counts = poisson_counts(rates, draws)
        if rates.requires_grad or draws.requires_grad:
            smooth = rates.addcmul(rates.detach().sqrt(), draws)
            counts = counts + (smooth - smooth.detach())
        return counts / self.level

    def describe(self, changes: Changes, space: InputSpace) -> str:
        return elementwise(changes, space)


class _HitStage(NamedStage):
    """Replaces an element with the chance R. It is linear in each draw, so a gradient gives the effect of a hit."""

    number, start, stepwise = "R", 0.01, True

    def __init__(self, level: float) -> None:
        super().__init__(level)
        if self.level >= 1:
            raise InputError(f"{self.name}'s R is the chance of each hit, so give it under 1, such as 0.01")

    def at(self, scale: float) -> Stage:
        return type(self)(min(scale, _LIKELIEST))


class Impulse(_HitStage):
    """An element becomes the low or the high end of the clip range. It has a draw for each, and the high end wins."""

    name = "impulse"

    def draws(self, space: InputSpace) -> tuple[Law, int]:
        if len(endless := np.flatnonzero(np.isinf(space.ends.array).any(0))):
            subject = space.name(endless[0]) if space.ends.array.shape[1] > 1 else "--clip"
            raise InputError(f"impulse sets values to the ends of --clip, and {subject} has an open end; give both")
        half = self.level / 2
        return Blocks([(Bernoulli(half / (1 - half)), space.size), (Bernoulli(half), space.size)]), 2 * space.size

    def apply(self, x: Tensor, draws: Tensor, space: InputSpace) -> Tensor:
        (low, high), (to_low, to_high) = space.ends.like(x), draws.chunk(2, 1)
        return torch.lerp(torch.lerp(x, low, to_low), high, to_high)

    def describe(self, changes: Changes, space: InputSpace) -> str:
        if named := unusual_elements(changes, space):
            return named
        hits = np.maximum(*np.split(changes.draws, 2, 1)).sum(1)
        return f"{np.median(hits):,.0f} values hit by impulses, where {amount(self.level * space.size)} are usual"


class Dead(_HitStage):
    """A pixel becomes 0 in all its channels. In a table or a series, each element is a pixel."""

    name = "dead"

    def draws(self, space: InputSpace) -> tuple[Law, int]:
        return Bernoulli(self.level), space.size // (space.image.channels if space.image else 1)

    def apply(self, x: Tensor, draws: Tensor, space: InputSpace) -> Tensor:
        if (image := space.image) is None:
            return x * (1 - draws)
        return image.flatten(image.unflatten(x) * (1 - draws).view(-1, 1, image.height, image.width))

    def describe(self, changes: Changes, space: InputSpace) -> str:
        shares, pixels = changes.draws.mean(0), changes.draws.shape[1]
        often = np.flatnonzero(shares > (1 + self.level) / 2)
        if pixels == space.size and 0 < len(often) <= MOST_NAMED:
            return " and ".join(map(space.name, often.tolist())) + " dead"
        count, kind = np.median(changes.draws.sum(1)), "pixels" if space.image else "values"
        return f"{count:,.0f} dead {kind}, where {amount(self.level * pixels)} are usual"
