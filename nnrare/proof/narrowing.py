"""Bound tightening: narrow a relaxation to where one branch can fail within the ball.

Any multipliers make the Lagrangian a lower bound on each failure's squared distance. So its least value bounds the
nearest failure, and the ellipsoid in which it is under the squared radius bounds every neuron. Each Newton step raises
the one and shrinks the other; tighter neuron bounds then let the next step go further.

These bounds hold only in the ball, and no half-spaces say where they break outside it, so a cover must never use them.
"""

import math

import numpy as np
from scipy.linalg import LinAlgError

from nnrare.proof.lagrangian import Barrier, Lagrangian, Minimum
from nnrare.proof.objectives import RIDGE, PenalisedSquare, RidgedSquare
from nnrare.proof.relaxation import Relaxation
from nnrare.support.arrays import Array

# A step takes about as long as this many multiply-adds, plus this many for each cube of the variables.
_STEP_WORK = 4e7
_CUBIC_WORK = 7
# The linear constraints' multipliers start at this over the number of neurons. Smaller ones take steps to grow.
_FIRST_MULTIPLIERS = 3
# The barriers' weights, as shares of the gap between the least value and the squared radius: on convexity, and on all
# the multipliers' signs together. Both are halved after each step that goes at least half way, down to a floor.
_CONVEX_BARRIER = 0.02
_POSITIVE_BARRIER = 0.5
_LEAST_WEIGHT = 0.05
# A few multipliers near 0 would keep every step short. So a step may go this many times as far as they allow, and they
# are clipped at this share of their values.
_OVERRUN = 2.7
_LEAST_SHARE = 0.1
# Newton's method is slow near the boundary of convexity, so a step must leave this share of each Cholesky pivot.
_LEAST_PIVOT = 0.4
# The line search's step lengths, and the share of the predicted gain that a step must achieve (Armijo's rule).
_LENGTHS = 0.6 ** np.arange(30)
_SUFFICIENT = 0.2
# In one step a slack changes by a factor within these.
_SLACK_FACTORS = (0.5, 10)
# Narrowing stalls when _PATIENCE steps change the gap by less than _LEAST_GAIN * min(gap, _WIDE_GAP).
_PATIENCE = 3
_LEAST_GAIN = 0.05
_WIDE_GAP = 0.2
_MOST_STEPS = 80
_MOST_HALVINGS = 20
# The best penalties leave the square barely convex. For well-conditioned nodes they are scaled by this per layer.
_BACKING_OFF = 0.95
# Taken off each least value, in squared radii: far more than rounding can have added.
_ROUNDING = 1e-8


class Narrowing:
    """One branch's relaxation, narrowed a step at a time.

    Attributes:
        bound: no failure in the ball is nearer than this.
        finished: whether more steps would gain little.
    """

    def __init__(self, relaxation: Relaxation, branch: int) -> None:
        self.relaxation, self.branch = relaxation, branch
        self.bound = float(relaxation.floors[branch])
        self.finished = not relaxation.size
        size = relaxation.size
        self._multipliers = np.append(np.ones(size), np.full(3 * size + 1, _FIRST_MULTIPLIERS / max(size, 1)))
        self._slacks: Array | None = None
        self._weight = self._last_weight = 1.0
        self._gaps: list[float] = []

    @property
    def step_work(self) -> float:
        return _STEP_WORK + _CUBIC_WORK * (self.relaxation.dim + self.relaxation.size) ** 3

    def objective(self) -> PenalisedSquare | RidgedSquare:
        """What the branch's nodes should minimise."""
        penalties = np.maximum(self._multipliers[: self.relaxation.size] * _BACKING_OFF**self.relaxation.depths, RIDGE)
        square = PenalisedSquare.if_convex(self.relaxation, penalties) if len(penalties) else None
        return square or RidgedSquare(self.relaxation)

    def step(self) -> None:
        lagrangian = Lagrangian(self.relaxation, self.branch)
        try:
            self._ascend(lagrangian, self._convex_minimum(lagrangian))
            least, middles, spreads = lagrangian.ellipsoid(self._multipliers)
        except ValueError:
            # A system is singular or has overflowed. What the earlier steps proved still stands.
            self.finished = True
            return
        least -= _ROUNDING
        self.bound = max(self.bound, self.relaxation.radius * math.sqrt(max(least, 0)))
        if least < 1:
            self._narrow(middles, math.sqrt(1 - least) * spreads)
        self._gaps.append(1 - least)
        self.finished = least >= 1 or not self.relaxation.size or len(self._gaps) == _MOST_STEPS or self._stalled

    @property
    def _stalled(self) -> bool:
        gaps = self._gaps
        if self._last_weight > _LEAST_WEIGHT or len(gaps) <= _PATIENCE:
            return False
        return abs(gaps[-1] - gaps[-1 - _PATIENCE]) < _LEAST_GAIN * min(gaps[-1], _WIDE_GAP)

    def _convex_minimum(self, lagrangian: Lagrangian) -> Minimum:
        """Lower the penalties, if need be, until they are well within convexity. Deeper layers' fall faster."""
        multipliers, lowering = self._multipliers, np.ones(len(self._multipliers))
        lowering[: self.relaxation.size] = 0.5**self.relaxation.depths
        for halvings in range(_MOST_HALVINGS):
            if minimum := lagrangian.minimum(multipliers):
                return (halvings and lagrangian.minimum(multipliers * lowering)) or minimum
            multipliers = multipliers * lowering
        raise LinAlgError("no penalties are small enough")

    def _ascend(self, lagrangian: Lagrangian, start: Minimum) -> None:
        # Dropping a stable neuron's multipliers can widen the gap. Barriers scaled to that would widen it further.
        multipliers, gap = start.multipliers, min([max(1 - start.value, _ROUNDING), *self._gaps])
        barrier = Barrier(
            _CONVEX_BARRIER * gap * self._weight, _POSITIVE_BARRIER * gap * self._weight / len(multipliers)
        )
        slacks = barrier.positive / multipliers if self._slacks is None else self._slacks
        # With the curvature of the last barrier, a step follows the central path and does not overshoot it.
        gradient, step = lagrangian.newton(start, barrier, slacks, _CONVEX_BARRIER * gap * self._last_weight)
        longest, merit = _OVERRUN / max((-step / multipliers).max(), _OVERRUN), barrier.merit(start)
        for length in longest * _LENGTHS:
            end = lagrangian.minimum(np.maximum(multipliers + length * step, _LEAST_SHARE * multipliers))
            well_inside = end and (end.square.root.diagonal() >= _LEAST_PIVOT * start.square.root.diagonal()).all()
            if end and well_inside and barrier.merit(end) >= merit + _SUFFICIENT * length * (gradient @ step):
                break
        else:
            raise LinAlgError("Newton's step gains nothing")
        self._multipliers = end.multipliers
        wanted = (barrier.positive - slacks * step) / multipliers
        lowest = np.maximum(_SLACK_FACTORS[0] * slacks, barrier.positive / end.multipliers)
        self._slacks = np.clip(wanted, lowest, _SLACK_FACTORS[1] * slacks)
        self._last_weight = self._weight
        if length > 0.5:
            self._weight = max(self._weight / 2, _LEAST_WEIGHT)

    def _narrow(self, middles: Array, reaches: Array) -> None:
        """Take the tighter bounds, and put the multipliers in the units of the neurons' new widths."""
        assert self._slacks is not None
        low = np.maximum(self.relaxation.low, middles - reaches)
        high = np.minimum(self.relaxation.high, middles + reaches)
        kept = (low < 0) & (high > 0)
        width, places = (high - low)[kept], np.append(np.tile(kept, 4), True)
        scales = np.concatenate([width**2, width, width, width, [1]])
        multipliers, self._slacks = self._multipliers[places] * scales, self._slacks[places] / scales
        # The old chord is a mix of the new one and a side of the ReLU. Mix the multipliers so, and no slope changes.
        _, zero, above, chord = multipliers[:-1].reshape(4, -1)
        flatter = self.relaxation.high[kept] * width / high[kept]
        steeper = self.relaxation.low[kept] * width / low[kept]
        zero += chord * np.maximum(flatter - 1, 0)
        above += chord * np.maximum(steeper - 1, 0)
        chord *= np.maximum(flatter, steeper)
        self._multipliers, self.relaxation = multipliers, self.relaxation.narrowed(low, high)
