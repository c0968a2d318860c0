"""Noise that acts on a whole image through one or two numbers: its geometry, its focus and its exposure."""

import math
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from nnrare.laws import Gaussian, Law, Uniform
from nnrare.perturbations.base import Changes, NamedStage, Stage
from nnrare.perturbations.space import InputSpace
from nnrare.perturbations.wording import COMMON, amount, both_ways

# A blur's weights under this logarithm are 0, since numbers near underflow are slow to multiply.
_LOG_LEAST_WEIGHT = -30.0
# Its kernel reaches this many times the image's side, and all beyond the image falls on the edge.
_KERNEL_SIDES = 8
# An exponent is held to this, so that distorted draws do not overflow and count as failures.
_GREATEST_EXPONENT = 20.0
# Sectors of an eighth of a turn, from the right and clockwise.
_DIRECTIONS = ("right", "down and right", "down", "down and left", "left", "up and left", "up", "up and right")


class ParameterStage(NamedStage):
    """Each of its draws is N(0, S²), or uniform on ±S."""

    count: ClassVar[int] = 1

    def __init__(self, level: float, uniform: bool = False) -> None:
        super().__init__(level)
        self.uniform = uniform

    @property
    def spec(self) -> str:
        return super().spec + ",uniform" * self.uniform

    @property
    def family(self) -> str:
        return super().family + ",uniform" * self.uniform

    def at(self, scale: float) -> Stage:
        return type(self)(scale, self.uniform)

    def draws(self, space: InputSpace) -> tuple[Law, int]:
        return Uniform(self.level) if self.uniform else Gaussian(self.level), self.count


class Brightness(ParameterStage):
    name = "brightness"

    def apply(self, x: Tensor, draws: Tensor, space: InputSpace) -> Tensor:
        return x + draws

    def describe(self, changes: Changes, space: InputSpace) -> str:
        return both_ways(changes.draws, lambda v: f"brighter by {amount(v)}", lambda v: f"darker by {amount(-v)}")


class _ImageStage(ParameterStage):
    needs_image = True

    def draws(self, space: InputSpace) -> tuple[Law, int]:
        space.require_image(self.name)
        return super().draws(space)

    def apply(self, x: Tensor, draws: Tensor, space: InputSpace) -> Tensor:
        image = space.require_image(self.name)
        return image.flatten(self.change(image.unflatten(x), draws))

    @abstractmethod
    def change(self, images: Tensor, draws: Tensor) -> Tensor:
        """Map [n, channels, height, width], and draws [n, count]."""


class Contrast(_ImageStage):
    name = "contrast"

    def change(self, images: Tensor, draws: Tensor) -> Tensor:
        means = images.mean((2, 3), keepdim=True)
        return means.addcmul(images - means, _factors(draws)[:, :, None, None])

    def describe(self, changes: Changes, space: InputSpace) -> str:
        return "contrast " + both_ways(changes.draws, _percent("raised"), _percent("lowered"))


class Blur(_ImageStage):
    name, start = "blur", 0.5

    def change(self, images: Tensor, draws: Tensor) -> Tensor:
        down, across = (_blur_matrices(draws, side)[:, None] for side in images.shape[2:])
        return down @ images @ across.mT

    def describe(self, changes: Changes, space: InputSpace) -> str:
        return f"blurred with a σ of {amount(np.median(np.abs(changes.draws)))} pixels"


def _blur_matrices(draws: Tensor, side: int) -> Tensor:
    """[n, side, side]: the share of each pixel of a line in each blurred one."""
    steps = torch.arange(_KERNEL_SIDES * side, device=draws.device, dtype=draws.dtype)
    logs = steps.square() / (-2 * draws.square().clamp(min=1e-4))
    weights = logs.clamp(min=_LOG_LEAST_WEIGHT).exp() * (logs > _LOG_LEAST_WEIGHT)
    weights = weights / (2 * weights.sum(1, keepdim=True) - 1)
    from_edge, places = weights.flip(1).cumsum(1).flip(1)[:, :side, None], steps[:side].long()
    inner = weights[:, (places[:, None] - places[1:-1]).abs()]
    return torch.cat([from_edge, inner, from_edge.flip(1)], 2)


class _WarpStage(_ImageStage):
    """Resamples bilinearly, with zeros outside."""

    def change(self, images: Tensor, draws: Tensor) -> Tensor:
        height, width = images.shape[2:]
        down, right = (
            torch.arange(side, device=images.device, dtype=images.dtype) - (side - 1) / 2 for side in (height, width)
        )
        right, down = self.sources(right[None, None], down[None, :, None], draws[:, :, None, None])
        grid = torch.stack(torch.broadcast_tensors(right * (2 / width), down * (2 / height)), 3)
        return functional.grid_sample(images, grid, "bilinear", "zeros", align_corners=False)

    @abstractmethod
    def sources(self, right: Tensor, down: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        """Where each pixel comes from. Places are in pixels from the centre, and `draws` is [n, count, 1, 1]."""


class Rotate(_WarpStage):
    name, start = "rotate", 5.0

    def sources(self, right: Tensor, down: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        angles = draws[:, 0] * (math.pi / 180)
        cos, sin = angles.cos(), angles.sin()
        return right * cos - down * sin, right * sin + down * cos

    def describe(self, changes: Changes, space: InputSpace) -> str:
        ways = both_ways(changes.draws, lambda v: f"{amount(v)}° anticlockwise", lambda v: f"{amount(-v)}° clockwise")
        return f"turned by {ways}"


class Shift(_WarpStage):
    name, start, count = "shift", 0.5, 2

    def sources(self, right: Tensor, down: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        return right - draws[:, 0], down - draws[:, 1]

    def describe(self, changes: Changes, space: InputSpace) -> str:
        right, down = changes.draws.T
        sectors = Counter(np.rint(np.arctan2(down, right) * 4 / math.pi).astype(int) % len(_DIRECTIONS))
        ways = [_DIRECTIONS[sector] for sector, count in sectors.most_common(2) if count >= COMMON * len(right)]
        mostly = sum(count for _, count in sectors.most_common(len(ways))) > len(right) / 2
        return f"moved {amount(np.median(np.hypot(right, down)))} pixels" + f" {', or '.join(ways)}" * mostly


class Zoom(_WarpStage):
    name = "zoom"

    def sources(self, right: Tensor, down: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        factors = _factors(-draws[:, 0])
        return right * factors, down * factors

    def describe(self, changes: Changes, space: InputSpace) -> str:
        return both_ways(changes.draws, _percent("enlarged"), _percent("shrunk"))


def _factors(exponents: Tensor) -> Tensor:
    return exponents.clamp(-_GREATEST_EXPONENT, _GREATEST_EXPONENT).exp()


def _percent(verb: str) -> Callable[[float], str]:
    return lambda exponent: f"{verb} by {amount(100 * abs(math.expm1(min(exponent, _GREATEST_EXPONENT))))}%"
