"""What the climb has learned of each group of rivals, and which of them could matter."""

import math
from dataclasses import dataclass, field

import numpy as np

from nnrare.core.run import HUGE
from nnrare.sampling.langevin.heights import Units
from nnrare.sampling.langevin.slopes import Slope
from nnrare.sampling.langevin.step import JUMP
from nnrare.support.arrays import Array

# A rival is left out when it seems this many times rarer than the likeliest, in logs, even if the part of the way that
# has not been climbed is only this share as long as it looks.
_NEGLIGIBLE, _STEEPER = 4.5, 0.85
# Noise alone may raise a height by this much.
_LEEWAY = 2.0
# Before a chain has shown otherwise, the variance is taken to be this, give or take this.
_USUAL_VARIANCE, _USUAL_SPREAD = 0.7, 0.3
# About this many steps of a chain are worth one independent state.
_DEPENDENCE = 4
# A group is given up after this many steps, by when the force is enough for any probability that a float can hold.
_MOST_STEPS = 64
# Under this cosine between two steps' gradients, the second points back. At a corner it only turns aside.
_REVERSED = -0.5


@dataclass
class Trail:
    """One group's chains so far. `responses` are the heights that the same forces would have given a linear margin."""

    plain: Array
    margins: list[Array] = field(default_factory=list)
    lengths: list[Array] = field(default_factory=list)
    responses: list[Array] = field(default_factory=list)
    #: How deep it looked after each stage.
    depths: list[float] = field(default_factory=list)
    #: Margins that it had in other groups' chains, each with how far those had risen.
    elsewhere: list[tuple[float, float]] = field(default_factory=list)
    units: Units | None = None
    variance: float = _USUAL_VARIANCE
    doubt: float = _USUAL_SPREAD
    #: The mean height of the plain draws, and how far above it the chains are now.
    base: float = 0.0
    risen: float = 0.0
    level: float = 0.0
    arrived: bool = False
    #: Whether a step has crossed a ridge of its margin, such as a thin band of failures.
    overshot: bool = False

    def read(self, margins: Array, lengths: Array, responses: Array, turns: Array) -> None:
        """Take in some more steps, each [steps, chains]. A turn is the cosine between a gradient and the one before."""
        self.overshot |= bool((turns < _REVERSED).any())
        self.margins.append(margins)
        self.lengths.append(lengths)
        self.responses.append(responses)
        values, lengths, responses = map(np.concatenate, (self.margins, self.lengths, self.responses))
        usable = (lengths > 0) & (np.abs(values) < HUGE / 2) & np.isfinite(lengths)
        if not usable.any():
            return self.depths.append(math.inf)
        self.units = Units.fitted(values[usable], lengths[usable])
        self.base = float(self.units.height(np.median(self.plain)))
        rises = self.units.height(np.minimum(values, max(values[usable].max(), 0))) - self.base
        # Late steps count most, since the force at the top matters most.
        weights = np.maximum(responses, 0) ** 2
        lever = max(float((weights * responses).sum()), 1 / HUGE)
        noise = _DEPENDENCE * float((weights**2).sum()) / lever**2 or math.inf
        trust = _USUAL_SPREAD**2 / (_USUAL_SPREAD**2 + noise)
        variance = _USUAL_VARIANCE + trust * ((weights * rises).sum() / lever - _USUAL_VARIANCE)
        self.variance, self.doubt = variance, _USUAL_SPREAD * math.sqrt(1 - trust)
        self.risen = float(rises[-2:].mean())
        self.depths.append(self.slope().depth)

    @property
    def lost(self) -> bool:
        """Whether it has no gradient to follow, or has been pushed in vain."""
        return not self.arrived and (self.units is None or sum(map(len, self.margins)) >= _MOST_STEPS)

    @property
    def belied(self) -> bool:
        """Whether other chains have raised its margin by more than its own units allow: it steepens further on."""
        if self.units is None or self.arrived or not self.elsewhere:
            return False
        margins, rises = np.array(self.elsewhere).T
        unseen = margins > max(each.max() for each in self.margins)
        return bool((unseen & (self.units.height(margins) - self.base > np.maximum(rises, 0) + _LEEWAY)).any())

    def log_bound(self, errors: float, nearer: float = 1.0) -> float:
        """The log probability with a variance this many standard errors higher, and this share of the way left."""
        depth, variance = self.slope()
        variance += errors * self.doubt * math.sqrt(variance)
        if not self.arrived:
            depth = min(depth, self.risen + nearer * (depth - self.risen))
        return Slope.of(depth, variance).log_probability

    def slope(self, level: float = 0.0) -> Slope:
        depth = math.inf if self.units is None else float(self.units.height(level)) - self.base
        return Slope.of(depth, self.variance)

    def settle(self, floor_distance: float) -> None:
        """See whether the chains have got this many sigmas up, or to failure if that is nearer."""
        if self.units is None:
            return
        rise = floor_distance * math.sqrt(self.slope().variance)
        self.level = min(self.units.margin(self.base + rise), 0.0) if rise < self.slope().depth else 0.0
        margins = np.concatenate(self.margins)
        # Langevin chains will not follow it across a jump.
        below = self.units.height(max(margins[margins < self.level].max(initial=-HUGE), np.median(self.plain)))
        is_gradual = self.units.height(self.level) - below < JUMP
        self.arrived = bool(is_gradual and (margins >= self.level).any(0).mean() > 0.5)


def mattering_groups(trails: list[Trail]) -> list[int]:
    """The groups that could be a noticeable part of the probability."""
    best = max((trail.log_bound(-0.5) for trail in trails if not trail.lost), default=0.0)

    def matters(trail: Trail) -> bool:
        # If a group that arrived looked too far at the same stage, then so may this one.
        stage = len(trail.depths) - 1
        guides = [each for each in trails if each.arrived and len(each.depths) > stage]
        shares = [each.depths[-1] / each.depths[stage] for each in guides if each.depths[stage] > 1]
        return trail.belied or trail.log_bound(2, min([_STEEPER, *shares])) >= best - _NEGLIGIBLE

    return [k for k, trail in enumerate(trails) if not trail.lost and matters(trail)]


def doubtful_groups(trails: list[Trail]) -> list[int]:
    """The groups that were lost, or that could matter and yield much less to a push than another that arrived.

    Steps that overshoot a kink have that effect. It says little about the probability, and the chains there mix slowly.
    So a group that overshot is dismissed only if a linear margin of its depth would be.
    """
    slopes = [trail.slope() for trail in trails if trail.arrived]
    variance, best = max(slope.variance for slope in slopes), max(slope.log_probability for slope in slopes)
    mattering = mattering_groups(trails)

    def could_matter(trail: Trail, variance: float) -> bool:
        return Slope(trail.slope().depth, variance).log_probability > best - _NEGLIGIBLE

    return [
        k
        for k, trail in enumerate(trails)
        if trail.lost
        or (trail.variance < variance / 2 and could_matter(trail, variance))
        or (trail.overshot and k not in mattering and could_matter(trail, 1))
    ]
