"""Best-first branch and bound over activation patterns, kept across cuts.

The leaves always divide between them every failure that no cut has removed. A cut can only raise a leaf's bound, so
a leaf is solved again only when it comes up and a newer cut has removed its solution.
"""

import heapq
import itertools
from collections.abc import Callable

import numpy as np

from nnrare.networks.dense import DenseNetwork
from nnrare.proof.cuts import TOLERANCE, Point, cut_off, polish
from nnrare.proof.narrowing import Narrowing
from nnrare.proof.nodes import OFF, ON, Node, NodeSolver
from nnrare.proof.objectives import RidgedSquare
from nnrare.proof.relaxation import HalfSpaces, Relaxation

# Small nodes are solved dozens at a time, which spreads the overhead. Nearly all would be solved anyway.
_BATCH_WORK = 1.5e8
# A batch ends once this many possible points wait for it.
_MOST_WAITING = 8


class _BranchAndBound:
    """The search within one ball, after some earlier points.

    Attributes:
        points: the earlier points and those proved since.
        nodes: how many relaxations have been solved.
        work: the multiply-adds spent.
    """

    def __init__(self, network: DenseNetwork, relaxation: Relaxation, points: list[Point]) -> None:
        self._network, self._radius, self._ends = network, relaxation.radius, relaxation.ends
        self.points = list(points)
        self.nodes, self.work = 0, 0.0
        self._cuts = cut_off(self.points, network.inputs)
        self._solvers: dict[int, NodeSolver] = {}
        self._order = itertools.count()
        self._leaves: list[tuple[float, int, Node]] = []
        self._stuck: list[Node] = []

    @property
    def finished(self) -> bool:
        """Whether there is nothing left to do within the ball."""
        return self._least_open_bound > self._radius

    @property
    def proved(self) -> float:
        """The distance within which every failure lies in a point's half-space."""
        return max(min(self._radius, self._least_open_bound, *(node.bound for node in self._stuck)), 0.0)

    @property
    def _least_open_bound(self) -> float:
        """The least bound that more work can raise."""
        return self._leaves[0][0] if self._leaves else np.inf

    def _grow(self, limit: float) -> None:
        """Work on the leaves with the least bounds, up to this one."""
        unsolved: list[Node] = []
        waiting: list[Node] = []
        work = 0.0
        while self._leaves and self._leaves[0][0] <= limit and work < _BATCH_WORK and len(waiting) < _MOST_WAITING:
            node = heapq.heappop(self._leaves)[2]
            solver, before = self._solvers[node.branch], len(unsolved)
            if solver.is_stale(node):
                unsolved.append(node)
            elif node.exact and (unsolved or waiting):
                # It may be the next point, but leaves with lower bounds must be solved first.
                waiting.append(node)
            elif node.exact and (self._prove(node) or solver.cut_back(node)):
                unsolved.append(node)
            elif node.split < 0 and not node.unverified:
                node.unverified = True
                unsolved.append(node)
            elif node.split < 0:
                # Every neuron is fixed and no point verifies. The proof stops at this bound; the cover still holds.
                self._stuck.append(node)
            else:
                unsolved += [node.child(ON), node.child(OFF)]
            work += (len(unsolved) - before) * solver.node_work
        self._solve(unsolved)
        self._push(waiting)

    def _prove(self, node: Node) -> bool:
        """Take the node's solution as the next point, if it verifies and nothing can be nearer."""
        assert node.v is not None
        point = polish(
            self._network, self._radius * node.v[: self._network.inputs], node.branch, self._cuts, self._ends
        )
        if point is None or point.distance * (1 - TOLERANCE) > min(node.bound, self.proved):
            return False
        self.points.append(point)
        cut = cut_off([point], self._network.inputs)
        self._cuts = HalfSpaces.join(self._cuts, cut)
        for solver in dict.fromkeys(self._solvers.values()):
            solver.add_cuts(cut)
        return True

    def _solve(self, nodes: list[Node]) -> None:
        groups: dict[NodeSolver, list[Node]] = {}
        for node in nodes:
            groups.setdefault(self._solvers[node.branch], []).append(node)
        for solver, group in groups.items():
            solver.solve(group)
            self.work += len(group) * solver.node_work
        self.nodes += len(nodes)
        self._push(nodes)

    def _push(self, nodes: list[Node]) -> None:
        for node in nodes:
            heapq.heappush(self._leaves, (node.bound, next(self._order), node))


class Tree(_BranchAndBound):
    """A tree in which every bound comes with its half-space."""

    def __init__(
        self, network: DenseNetwork, relaxation: Relaxation, points: list[Point], seconds_left: Callable[[], float]
    ) -> None:
        super().__init__(network, relaxation, points)
        solver = NodeSolver(RidgedSquare(relaxation), self._cuts, seconds_left)
        self._solvers = dict.fromkeys(relaxation.branches.tolist(), solver)
        self._solve([solver.root(branch) for branch in self._solvers])

    def step(self) -> None:
        self._grow(self._radius)

    def cover(self) -> HalfSpaces:
        """Half-spaces that, with the relaxation's escapes, hold every failure at any distance."""
        leaves = [node for node in (*(leaf[2] for leaf in self._leaves), *self._stuck) if node.bound < np.inf]
        # A leaf with no normal has no bound either, so any direction will do.
        anywhere = np.eye(1, self._network.inputs)[0]
        normals = np.array([anywhere if node.normal is None else node.normal for node in leaves])
        distances = np.array([node.bound for node in leaves])
        return HalfSpaces.join(self._cuts, HalfSpaces(normals.reshape(-1, len(anywhere)), distances))


class NarrowedTree(_BranchAndBound):
    """A much smaller tree whose bounds hold only in its ball: each branch is narrowed before it gets a root."""

    def __init__(
        self, network: DenseNetwork, relaxation: Relaxation, points: list[Point], seconds_left: Callable[[], float]
    ) -> None:
        super().__init__(network, relaxation, points)
        self._seconds_left = seconds_left
        self._narrowings = [Narrowing(relaxation, branch) for branch in relaxation.branches.tolist()]

    @property
    def _least_open_bound(self) -> float:
        return min([super()._least_open_bound, *(narrowing.bound for narrowing in self._narrowings)])

    def step(self) -> None:
        narrowing = min(self._narrowings, key=lambda narrowing: narrowing.bound, default=None)
        if narrowing is None or narrowing.bound > super()._least_open_bound:
            self._grow(min(self._radius, narrowing.bound if narrowing else np.inf))
        elif not narrowing.finished:
            self.work += narrowing.step_work
            narrowing.step()
        else:
            self._narrowings.remove(narrowing)
            solver = NodeSolver(narrowing.objective(), self._cuts, self._seconds_left)
            self._solvers[narrowing.branch] = solver
            self._solve([solver.root(narrowing.branch, narrowing.bound)])
