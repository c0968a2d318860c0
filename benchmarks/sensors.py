"""An exact case for each kind of noise and each kind of event, none of it computed by sampling.

Bilinear resampling is exact on an image that is linear in its coordinates, so the geometric cases read such a ramp.
"""

import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import integrate, optimize, stats
from torch import Tensor, nn

import nnrare

_tail = stats.norm.sf
_SIDE = 24
_GREY = torch.full((1, 12, 12), 0.5)
#: How far each pixel lies to the right of the centre, and how far down.
_RAMPS = torch.stack(torch.meshgrid(*[torch.arange(_SIDE) - (_SIDE - 1) / 2] * 2, indexing="xy"))

_BOXES = """
(declare-const X_0 Real) (declare-const X_1 Real) (declare-const X_2 Real) (declare-const X_3 Real)
(declare-const Y_0 Real) (declare-const Y_1 Real)
(assert (and (>= X_1 0) (<= X_1 1) (>= X_2 0) (<= X_2 1) (>= X_3 0) (<= X_3 1)))
(assert (or (and (>= X_0 0) (<= X_0 2)) (and (>= X_0 1) (<= X_0 3)) (and (>= X_0 -5) (<= X_0 -4))))
(assert (or (>= Y_0 5.95) (>= Y_1 7.96)))
"""


class Outputs(nn.Module):
    """A model from a function that gives its outputs in a list."""

    def __init__(self, outputs: Callable[[Tensor], list[Tensor]]) -> None:
        super().__init__()
        self.outputs = outputs

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack(self.outputs(x), 1)


@dataclass(frozen=True)
class SensorCase:
    """`nnrare.audit` of these, which fails with the probability `truth`. A `vnnlib` text replaces `x` and `noise`."""

    model: nn.Module
    x: Tensor | None
    noise: Any
    truth: float
    options: dict[str, Any] = field(default_factory=dict)
    vnnlib: str | None = None

    def __call__(self, **settings: Any) -> nnrare.Estimate:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "boxes.vnnlib") if self.vnnlib else None
            if path:
                path.write_text(str(self.vnnlib))
            return nnrare.audit(self.model, self.x, self.noise, property=path, **{**self.options, **settings})


def _rival(margin: Callable[[Tensor], Tensor], x: Tensor, noise: Any, truth: float, **options: Any) -> SensorCase:
    """A classifier whose label scores 0, and whose one rival scores this margin."""
    model = Outputs(lambda x: [torch.zeros_like(rival := margin(x)), rival])
    return SensorCase(model, x, noise, float(truth), {"label": 0, **options})


def _total(x: Tensor) -> Tensor:
    return x.flatten(1).sum(1)


def _mean_over_normal(chance: Callable[[float], float]) -> float:
    parts = (
        integrate.quad(lambda z: stats.norm.pdf(z) * chance(z), low, low + 1, epsabs=0)[0] for low in range(-10, 10)
    )
    return math.fsum(parts)


def _laplace() -> SensorCase:
    # A sum of Laplace variables is the difference of two gamma variables.
    truth = integrate.quad(lambda y: stats.gamma.pdf(y, 8) * stats.gamma.sf(28 + y, 8), 0, 80, epsabs=0)[0]
    return _rival(lambda x: _total(x[:, :8]) - 2.8, torch.zeros(60), "laplace:0.1", truth)


def _clipped_laplace() -> SensorCase:
    truth = stats.binom.pmf(np.arange(1, 7), 6, 0.5) @ stats.gamma.sf(26, np.arange(1, 7))
    return _rival(lambda x: _total(x) - 2.6, torch.zeros(6), "laplace:0.1", truth, clip=(0, 9))


def _columns() -> SensorCase:
    """Each column has its own scale, and one its own range."""
    truth = _mean_over_normal(lambda z: _tail((12 - min(3 * z, 2)) / 2))
    clip = [-math.inf] * 4, [2, *[math.inf] * 3]
    return _rival(lambda x: _total(x) - 12, torch.zeros(4), nnrare.Gaussian([3, 2, 0, 0]), truth, clip=clip)


def _impulse() -> SensorCase:
    hits = np.arange(145)
    truth = stats.binom.pmf(hits, 144, 0.03) @ stats.binom.sf(np.ceil((hits + 13) / 2) - 1, hits, 0.5)
    return _rival(lambda x: _total(x) - 78.25, _GREY, "impulse:0.03", truth)


def _rotation_bands() -> SensorCase:
    """Two bands a tenth of a degree wide, on either side, and all beyond 33°."""
    reach = math.hypot(4.5, 0.5)
    start = math.atan2(0.5, 4.5)

    def margin(x: Tensor) -> Tensor:
        angle = (torch.asin(x[:, 0, 16, 12].clamp(-4.5, 4.5) / reach) - start).rad2deg().abs()
        return torch.maximum(0.05 - (angle - 24).abs(), angle - 33)

    truth = 2 * (_tail(23.95 / 6) - _tail(24.05 / 6) + _tail(33 / 6))
    return _rival(margin, _RAMPS[:1], "rotate:6", truth)


def _shift_disc() -> SensorCase:
    def margin(x: Tensor) -> Tensor:
        return 0.04 - (x[:, 0, 12, 12] - 2.5).square() - (x[:, 1, 12, 12] + 1).square()

    return _rival(margin, _RAMPS, "shift:0.5", stats.ncx2.cdf(0.16, 2, (2**2 + 1.5**2) / 0.25))


def _blur() -> SensorCase:
    """A lone bright pixel fades."""
    steps, dot = np.arange(-200, 201), torch.zeros(1, 15, 15)
    dot[0, 7, 7] = 1
    sigma = optimize.brentq(lambda sigma: np.exp(-(steps**2) / (2 * sigma**2)).sum() ** -2 - 0.04, 0.5, 9)
    return _rival(lambda x: 0.04 - x[:, 0, 7, 7], dot, "blur:0.4", 2 * _tail(sigma / 0.4))


def _camera() -> SensorCase:
    """A patch 5 pixels below the centre, which fails if it is too dark or too bright."""
    spread = math.hypot(0.1, 0.8 / 4)
    truth = 2 * _mean_over_normal(lambda z: _tail((2.4 - 5 * math.sin(math.radians(5 * z))) / spread))
    noise = "rotate:5+shift:0.1+gaussian:0.8"
    return _rival(lambda x: x[:, 0, 15:19, 10:14].mean((1, 2)).abs() - 2.4, _RAMPS[:1], noise, truth)


def _exposure() -> SensorCase:
    truth = _mean_over_normal(lambda z: stats.poisson.sf(1720, 20 * 144 * (0.5 + 0.015 * z)))
    return _rival(lambda x: _total(x) - 1720.5 / 20, _GREY, "brightness:0.015+shot:20", truth)


def _dead_and_gaussian() -> SensorCase:
    dead = np.arange(145)
    truth = stats.binom.pmf(dead, 144, 0.02) @ _tail((9 - dead / 2) / (0.08 * 12))
    return _rival(lambda x: 63 - _total(x), _GREY, "dead:0.02+gaussian:0.08", truth)


def _gain(x: Tensor, draws: Tensor) -> Tensor:
    return x * draws.sum(1).exp().view(-1, 1, 1, 1)


def _event(outputs: Callable[[Tensor], list[Tensor]], dim: int, truth: float, **options: Any) -> SensorCase:
    return SensorCase(Outputs(outputs), torch.zeros(dim), "gaussian:1", float(truth), options)


def _scores(heights: list[float], sign: int = 1) -> Callable[[Tensor], list[Tensor]]:
    """Class 0 scores 0, and each rival its own element less a height. It is curved, so that no proof applies."""
    return lambda x: [0 * x[:, 0], *(sign * (x[:, place] - height).sinh() for place, height in enumerate(heights))]


def _sums(x: Tensor) -> list[Tensor]:
    return [40 + _total(x[:, :25]), _total(x[:, 25:]).sinh().asinh() - 7]


_CASES: dict[str, Callable[[], SensorCase]] = {
    "laplace": _laplace,
    "laplace, clipped": _clipped_laplace,
    "a scale and a range for each column": _columns,
    "speckle": lambda: _rival(lambda x: _total(x) - 77, _GREY, "speckle:0.15", _tail(5 / 0.9), clip=(0, 9)),
    "shot, 30 photons": lambda: _rival(
        lambda x: _total(x) - 4680.5 / 60, _GREY, "shot:60", stats.poisson.sf(4680, 4320)
    ),
    "shot, 0.3 photons": lambda: _rival(
        lambda x: _total(x) - 80.5 / 3, _GREY / 5, "shot:3", stats.poisson.sf(80, 43.2)
    ),
    "impulse": _impulse,
    "dead, in colour": lambda: _rival(
        lambda x: 195.75 - _total(x), _GREY.repeat(3, 1, 1), "dead:0.02", stats.binom.sf(13, 144, 0.02)
    ),
    "rotate, in thin bands": _rotation_bands,
    "shift, into a small disc": _shift_disc,
    "zoom": lambda: _rival(lambda x: 2.5 - x[:, 0, 12, 16], _RAMPS[:1], "zoom:0.1", _tail(math.log(4.5 / 2.5) / 0.1)),
    "blur": _blur,
    "brightness, uniform": lambda: _rival(
        lambda x: x.mean((1, 2, 3)) - 0.69998, _GREY, "brightness:0.2,uniform", 0.00002 / 0.4
    ),
    "contrast": lambda: _rival(lambda x: x[:, 0, 0, -1] - 20, _RAMPS, "contrast:0.1", _tail(math.log(20 / 11.5) / 0.1)),
    "rotate+shift+gaussian": _camera,
    "brightness+shot": _exposure,
    "dead+gaussian": _dead_and_gaussian,
    "own noise": lambda: _rival(
        lambda x: x.mean((1, 2, 3)) - 1.5,
        _GREY,
        nnrare.Perturbation(_gain, "gaussian:0.1", 4),
        _tail(math.log(3) / 0.2),
    ),
    "top:3": lambda: _event(_scores([3] * 12), 12, stats.binom.sf(2, 12, _tail(3)), fails="top:3", label=0),
    "class": lambda: _event(
        _scores([1, 5]), 6, _mean_over_normal(lambda z: _tail(max(5, z + 4))), fails="class:2", label=0
    ),
    "lowest wins": lambda: _event(_scores([5, 5.2], -1), 6, _tail(5) + _tail(5.2), lowest_wins=True, label=0),
    "change": lambda: _event(_sums, 61, 2 * _tail(32 / 5) + 2 * _tail(32 / 6), fails="change:32"),
    "error": lambda: _event(_sums, 61, sum(_tail([25 / 5, 45 / 5, 35 / 6, 35 / 6])), fails="error:35", label=[30, -7]),
    "own margin": lambda: _event(
        lambda x: list(x.T[:3]), 8, stats.chi2.sf(36, 3), fails=lambda outputs: outputs.square().sum(1) - 36
    ),
    "VNN-LIB, three boxes": lambda: SensorCase(
        Outputs(lambda x: [_total(x).sinh().asinh(), _total(x[:, 1:]) - x[:, 0]]),
        *(None, None, (0.05**4 + 0.04**4) / 24 / 4),
        vnnlib=_BOXES,
    ),
}
NAMES = tuple(_CASES)


@cache
def case(name: str) -> SensorCase:
    return _CASES[name]()
