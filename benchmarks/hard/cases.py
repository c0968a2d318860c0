"""Draw a case: its noise and size, the probability of each region, and shapes that have those probabilities."""

import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn

import nnrare
from benchmarks.hard.regions import STYLES, Region, union_chance
from benchmarks.hard.shapes import SHAPES, Unfit, band_ratio, curved, log_uniform, plane, rough
from benchmarks.noises import Noise
from nnrare.core.result import Estimate
from nnrare.study.results import Results

#: The probability that some scaled copy of a region without a slope must have.
LEAST_WIDTH = 1e-3
# Nearest to 1 first, since most regions pass there. The last reaches the corners of a bounded law.
_STRETCHES = (*(2 ** (step / 3) for step in (3, 4, 5, 6, 2, 1, -1, -2, -3, -5, -7, 8, 10)), 1.1, 100.0)
_LEVELS = np.geomspace(1e12, 0.02, 120)
_TRIES = 30

# Each choice with its weight.
_LAWS = {"Gaussian": 64, "clipped": 14, "uniform": 11, "Pareto": 11}
_SIZES = {(2, 10): 15, (10, 100): 40, (100, 1100): 42, (2000, 4000): 3}
_FORMS = {"module": 80, "problem": 12, "problem without gradients": 8}
_ORDINARY = {("plane", plane): 76, ("curved", curved): 12, ("rough", rough): 12}
_PLACES = {"apart": 55, "on the way": 22, "within the way": 8, "slanted": 10, "across the way": 5}
_STYLES = dict.fromkeys(STYLES, 1) | {"smooth": 3, "threshold": 2, "dead unit": 2}
_REGIONS = {1: 55, 2: 30, 3: 15}
# A region's probability over the ordinary rival's. Missing one of like size is the hardest error to notice.
_RATIOS = {(1e-3, 0.5): 15, (0.5, 3): 30, (3, 1e5): 55}


class Rival(NamedTuple):
    region: Region
    style: str
    gain: float
    kinds: tuple[str, ...]


class HardModel(nn.Module):
    """Class 0 scores 0, and each other class a margin. The first rival is the ordinary one."""

    signs: Tensor
    x: Tensor
    order: Tensor
    left: Tensor | None
    right: Tensor | None

    def __init__(self, rivals: Sequence[Rival], frame: dict[str, Any], scale: float, merged: bool, smooth: bool):
        super().__init__()
        self.rivals, self.scale, self.merged, self.has_gradients = rivals, scale, merged, smooth
        for name, value in frame.items():
            self.register_buffer(name, value)

    def forward(self, x: Tensor) -> Tensor:
        margins = self.margins(x - self.x)
        return torch.cat([torch.zeros_like(margins[:, :1]), margins], 1)

    def margins(self, offsets: Tensor) -> Tensor:
        x = (offsets if self.has_gradients else offsets.detach()) * self.signs / self.scale
        if self.left is not None and self.right is not None:
            x = (self.left.to(x) @ x.view(len(x), len(self.left), -1) @ self.right.to(x)).flatten(1)
        parts = x.index_select(1, self.order).split([rival.region.width for rival in self.rivals], 1)
        ordinary = self.rivals[0].region
        assert ordinary.shape
        way = ordinary.shape.margin(parts[0], 0.0) / ordinary.level
        each = [
            r.gain * STYLES[r.style](r.region.margin(part, way)) for r, part in zip(self.rivals, parts, strict=True)
        ]
        margins = torch.stack(each, 1)
        return margins.amax(1, keepdim=True) if self.merged else margins


@dataclass(frozen=True)
class HardCase:
    """`model` at `x` with the label 0, under `noise` and then `clip`, fails with the probability `truth`.

    Attributes:
        form: whether it is estimated as a "module", or as a "problem", perhaps "problem without gradients".
        kinds: its range of sizes and the words of the description, by which cases are grouped.
        parts: the probability of the ordinary rival, and of each other region outside it.
    """

    model: HardModel
    noise: str
    clip: tuple[float, float] | None
    form: str
    truth: float
    parts: tuple[float, ...]
    kinds: tuple[str, ...]
    description: str

    @property
    def x(self) -> Tensor:
        return self.model.x

    @property
    def problem(self) -> nnrare.Problem:
        def score(offsets: Tensor) -> Tensor:
            return self.model.margins((self.x + offsets).clamp(*self.clip) - self.x if self.clip else offsets)

        return nnrare.Problem(score, self.noise, len(self.x))

    def estimate(self, **options: Any) -> Estimate:
        if self.form != "module":
            return nnrare.estimate(self.problem, **options)
        return nnrare.audit(self.model, self.x, self.noise, label=0, clip=self.clip, device="cpu", **options)

    def gate(self, limit: float, **options: Any) -> Results:
        """Only a model can be gated, so this takes the module whatever the form."""
        options |= {"labels": [0], "clip": self.clip, "gate": nnrare.Gate(limit), "device": "cpu"}
        return nnrare.audit_dataset(self.model, self.x[None], self.noise, **options)


def hard_case(seed: int, *, easy: bool = False) -> HardCase:
    """If `easy`, it is small and every region is likely enough for crude sampling to check the probability."""
    random = np.random.default_rng(seed)
    # These are drawn once, so that the laws and forms that admit fewer regions keep their share.
    law, form, merged = _choose(random, _LAWS), _choose(random, _FORMS), bool(random.random() < 0.4)
    while True:
        with suppress(Unfit):
            return _case(random, law, form, merged, easy)


def _choose(random: Generator, weights: dict[Any, int]) -> Any:
    chances = np.array(list(weights.values()))
    return list(weights)[random.choice(len(chances), p=chances / chances.sum())]


def _case(random: Generator, law: str, form: str, merged: bool, easy: bool) -> HardCase:
    noise, scale = Noise(law), float(random.choice([0.03, 0.1, 1.0]))
    if law == "clipped":
        # As for pixels from 0 to 1, at or near one end.
        scale, low = float(random.choice([0.125, 0.25, 0.5])), float(random.choice([0, 0.5, 1]))
        noise = Noise(law, -low, 1 / scale - low)
    elif law == "Pareto":
        noise = Noise(law, shape=float(random.choice([2, 3, 5])))
    fewest, most = (2, 80) if easy else _choose(random, _SIZES)
    dim = int(log_uniform(random, fewest, most))
    rows = math.isqrt(dim) if dim > 64 else 1
    dim -= dim % rows
    count = min(_choose(random, _REGIONS), dim - 1)
    ratios = [log_uniform(random, *((1, 4) if easy else _choose(random, _RATIOS))) for _ in range(count)]
    chance = log_uniform(random, *((0.005, 0.1) if easy else (1e-13, 1e-4))) / (1 + sum(ratios))
    rooms = 1 + random.multinomial(dim - count - 1, random.dirichlet(np.ones(count + 1)))

    rivals = [_first_fit(partial(_ordinary, random, noise, int(rooms[0]), chance))]
    ordinary = rivals[0].region
    for room, ratio in zip(rooms[1:].tolist(), ratios, strict=True):
        rivals.append(_first_fit(partial(_other, random, noise, room, ordinary, chance * ratio, merged)))

    rotated = law == "Gaussian" and random.random() < 0.4
    frame = _frame(random, noise, scale, (rows, dim // rows), sum(rival.region.width for rival in rivals), rotated)
    model = HardModel(rivals, frame, scale, merged, form != "problem without gradients")
    if not (model.margins(torch.zeros(1, dim)) < 0).all():
        raise Unfit
    others = [rival.region for rival in rivals[1:]]
    parts = (_own_chance(ordinary), *(union_chance(ordinary, [region]) for region in others))
    truth = parts[0] + union_chance(ordinary, others)
    setting = (law, *["rotated"] * rotated, "merged" if merged else "separate", form)
    regions = (f"{' '.join(r.kinds)} ×{part / parts[0]:.2g}" for r, part in zip(rivals[1:], parts[1:], strict=True))
    description = f"{' + '.join([*rivals[0].kinds, *regions])}; {dim} dimensions, {', '.join(setting)}"
    size = f"{fewest:,} to {most:,} dimensions"
    kinds = tuple(dict.fromkeys([size, *setting, *(kind for rival in rivals for kind in rival.kinds)]))
    clip = (0.0, 1.0) if law == "clipped" else None
    return HardCase(model, noise.spec(scale), clip, form, truth, parts, kinds, description)


def _frame(
    random: Generator, noise: Noise, scale: float, shape: tuple[int, int], used: int, rotated: bool
) -> dict[str, Tensor | None]:
    """The clean input, and the map from it to the regions' elements. A rotation has two factors, to be cheap."""
    dim = math.prod(shape)
    signs = np.ones(dim) if noise.name == "Pareto" else random.choice([-1.0, 1.0], dim)
    x = 0.5 - signs * (0.5 + noise.low * scale) if noise.name == "clipped" else scale * random.uniform(-2, 2, dim)
    left, right = (np.linalg.qr(random.standard_normal((size, size)))[0] if rotated else None for size in shape)
    values = {"x": x, "signs": signs, "left": left, "right": right}
    frame = {
        name: None if value is None else torch.tensor(value, dtype=torch.float32) for name, value in values.items()
    }
    return frame | {"order": torch.tensor(random.permutation(dim)[:used])}


def _first_fit(draw: Callable[[], Rival]) -> Rival:
    for _ in range(_TRIES):
        with suppress(Unfit):
            return draw()
    raise Unfit


def _own_chance(region: Region) -> float:
    assert region.shape
    return float(region.shape.chance(region.level, 1.0))


def _ordinary(random: Generator, noise: Noise, room: int, chance: float) -> Rival:
    name, draw = _choose(random, _ORDINARY)
    shape = draw(random, noise, room)
    region = _placed(partial(Region, shape), _own_chance, chance, shape.step)
    return Rival(region, "smooth", log_uniform(random, 0.3, 3), (f"{name} rival",))


def _other(random: Generator, noise: Noise, room: int, ordinary: Region, chance: float, merged: bool) -> Rival:
    assert ordinary.shape
    name, place, style = str(random.choice(list(SHAPES))), _choose(random, _PLACES), _choose(random, _STYLES)
    ratio, share = band_ratio(random, noise), random.uniform(0.05, 0.95)
    make: Callable[[float], Region]
    if place == "across the way":
        name, step = "slab", ordinary.shape.step

        def make(level: float) -> Region:
            return Region(None, level, (level / ordinary.level, min(ratio * level / ordinary.level, 1)))
    else:
        shape = SHAPES[name](random, noise, room)
        # Along a heavy tail, distance is counted in factors.
        start = ordinary.level ** (share - 1) if noise.name == "Pareto" else share
        placing: dict[str, dict[str, Any]] = {
            "on the way": {"window": (start, math.inf)},
            "within the way": {"window": (start, min(ratio * start, 1))},
            "slanted": {"slant": share},
        }
        make, step = lambda level: Region(shape, level, **placing.get(place, {})), shape.step
    if make(1.0).width > room:
        raise Unfit
    region = _placed(make, lambda region: union_chance(ordinary, [region]), chance, step)
    for end in region.window:
        if 0 < end < 1:
            _require_smooth(
                lambda level: _own_chance(replace(ordinary, level=level)), end * ordinary.level, ordinary.shape.step
            )
    widths = (union_chance(ordinary, [region], stretch, not merged) for stretch in itertools.chain([1.0], _STRETCHES))
    if (merged or style != "smooth") and not any(width >= LEAST_WIDTH for width in widths):
        raise Unfit
    # In one score a flat margin must lie under the ordinary one, or it would hide that too.
    gains = (0.1, 10) if not merged else (1, 10) if style in ("smooth", "staircase") else (30, 300)
    return Rival(region, style, log_uniform(random, *gains), (style, name, place))


def _placed(make: Callable[[float], Region], chance: Callable[[Region], float], wanted: float, step: float) -> Region:
    """The farthest region of a family that has about the wanted chance."""

    def at(level: float) -> float:
        return chance(make(float(level)))

    for high, low in itertools.pairwise(_LEVELS):  # noqa: B007  (both are used after the loop)
        if at(low) >= wanted:
            break
    else:
        raise Unfit
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if at(middle) >= wanted else (low, middle)
    _require_smooth(at, low, step)
    if not 0.9 < at(low) / wanted < 1.1:
        raise Unfit
    return make(float(low))


def _require_smooth(chance: Callable[[float], float], level: float, step: float) -> None:
    """Refuse a level at which the chance jumps, or falls too steeply for the lattice or for float32."""
    step = max(step, 1e-4 * level)
    chances = np.array([chance(level + steps * step) for steps in (-8, -2, 2, 8)])
    if not chances.all():
        raise Unfit
    near, far = np.log(chances[[1, 0]] / chances[[2, 3]])
    if abs(near) > 0.5 or abs(4 * near - far) > 0.03:
        raise Unfit
