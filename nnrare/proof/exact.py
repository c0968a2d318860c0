"""The exact search on one reduced network: its dominating points in order, and half-spaces that cover its failures.

The points are those of Algorithms 1 and 2 in Bai, Huang, Lam and Zhao, "Over-conservativeness of variance-based
efficiency criteria and probabilistic efficiency in rare-event simulation". Neuron bounds need a ball, and a tight one
is much faster, so the search starts in the ball of a local search's point and moves to a larger one when it runs out.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from nnrare.core import Progress
from nnrare.networks.dense import DenseNetwork
from nnrare.proof.bounds import ball_bounds
from nnrare.proof.box import Box
from nnrare.proof.cuts import TOLERANCE, Point, cut_off, polish
from nnrare.proof.nodes import node_work
from nnrare.proof.relaxation import HalfSpaces, Relaxation, relax
from nnrare.proof.tree import NarrowedTree, Tree
from nnrare.search.local import LimitState, local_points
from nnrare.support.arrays import Array

if TYPE_CHECKING:
    from nnrare.proof.program import MixedIntegerProgram

#: The default budget of a search in multiply-adds: a few minutes of one core.
DEFAULT_WORK = 5e12

# The first ball reaches just past the local search's point.
_HEADROOM = 1.001
# For several points its radius grows by the share min(_CROWDING / switching neurons, _MOST_EXCESS), since points lie
# closer together when more neurons switch. That share is reduced in proportion for under _MANY_POINTS further points.
_CROWDING = 4
_MOST_EXCESS = 0.2
_MANY_POINTS = 10
# Each next ball reaches twice as far past the first point, but grows by at most this factor.
_MOST_GROWTH = 1.35
# The factor while there is no point to go by.
_BLIND_GROWTH = 1.1
# Points further than this many times the first carry no probability at any noise level where failure is rare.
_FARTHEST = 30.0
# The balls of covers grow by this factor. A ball's cover is recorded after this many nodes, and at each doubling.
_COVER_GROWTH = 1.08
_FIRST_COPY = 32
# With this few switching neurons, narrowing costs more than the nodes that it saves.
_MOST_UNNARROWED = 24
# Local search restarts from noisy copies of the two nearest failures, scaled out so that most copies still fail.
_RESTART_STRETCH = 1.5
_RESTARTS = 12


@dataclass(frozen=True)
class FoundPoints:
    """Points in order of distance.

    Attributes:
        radius: every failure within this distance lies in a point's half-space.
        proven: whether the search ran to its end, and was not stopped by its budget or by the solver.
    """

    points: list[Point]
    radius: float
    proven: bool


@dataclass(frozen=True)
class Cover:
    """Half-spaces that hold every failure: a tree's points and leaves, and those where its neuron bounds may break.

    Attributes:
        nearest: the nearest failure, once it is proved.
        finished: whether only a larger ball can improve on it.
        work: the multiply-adds that its tree has cost so far.
    """

    leaves: HalfSpaces
    escapes: HalfSpaces
    nearest: Point | None
    finished: bool
    work: float


class _Clock:
    """Trees are kept between runs, so they read the time left through this, and each run sets its own."""

    seconds_left: Callable[[], float]

    def __call__(self) -> float:
        return self.seconds_left()


class ExactSearch:
    """Nothing here depends on the noise level or on the order of calls, so that one search can serve many."""

    def __init__(self, network: DenseNetwork, box: Box | None = None) -> None:
        self.network, self._box = network, box
        self._ends = box.ends if box else None
        self._balls: dict[int, tuple[Tree, HalfSpaces, list[Cover]]] = {}
        self._clock = _Clock()

    @cached_property
    def wrong(self) -> Point | None:
        """The origin, if it fails."""
        origin = np.zeros(self.network.inputs)
        margins = self.network(origin)
        return Point(origin, int(margins.argmax())) if margins.max() >= 0 else None

    @cached_property
    def local(self) -> tuple[Array, int]:
        """The failures that gradient search finds, nearest first, and the evaluations that it took."""
        spent: list[int] = []
        return self._local_points(spent.append), sum(spent)

    @cached_property
    def first_radius(self) -> float:
        """The radius of the first cover's ball."""
        if len(self.local[0]):
            return _HEADROOM * self._polished_distance(self.local[0][0])
        # No gradient leads to a failure, so start where the bounds first allow one.
        low, high = 1e-12, 1e12
        while high > _BLIND_GROWTH * low:
            middle = math.sqrt(low * high)
            low, high = (
                (low, middle) if ball_bounds(self.network, middle, self._box)[-1].high.max() >= 0 else (middle, high)
            )
        return min(high, self._farthest)

    @cached_property
    def nearest_known(self) -> float:
        """The least distance of a failure that gradient search finds when it is also restarted, or infinity."""
        if not len(self.local[0]):
            return math.inf
        best = np.repeat(self.local[0][:2], _RESTARTS, 0)
        # The seed is fixed, since the search serves runs of every seed.
        noise = np.random.default_rng(0).normal(size=best.shape) * np.sqrt(np.square(best).mean(1, keepdims=True))
        found = self._local_points(
            lambda _: None, np.clip(_RESTART_STRETCH * best + noise, *self._ends or (None, None))
        )
        return min(map(self._polished_distance, [self.local[0][0], *found[:1]]))

    def find(
        self,
        count: int,
        *,
        ratio: float | None = None,
        solver: str = "tree",
        seconds_left: Callable[[], float] = lambda: math.inf,
        work: float = DEFAULT_WORK,
        radius: float | None = None,
        progress: Progress | None = None,
    ) -> FoundPoints:
        """Up to `count` points, ending before the first whose squared distance is over `ratio` times the last one's.

        Args:
            radius: the first ball's, in place of the local search's distance.
        """
        if self.wrong:
            return FoundPoints([self.wrong], 0.0, True)
        points: list[Point] = []
        excess = min(_CROWDING / max(self.switching, 1), _MOST_EXCESS) * min((count - 1) / _MANY_POINTS, 1)
        # With narrowing, even a ball that is a percent smaller saves more than the restarts cost.
        known = self.nearest_known if self.switching > _MOST_UNNARROWED else math.inf
        proved, radius = 0.0, radius or min(self.first_radius, _HEADROOM * known) * (1 + excess)
        while True:
            relaxation, _ = relax(self.network, radius, self._box)
            search = _solver(solver, relaxation)(self.network, relaxation, points, seconds_left)
            while True:
                points, proved = search.points, max(proved, search.proved)
                if progress:
                    progress("points", min(len(points), count), count)
                if ended := _end(points, proved, count, ratio):
                    return ended
                if search.finished:
                    break
                if not seconds_left() or search.work > work:
                    return FoundPoints(points, proved, False)
                search.step()
            work -= search.work
            if proved < radius * (1 - TOLERANCE) or not seconds_left():
                return FoundPoints(points, proved, False)
            reference = points[0].distance if points else _FARTHEST * self.first_radius
            if radius >= min(_FARTHEST * reference, self._farthest):
                return FoundPoints(points, proved, True)
            radius = _next_radius(points, radius, excess)

    def cover(self, ball: int, copy: int, seconds_left: Callable[[], float]) -> Cover:
        """The cover of the `ball`-th ball, after `_FIRST_COPY * 2**copy` nodes or when its tree is finished."""
        self._clock.seconds_left = seconds_left
        if ball not in self._balls:
            relaxation, escapes = relax(self.network, self.first_radius * _COVER_GROWTH**ball, self._box)
            self._balls[ball] = Tree(self.network, relaxation, [], self._clock), escapes, []
        tree, escapes, copies = self._balls[ball]
        while len(copies) <= copy:
            while not tree.finished and tree.nodes < _FIRST_COPY * 2 ** len(copies) and seconds_left():
                tree.step()
            nearest = tree.points[0] if tree.points else None
            copies.append(Cover(tree.cover(), escapes, nearest, tree.finished, tree.work))
        if not seconds_left():
            del self._balls[ball]  # cut short by the clock, so not what another noise level would get
        del self._clock.seconds_left  # it refers to the run, which must not live as long as this search
        return copies[copy]

    def affords(self, covers: int, work: float) -> bool:
        """Whether this work buys so many first covers. If it would with every neuron switching, no bound is needed."""
        most, dim = work / covers / _FIRST_COPY, self.network.inputs
        return node_work(dim + sum(map(len, self.network.biases))) <= most or node_work(dim + self.switching) <= most

    @property
    def _farthest(self) -> float:
        """A radius whose ball holds every point that the search may find."""
        return _HEADROOM * self._box.diameter if self._box and self._ends else math.inf

    def _local_points(self, spend: Callable[[int], None], starts: Array | None = None) -> Array:
        low, high = self._ends or (-math.inf, math.inf)
        return local_points(LimitState.of_network(self.network, spend), low=low, high=high, starts=starts)

    def _polished_distance(self, failure: Array) -> float:
        """The distance of the nearest failure that has the same activation pattern."""
        point = polish(
            self.network, failure, int(self.network(failure).argmax()), cut_off([], len(failure)), self._ends
        )
        return point.distance if point else float(np.linalg.norm(failure))

    @cached_property
    def switching(self) -> int:
        """How many neurons can switch in the first ball."""
        return sum(int(layer.switching.sum()) for layer in ball_bounds(self.network, self.first_radius, self._box)[:-1])


def _solver(name: str, relaxation: Relaxation) -> "type[Tree] | type[NarrowedTree] | type[MixedIntegerProgram]":
    if name == "tree":
        return NarrowedTree if relaxation.size > _MOST_UNNARROWED else Tree
    from nnrare.proof.program import MixedIntegerProgram  # cvxpy takes a second to import

    return MixedIntegerProgram


def _end(points: list[Point], proved: float, count: int, ratio: float | None) -> FoundPoints | None:
    """The result, if the count or the ratio rule ends the search here."""
    following = [point.distance for point in points[1:]] + [proved]
    for kept, (point, distance) in enumerate(zip(points, following, strict=False), 1):
        if kept == count or (ratio is not None and distance**2 > ratio * point.distance**2):
            return FoundPoints(points[:kept], max(distance, point.distance), True)
    return None


def _next_radius(points: list[Point], radius: float, excess: float) -> float:
    if not points:
        return radius * _BLIND_GROWTH**2
    return radius * min(1 + max(1 - points[0].distance / radius, excess, _HEADROOM - 1), _MOST_GROWTH)
