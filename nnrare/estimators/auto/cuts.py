"""The part of the failure set that a measurement covers, and the rest that lies outside all such cuts.

A cut is a fixed test of a failure. Any test divides the probability exactly, so a poor cut costs only work. But what
it lets in is not searched again, so it must hold no more than its measurement really reaches:

- only the branches that were seen to fail, and for a particle method one that it followed;
- for importance sampling, only where the weights are small;
- for a particle method, only where the margins rise towards the failure as they do towards those that it found,
  and only where the noise is large along the directions that those use, or else in their elements.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from nnrare.core import HUGE, Problem, Run, View
from nnrare.estimators.auto import tuning
from nnrare.sampling.distortions import (
    Distortion,
    distortions_for,
    element_use,
    enlarged_directions,
    principal_axes,
    sparing,
    sparing_except,
)
from nnrare.sampling.importance import weights_at
from nnrare.sampling.proposals.base import Proposal
from nnrare.support.arrays import to_tensor

# Blurring ends at this correlation, where the most inflated draw is a plain one.
_LEAST_KEPT = 1 / 12
# A margin's last rise is from this share of the draw.
_NEAR = 0.9
# A cut lets in slopes this much steeper and flatter than its own, as logarithms. Clipping flattens inflated noise.
_STEEPER, _FLATTER = 1.0, 6.0
_CLEARLY_USED = 2 * tuning.USED


def ways_failed(margins: Tensor) -> Tensor:
    """Which branches fail, [n, branches + 1]. NaN fails them all, so it is a way of its own, in the last column."""
    undefined = margins >= HUGE
    return torch.cat([(margins >= 0) & ~undefined, undefined.any(1, keepdim=True)], 1)


def _fewest_ways(ways: Tensor) -> Tensor:
    """A few ways of which each of these failures has one. A rival that only ever fails beside them was not followed."""
    chosen = torch.zeros_like(ways[0])
    while (counts := (ways & ~(ways & chosen).any(1, keepdim=True)).sum(0)).any():
        chosen[counts.argmax()] = True
    return chosen


def _narrowed(mask: Tensor, test: Callable[[Tensor], Tensor]) -> Tensor:
    """Those rows of the mask [n] that pass a test. It costs evaluations, so it gets the indices of those rows alone."""
    rows = mask.nonzero()[:, 0]
    return mask.index_put((rows,), test(rows)) if len(rows) else mask


class _Unrecorded(View):
    """The same margins, for draws that the noise itself would not make. The replay must not judge a run by those."""

    def margins(self, x: Tensor) -> Tensor:
        return self._problem.margins(x)


class Approach:
    """How the margins rise towards a failure, which tells one cause of failure from another.

    A failure is blurred: moved part of the way towards one fixed plain draw, and towards its mirror image, and further
    while it still fails. A linear margin keeps `BLUR` of its rise on average, and one that jumps keeps none.
    """

    def __init__(self, problem: Problem, plain_margins: Tensor, run: Run) -> None:
        self.problem, self.branches, self.run = problem.in_normal_space, plain_margins.shape[1], run
        self.unrecorded = _Unrecorded(self.problem, self.problem.law)
        self._depths = (-plain_margins.median(0).values).clamp(min=1 / HUGE)
        self._plain = run.stream.normal(1, problem.dim)

    def margins(self, z: Tensor) -> Tensor:
        return self.run.margins(self.unrecorded, z)

    def of_branches(self, z: Tensor, failing: Tensor) -> Tensor:
        """The shares of the rise that are kept, [2, n, branches], or 1 for a branch that is not `failing`."""
        rows, waiting = torch.arange(2 * len(z), device=z.device), failing.repeat(2, 1)
        shares, kept = torch.ones_like(waiting, dtype=z.dtype), tuning.BLUR
        while len(rows) and kept > _LEAST_KEPT and self.run.remaining >= len(rows):
            signs = torch.where(rows < len(z), 1.0, -1.0)[:, None] * math.sqrt(1 - kept**2)
            margins = self.margins((signs * self._plain).add_(z[rows % len(z)], alpha=kept))
            left = waiting[rows] & (margins < 0)
            shares[rows] = (1 + margins / self._depths).clamp(min=-HUGE).where(left, shares[rows])
            waiting[rows] &= ~left
            rows, kept = waiting.any(1).nonzero()[:, 0], kept * tuning.BLUR
        return shares.view(2, len(z), self.branches)

    def __call__(self, z: Tensor, failing: Tensor) -> Tensor:
        """Both shares and their mean, [n, 3], each for the failing branch that has least."""
        shares = self.of_branches(z, failing)
        return torch.cat([shares, shares.mean(0, keepdim=True)]).amin(2).T

    def log_slopes(self, z: Tensor, margins: Tensor, failing: Tensor) -> Tensor:
        """Of the highest failing margin [n]: its last rise over its whole one, which is 1 for a linear margin."""
        highest = margins.masked_fill(~failing, -math.inf).argmax(1, keepdim=True)
        last, whole = ((margins - below).gather(1, highest) for below in (self.margins(_NEAR * z), self._centre))
        return (last / whole / (1 - _NEAR)).abs().nan_to_num(0).clamp(1 / HUGE, HUGE).log()[:, 0]

    def has_slope(self, z: Tensor, margins: Tensor, log_slopes: tuple[float, float]) -> Tensor:
        """Whether these failures' slopes [n] lie in this range. Like any test, it passes once the budget ends."""
        if self.run.remaining < len(z):
            return torch.ones_like(z[:, 0], dtype=torch.bool)
        slopes = self.log_slopes(z, margins, margins >= 0)
        return (log_slopes[0] <= slopes) & (slopes <= log_slopes[1])

    def outside_slopes(self, z: Tensor, margins: Tensor, slopes: tuple[float, float] | None, among: Tensor) -> Tensor:
        """Those of the failures `among` [n] whose log slopes lie outside this range, or all if there is none."""
        return _narrowed(among, lambda rows: ~self.has_slope(z[rows], margins[rows], slopes)) if slopes else among

    @cached_property
    def _centre(self) -> Tensor:
        return self.margins(torch.zeros_like(self._plain))


def _range(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For values [n, ...] of a cut's own failures: the least that it lets in, their median, and the most."""
    values, strays = values.sort(0).values, int(tuning.STRAYS * len(values))
    low, median, high = values[strays], values[len(values) // 2], values[-1 - strays]
    if not strays:  # too few to leave any out, so Tukey's fences must hold a stray back
        lower, upper = values[len(values) // 4], values[-1 - len(values) // 4]
        reach = tuning.SLACK * (upper - lower)
        low, high = low.maximum(lower - reach), high.minimum(upper + reach)
    return low - tuning.SLACK * (median - low), median, high + tuning.SLACK * (high - median)


def _as_large_as(z: Tensor, directions: Tensor, use: Tensor) -> Callable[[Tensor], Tensor] | None:
    """A test that noise is as large as these failures along their main directions, or else in the elements they use."""
    # A range from the failures that chose the directions would be too high.
    known, held_out = z.chunk(2)
    if len(directions):
        rough = to_tensor(principal_axes(known)[1][:, -len(directions) :], z.device)
        least = float(_range((held_out @ rough).norm(dim=1))[0])
        return lambda noise: (noise @ directions.T).norm(dim=1) >= least
    used, rough = use > _CLEARLY_USED, element_use(known) > _CLEARLY_USED
    squares = held_out[:, rough].square().mean(1)
    # Many elements are marked by chance, so there is no room for slack between these failures and plain noise.
    least = min(float(squares.quantile(tuning.STRAYS)), (1 + float(squares.median())) / 2)
    return (lambda noise: noise[:, used].square().mean(1) >= least) if least > 1 and used.any() else None


@dataclass(frozen=True)
class Cut:
    """The failures that fail only in these `ways`, and pass the further test if there is one.

    Attributes:
        needed: if given, one of these ways must fail.
        weights: a proposal, and the largest log weight.
        least_approach, usual_approach: [3], the least that it lets in, and the median of its own failures.
        log_slopes: the range that it lets in, if its own margins rise smoothly.
        centre: [dim], the mean of its own failures.
        use: [dim], how clearly they use each element, if they are enough to tell.
        unlike: a range of slopes that it leaves out, since the region that its piece measures does.
        directions: [k, dim], for a piece that a distortion found, those that its failures use. There may be none.
        is_large: for a particle method, whether noise is as large along those, or in their elements, as theirs is.
    """

    ways: Tensor
    needed: Tensor | None = None
    weights: tuple[Proposal, float] | None = None
    least_approach: Tensor | None = None
    usual_approach: Tensor | None = None
    log_slopes: tuple[float, float] | None = None
    centre: Tensor | None = None
    use: Tensor | None = None
    unlike: tuple[float, float] | None = None
    directions: Tensor | None = None
    is_large: Callable[[Tensor], Tensor] | None = None

    @classmethod
    def around(cls, z: Tensor, region: "Rest", levels: Tensor | None = None, chased: Sequence[int] = ()) -> "Cut":
        """That of a particle method which found these failures, or states at which some margin reaches its level.

        Args:
            chased: the branches that had chains of their own, which it covers even if none of these fails in them.
        """
        approach, needed = region.approach, region.needed
        margins = approach.run.margins(approach.problem, z)
        beyond = margins - (0 if levels is None else levels)
        ways, failing = ways_failed(beyond), beyond >= 0
        least, usual, _ = _range(approach(z, failing))
        low, median, high = map(float, _range(approach.log_slopes(z, margins, failing)))
        slopes = min(low, median - _FLATTER), max(high, median + _STEEPER)
        is_smooth = -_FLATTER < median < -math.log(1 - _NEAR) - _STEEPER
        followed = _fewest_ways(ways if needed is None else ways & needed)
        followed[list(chased)] = True
        use = element_use(z) if len(z) >= tuning.SAMPLE / 4 else None
        smooth = slopes if is_smooth else None
        return cls(ways.any(0) | followed, followed, None, least, usual, smooth, z.mean(0), use, region.unlike)

    def along(self, z: Tensor) -> "Cut":
        """With the elements and directions that these well-mixed failures use, in which noise must then be large."""
        use, directions = element_use(z), enlarged_directions(z)
        cut = replace(self, use=use, directions=directions)
        return cut if self.weights else replace(cut, is_large=_as_large_as(z, directions, use))

    @property
    def followed(self) -> Tensor:
        """The ways to fail that its piece has followed."""
        return self.ways if self.needed is None else self.needed

    def admits(self, ways: Tensor) -> Tensor:
        """Whether failures in these ways [n, branches + 1] may lie in it."""
        within = ~(ways > self.ways).any(1)
        return within if self.needed is None else within & (ways & self.needed).any(1)

    def passes(self, z: Tensor, margins: Tensor, approach: Approach) -> Tensor:
        """The further test, of failures z [n, dim] in the normal space that it admits."""
        passes = torch.ones_like(z[:, 0], dtype=torch.bool)
        if self.weights:
            passes = to_tensor(weights_at(self.weights[0], z) - self.weights[1], z.device) <= 0
        elif (least := self.least_approach) is not None:
            passes = self.is_large(z) if self.is_large else passes
            if slopes := self.log_slopes:
                passes = _narrowed(passes, lambda rows: approach.has_slope(z[rows], margins[rows], slopes))
            passes = _narrowed(passes, lambda rows: (approach(z[rows], margins[rows] >= 0) >= least).all(1))
        return approach.outside_slopes(z, margins, self.unlike, among=passes)


@dataclass(frozen=True)
class Rest:
    """The failures outside these cuts.

    Attributes:
        needed: if given, only those that fail in one of these ways.
        unfollowed: the ways to fail whose margins no search could follow.
        has_near_rivals: whether a rival that fails within reach was passed over, on the word of one rough run.
        unlike: if given, only those whose log slope lies outside this range.
    """

    approach: Approach
    cuts: tuple[Cut, ...] = ()
    needed: Tensor | None = None
    unfollowed: frozenset[int] = frozenset()
    has_near_rivals: bool = False
    unlike: tuple[float, float] | None = None

    def distortions(self) -> tuple[Distortion, ...]:
        return distortions_for(self.approach.problem, self.centres)

    @property
    def centres(self) -> list[Tensor]:
        """The way to each is searched too, since any cut may take in the inflated draws of a region on it."""
        return [cut.centre for cut in self.cuts if cut.centre is not None]

    def sparing(self, others: Sequence[Tensor | None]) -> Iterator[Distortion]:
        """Distortions of the elements that neither the cuts' failures nor these others use.

        One sample shows only some of the elements that a wide region uses, and the next descent then follows the
        same region. So there is a further distortion each time that the caller has added to the `others`.
        """
        known = -1
        for _ in range(tuning.MOST_PIECES):
            uses = self._uses(others)
            if not uses or known == len(uses) or (used := torch.stack(uses).amax(0) > tuning.USED).all():
                return
            known = len(uses)
            yield sparing(used)

    def sparing_less(self, others: Sequence[Tensor]) -> Distortion:
        """For when that was silent. Chance marks some elements as used, and a region may lie on the way to a piece."""
        by_margins = (cut for cut in self.cuts if cut.directions is None and cut.use is not None)
        ways = [cut.centre for cut in by_margins if cut.centre is not None]
        return sparing_except(torch.stack(self._uses(others)).amax(0) > _CLEARLY_USED, ways)

    def _uses(self, others: Sequence[Tensor | None]) -> list[Tensor]:
        return [use for use in (*(cut.use for cut in self.cuts), *others) if use is not None]

    def without(self, cut: Cut) -> "Rest":
        return replace(self, cuts=(*self.cuts, cut), needed=None, unlike=None)

    def kinked(self) -> "Rest | None":
        """Those whose margin is flat or jumps, though it is one that rises smoothly to some piece."""
        if self.unlike or not (smooth := [cut for cut in self.cuts if cut.log_slopes]):
            return None
        ends = [end for cut in smooth for end in cut.log_slopes or ()]
        ways = torch.stack([cut.followed for cut in smooth]).any(0)
        # A rough margin is now and then flat by chance, in slivers that are very dear to follow.
        unlike = min(ends) - _FLATTER, max(ends)
        return replace(self, needed=ways if self.needed is None else ways & self.needed, unlike=unlike)

    def __call__(self, z: Tensor) -> Tensor:
        return self.holds(z, self.approach.margins(z))

    @property
    def abrupt(self) -> float:
        """A failure is abrupt if it keeps under this share of its rise. A model that saturates keeps little anyway."""
        usual = self.cuts[0].usual_approach if self.cuts else None
        return tuning.ABRUPT * (tuning.BLUR if usual is None else max(float(usual.min()), tuning.STRAYS))

    def measured_ways(self) -> set[int]:
        """The ways to fail that some piece has followed."""
        return {way for cut in self.cuts for way in cut.followed.nonzero()[:, 0].tolist()}

    def wanted(self, ways: Tensor) -> Tensor:
        return (ways if self.needed is None else ways & self.needed).any(1)

    def holds(self, z: Tensor, margins: Tensor) -> Tensor:
        ways = ways_failed(margins)
        left = self.approach.outside_slopes(z, margins, self.unlike, among=self.wanted(ways))
        for cut in self.cuts:
            if len(rows := (left & cut.admits(ways)).nonzero()[:, 0]):
                left[rows] = ~cut.passes(z.index_select(0, rows), margins[rows], self.approach)
        return left
