"""Nodes of the search tree: the least point of the triangle relaxation, with some neurons fixed.

The solver's own bound is never trusted. Its multipliers combine the constraints into one half-space that holds the
whole node, whatever their accuracy, and the node's bound comes from that half-space.
"""

from collections.abc import Callable
from dataclasses import dataclass

import daqp
import numpy as np
from scipy.optimize import nnls

from nnrare.proof.cuts import NO_BOUND
from nnrare.proof.objectives import RIDGE, PenalisedSquare, RidgedSquare
from nnrare.proof.relaxation import HalfSpaces
from nnrare.proof.span import Span
from nnrare.support.arrays import Array

ON, FREE, OFF = 1, 0, -1

# A node takes about as long as this many multiply-adds, plus this many for each cube of its variables.
_NODE_WORK = 2e6
_CUBIC_WORK = 5
_PRIMAL_TOLERANCE = 1e-11
# DAQP says "infeasible" without multipliers. Such a node is solved again with a slack variable that, times this
# factor, loosens every constraint. If the node is empty, the multipliers are then huge and prove it.
_ELASTICITY = 1e-7
# Added to each chord's multiplier, so that neurons whose chords do not bind can still be ranked for splitting.
_LEAST_MULTIPLIER = 1e-9
# A relaxed output within this share of its range of the true ReLU counts as exact.
_NO_GAP = 1e-6
# A solution may lie this many radii outside the box: when it is split anyway, and when it may be a point. No node adds
# more planes than this.
_OUTSIDE, _MOST_CUTS = {False: 0.05, True: 1e-3}, 200
# DAQP's flags for a row in the starting active set, and for its being at the lower bound.
_ACTIVE, _LOWER = 1, 2


@dataclass(slots=True)
class Node:
    """A branch and a state for each switching neuron. None of its failures is nearer than `bound`.

    Attributes:
        normal: under a `RidgedSquare`, they all lie in `normal @ x >= bound`.
        active: the rows that bind at the relaxation's least point, or its parent's: a warm start.
        v: that point, if the bound is within the ball.
        split: the free neuron whose split promises the most, or -1 if none is free.
        exact: whether every relaxed output equals its ReLU at `v`.
        rows: how many of the solver's rows `v` is known to respect.
        unverified: whether DAQP's solution failed to verify, so that the slower method must be used.
        cuts: how many planes have been added to bring its solution into the box.
    """

    branch: int
    states: np.ndarray
    bound: float
    normal: Array | None = None
    active: np.ndarray | None = None
    v: Array | None = None
    split: int = -1
    exact: bool = False
    rows: int = 0
    unverified: bool = False
    cuts: int = 0

    def child(self, state: int) -> "Node":
        states = self.states.copy()
        states[self.split] = state
        return Node(self.branch, states, self.bound, self.normal, self.active)


def node_work(variables: int) -> float:
    """What one node costs, in multiply-adds."""
    return _NODE_WORK + _CUBIC_WORK * variables**3


class NodeSolver:
    """Every node has the same rows, with its own limits: y >= 0, y >= input, the chords, margins and cuts.

    The relaxation's signs seldom bind, so they are lazy constraints: each is added once a solution breaks it.
    """

    def __init__(
        self, objective: RidgedSquare | PenalisedSquare, cuts: HalfSpaces, seconds_left: Callable[[], float]
    ) -> None:
        self._objective, self._seconds_left = objective, seconds_left
        self.relaxation = relaxation = objective.relaxation
        size, outputs = relaxation.size, relaxation.outputs
        self._zero, self._above, self._chord = (slice(i * size, (i + 1) * size) for i in range(3))
        chords = relaxation.high[:, None] * relaxation.inputs - outputs
        chords[:, -1] -= relaxation.high * relaxation.low
        self._rows, self._unit_rows = outputs[:0], outputs[:0, :-1]
        self._lengths, self._floors = np.empty((2, 0))
        self._model: daqp.Model | None = None
        self._elastic_model: daqp.Model | None = None
        self._lazy_rows, self._span = relaxation.signs, Span(relaxation.dim)
        self._add_rows(
            np.vstack([outputs, outputs - relaxation.inputs, chords, relaxation.margins, self._cut_rows(cuts)])
        )

    def root(self, branch: int, bound: float = -np.inf) -> Node:
        return Node(branch, np.full(self.relaxation.size, FREE, np.int8), bound)

    def add_cuts(self, cuts: HalfSpaces) -> None:
        self._add_rows(self._cut_rows(cuts))

    def is_stale(self, node: Node) -> bool:
        """Whether the node's solution breaks a row that it was solved without."""
        assert node.v is not None
        if len(self._lazy_rows) and (broken := self._lazy_rows @ node.v < 0).any():
            self._add_rows(self._lazy_rows[broken])
            self._lazy_rows = self._lazy_rows[~broken]
            return True
        known, node.rows = node.rows, len(self._rows)
        if known < node.rows and (self._rows[known:] @ node.v < 0).any():
            return True
        return self.cut_back(node, _OUTSIDE[node.exact])

    def cut_back(self, node: Node, tolerance: float = _PRIMAL_TOLERANCE**0.5) -> bool:
        """Whether the solution lies outside the box, so that a plane is added between them.

        A few such planes do the work of hundreds of sides.
        """
        assert node.v is not None
        relaxation = self.relaxation
        if relaxation.ends is None or node.cuts >= _MOST_CUTS:
            return False
        x = node.v[: relaxation.dim]
        inside = np.clip(x, *np.divide(relaxation.ends, relaxation.radius))
        if (gap := np.linalg.norm(x - inside)) <= tolerance:
            return False
        normal, node.cuts = (x - inside) / gap, node.cuts + 1
        self.add_cuts(HalfSpaces(normal[None], np.array([normal @ inside * relaxation.radius])))
        return True

    def solve(self, nodes: list[Node]) -> None:
        """Raise each node's bound as far as its relaxation allows, and choose its split."""
        relaxation = self.relaxation
        states = np.array([node.states for node in nodes])
        floors, ceilings = self._limits(states, np.array([node.branch for node in nodes]))
        multipliers, solved = self._multipliers(nodes, floors, ceilings)
        slopes = -(multipliers @ self._unit_rows)
        bounds, normals = self._certify(slopes, multipliers, floors, ceilings)
        if again := np.flatnonzero(~solved & (bounds <= relaxation.radius)).tolist():
            for row in again:
                if self._seconds_left():
                    multipliers[row] = self._least_squares(floors[row], ceilings[row])
            slopes = -(multipliers @ self._unit_rows)
            bounds, normals = self._certify(slopes, multipliers, floors, ceilings)

        v = np.column_stack([self._objective.origin + self._objective.unwhiten(slopes), np.ones(len(nodes))])
        splits, exact = self._splits(v, multipliers, states == FREE)
        active = (multipliers != 0) * np.int8(_ACTIVE) + (multipliers < 0) * np.int8(_LOWER)
        for row, (node, bound) in enumerate(zip(nodes, bounds.tolist(), strict=True)):
            if bound > node.bound:
                node.bound, node.normal = bound, None if normals is None else normals[row]
            inside = node.bound <= relaxation.radius
            node.active, node.v = active[row] if inside and solved[row] else None, v[row] if inside else None
            node.split, node.exact, node.rows = splits[row], exact[row], len(self._rows)

    def _cut_rows(self, cuts: HalfSpaces) -> Array:
        hidden = np.zeros((len(cuts.distances), self.relaxation.size))
        return np.column_stack([-cuts.normals, hidden, cuts.distances / self.relaxation.radius])

    def _add_rows(self, rows: Array) -> None:
        # Unit rows leave DAQP nothing to rescale.
        whitened = self._objective.whiten(rows[:, :-1])
        lengths = np.maximum(np.linalg.norm(whitened, axis=1), 1e-12)
        self._rows, self._lengths = np.vstack([self._rows, rows]), np.concatenate([self._lengths, lengths])
        self._unit_rows = np.vstack([self._unit_rows, whitened / lengths[:, None]])
        self._floors = np.concatenate([self._floors, -(rows @ np.append(self._objective.origin, 1)) / lengths])
        # Each branch is free of the others' margins.
        outputs = len(self.relaxation.margins)
        self._branch_floors = np.tile(self._floors, (outputs, 1))
        self._branch_floors[:, self._chord.stop : self._chord.stop + outputs][~np.eye(outputs, dtype=bool)] = -NO_BOUND
        self._model = self._elastic_model = None
        size = self.relaxation.size
        self.node_work = node_work(min(self.relaxation.dim, len(self._rows) - 2 * size) + size)

    def _limits(self, states: np.ndarray, branches: np.ndarray) -> tuple[Array, Array]:
        """Each node's lower and upper limits on the unit rows."""
        floors = self._branch_floors[branches]
        ceilings = np.full(floors.shape, NO_BOUND)
        np.copyto(ceilings[:, self._zero], floors[:, self._zero], where=states == OFF)
        np.copyto(ceilings[:, self._above], floors[:, self._above], where=states == ON)
        return floors, ceilings

    def _multipliers(self, nodes: list[Node], floors: Array, ceilings: Array) -> tuple[Array, np.ndarray]:
        """DAQP's multipliers for each node, and whether it claims to have solved it."""
        multipliers, starts = np.zeros(floors.shape), np.zeros(floors.shape, np.int32)
        solved = np.zeros(len(nodes), bool)
        if self._model is None:
            rows = self._in_span(whitened=True)[self._objective.simple :]
            self._model = _least_norm_model(rows, len(self._rows), RIDGE**2)
        for row, node in enumerate(nodes):
            if node.unverified or not (seconds := self._seconds_left()):
                continue
            if seconds < np.inf:
                self._model.settings = {"time_limit": seconds}
            if node.active is not None:
                starts[row, : len(node.active)] = node.active
            self._model.update(bupper=ceilings[row], blower=floors[row], sense=starts[row])
            _, _, flag, info = self._model.solve()
            multipliers[row], solved[row] = info["lam"], flag > 0
            if flag <= 0 and self._seconds_left():
                multipliers[row] = self._elastic_multipliers(floors[row], ceilings[row], starts[row])
        return multipliers, solved

    def _in_span(self, *, whitened: bool) -> Array:
        """The unit rows in p, or the rows in v, with y first and x in as few coordinates as they need."""
        dim, size = self.relaxation.dim, self.relaxation.size
        # Only the neurons' inputs, the margins and the cuts add to the span.
        x = self._rows[:, :dim]
        x = x if len(x) - 2 * size >= dim else self._span.coordinates(x)
        if whitened:
            return np.hstack([self._unit_rows[:, :size], x / self._lengths[:, None]])
        return np.hstack([self._rows[:, dim:-1], x])

    def _certify(self, slopes: Array, multipliers: Array, floors: Array, ceilings: Array) -> tuple[Array, Array | None]:
        """The bound that each row of multipliers proves, and its half-space's normal if it has one."""
        # Inside the node, slopes @ p >= levels. Rounding must not turn a sum that cancels into a proof.
        levels = -(multipliers * np.where(multipliers > 0, ceilings, floors)).sum(1)
        distances, normals = self._objective.certify(slopes, levels - 1e-13 * np.abs(multipliers).sum(1))
        return np.where(np.isnan(distances), -np.inf, distances * self.relaxation.radius), normals

    def _splits(self, v: Array, multipliers: Array, free: np.ndarray) -> tuple[list[int], list[bool]]:
        """Each node's split, and whether its solution is exact."""
        relaxation = self.relaxation
        y, z = v[:, relaxation.dim : -1], v @ relaxation.inputs.T
        gaps = np.abs(y - np.maximum(z, 0))
        prices = np.abs(multipliers[:, self._chord]) / self._lengths[self._chord] + _LEAST_MULTIPLIER
        costs = np.full((len(v), relaxation.size + 1), -0.5)
        costs[:, 1:] = np.where(free, np.where(gaps < _NO_GAP, gaps, 1) * self._objective.split_gains(y, z, prices), -1)
        return (costs.argmax(1) - 1).tolist(), (gaps.max(1, initial=0, where=free) < _NO_GAP).tolist()

    def _elastic_multipliers(self, floors: Array, ceilings: Array, start: np.ndarray) -> Array:
        """Multipliers from a problem in which a slack variable loosens every constraint a little."""
        # The ridge's own variables are too ill conditioned for so small a slack, so there it is solved in v.
        in_v, capped = isinstance(self._objective, RidgedSquare), slice(self._above.stop)
        scales = self._lengths if in_v else np.ones(len(floors))
        needed = np.concatenate([floors * scales, -(ceilings * scales)[capped]])
        if self._elastic_model is None:
            rows = self._in_span(whitened=not in_v)
            rows = np.column_stack([np.vstack([rows, -rows[capped]]), np.full(len(needed), _ELASTICITY)])
            self._elastic_model = _least_norm_model(rows, len(rows), _ELASTICITY**2 / 10)
        at_lower = np.concatenate([start == _ACTIVE + _LOWER, start[capped] == _ACTIVE])
        self._elastic_model.update(blower=needed, sense=at_lower * np.int32(_ACTIVE + _LOWER))
        multipliers, of_ceilings = np.split(self._elastic_model.solve()[3]["lam"], [len(floors)])
        multipliers[capped] -= of_ceilings
        return multipliers * scales

    def _least_squares(self, floors: Array, ceilings: Array) -> Array:
        """Multipliers by Lawson and Hanson's least-distance method, for when DAQP's prove nothing."""
        lower, upper = np.flatnonzero(floors > -NO_BOUND), np.flatnonzero(ceilings < NO_BOUND)
        rows = np.concatenate([self._unit_rows[lower], -self._unit_rows[upper]])
        system = np.vstack([rows.T, np.concatenate([floors[lower], -ceilings[upper]])])
        multipliers = np.zeros(len(floors))
        try:
            weights, residual = nnls(system, np.eye(1, len(system), len(system) - 1)[0], maxiter=20 * len(rows))
        except RuntimeError:
            return multipliers
        multipliers[lower] = -weights[: len(lower)]
        multipliers[upper] += weights[len(lower) :]
        return multipliers / max(residual**2, 1e-30)


def _least_norm_model(rows: Array, constraints: int, smallest_pivot: float) -> daqp.Model:
    """Minimise the norm under `constraints` bounds: the last on these rows, the rest on the first variables."""
    model, variables, loose = daqp.Model(), rows.shape[1], np.full(constraints, NO_BOUND)
    model.setup(np.eye(variables), np.zeros(variables), rows, loose, -loose)
    model.settings = {"primal_tol": _PRIMAL_TOLERANCE, "sing_tol": smallest_pivot}
    return model
