"""Best-first branch and bound over activation patterns, kept across cuts.

The leaves always divide between them every failure that no cut has removed. A cut can only raise a leaf's bound, so
a leaf is solved again only when it comes up and a newer cut has removed its solution.
"""

import heapq
import itertools
from collections.abc import Callable

import numpy as np

from nnrare.networks.dense import DenseNetwork
from nnrare.points.cuts import TOLERANCE, Point, cut_off, polish
from nnrare.points.nodes import FREE, OFF, ON, Node, NodeSolver
from nnrare.points.relaxation import HalfSpaces, Relaxation

# A node takes about as long as this many multiply-adds, plus this many for each cube of its variables.
_NODE_WORK = 2e6
_CUBIC_WORK = 5
# Small nodes are solved dozens at a time, which shares the work around the solver. Nearly all would come up anyway.
_BATCH_WORK = 1.5e8
_WAITING = 8


class Tree:
    """The search within one ball, after some earlier points.

    Attributes:
        points: the earlier points and those proved since.
        nodes: how many relaxations have been solved.
        node_work: what each costs, in multiply-adds.
    """

    def __init__(
        self, network: DenseNetwork, relaxation: Relaxation, points: list[Point], seconds_left: Callable[[], float]
    ) -> None:
        self._network, self._relaxation = network, relaxation
        self.points = list(points)
        self.nodes = 0
        self.node_work = self.work_of(relaxation.dim + relaxation.size)
        self._batch = max(_BATCH_WORK / self.node_work, 1)
        self._cuts = cut_off(self.points, network.inputs)
        self._solver = NodeSolver(relaxation, self._cuts, seconds_left)
        self._order = itertools.count()
        self._leaves: list[tuple[float, int, Node]] = []
        self._stuck: list[Node] = []
        free, anywhere = np.full(relaxation.size, FREE, np.int8), np.eye(1, network.inputs)[0]
        self._solve([Node(int(branch), free, anywhere, -np.inf) for branch in relaxation.branches])

    @staticmethod
    def work_of(variables: int) -> float:
        return _NODE_WORK + _CUBIC_WORK * variables**3

    @property
    def finished(self) -> bool:
        """Whether there is nothing left to do within the ball."""
        return not self._leaves or self._leaves[0][0] > self._relaxation.radius

    @property
    def proved(self) -> float:
        """The distance within which every failure lies in a point's half-space."""
        bounds = [self._relaxation.radius, *(leaf[0] for leaf in self._leaves[:1]), *(n.bound for n in self._stuck)]
        return max(min(bounds), 0.0)

    def cover(self) -> HalfSpaces:
        """Half-spaces that, with the relaxation's escapes, hold every failure at any distance."""
        leaves = [node for node in (*(leaf[2] for leaf in self._leaves), *self._stuck) if node.bound < np.inf]
        normals = np.array([node.normal for node in leaves]).reshape(-1, self._network.inputs)
        return HalfSpaces.join(self._cuts, HalfSpaces(normals, np.array([node.bound for node in leaves])))

    def step(self) -> None:
        """Work on the leaves with the least bounds."""
        unsolved: list[Node] = []
        waiting: list[Node] = []
        while not self.finished and len(unsolved) < self._batch and len(waiting) < _WAITING:
            node = heapq.heappop(self._leaves)[2]
            if self._is_cut(node):
                unsolved.append(node)
            elif node.exact and (unsolved or waiting):
                # It may be the next point, but the leaves before it have yet to say.
                waiting.append(node)
            elif node.exact and self._prove(node):
                unsolved.append(node)
            elif node.split < 0 and not node.doubted:
                node.doubted = True
                unsolved.append(node)
            elif node.split < 0:
                # Every neuron is fixed and no point verifies. The proof stops at this bound; the cover still holds.
                self._stuck.append(node)
            else:
                unsolved += [node.child(ON), node.child(OFF)]
        self._solve(unsolved)
        self._push(waiting)

    def _is_cut(self, node: Node) -> bool:
        assert node.x is not None
        known, node.cuts = node.cuts, len(self.points)
        return known < node.cuts and bool((self._cuts.normals[known:] @ node.x > self._cuts.distances[known:]).any())

    def _prove(self, node: Node) -> bool:
        """Take the node's solution as the next point, if it verifies and nothing can be nearer."""
        assert node.x is not None
        point = polish(self._network, node.x, node.branch, self._cuts)
        if point is None or point.distance * (1 - TOLERANCE) > min(node.bound, self.proved):
            return False
        self.points.append(point)
        self._cuts = HalfSpaces.join(self._cuts, cut_off([point], self._network.inputs))
        self._solver.add_cuts(self._cuts)
        return True

    def _solve(self, nodes: list[Node]) -> None:
        if nodes:
            self._solver.solve(nodes)
            self.nodes += len(nodes)
            self._push(nodes)

    def _push(self, nodes: list[Node]) -> None:
        for node in nodes:
            heapq.heappush(self._leaves, (node.bound, next(self._order), node))
