"""Nodes of the search tree: the least-norm point of the triangle relaxation, with some neurons fixed.

The solver's word is never taken. Its multipliers combine the constraints into one half-space that holds the whole
node, whatever their accuracy, and that half-space's distance is the node's bound.
"""

from collections.abc import Callable
from dataclasses import dataclass

import daqp
import numpy as np
from scipy.optimize import nnls

from nnrare.arrays import Array
from nnrare.points.cuts import NO_BOUND
from nnrare.points.relaxation import HalfSpaces, Relaxation

ON, FREE, OFF = 1, 0, -1

# The weight of the hidden variables in the objective, which must be positive definite. It lowers a squared bound
# by at most a quarter of itself for each switching neuron.
_RIDGE = 1e-6
_PRIMAL_TOLERANCE = 1e-11
# DAQP says "infeasible" without multipliers. Such a node is solved again with one more variable, by this multiple of
# which every constraint gives way; if it is empty, the multipliers are then huge and prove it.
_GIVE = 1e-7
# Orders the misstated neurons whose chords do not bind.
_LEAST_PRICE = 1e-9
# A neuron misstated by less than this share of its range counts as stated exactly.
_NO_GAP = 1e-6
# DAQP's flags for a row in the starting active set, and for its being at the lower bound.
_ACTIVE, _LOWER = 1, 2


@dataclass(slots=True)
class Node:
    """A branch and a state for each switching neuron. All of it lies in `normal @ x >= bound`.

    Attributes:
        active: the rows that bind at the relaxation's least point, or its parent's: a warm start.
        x: that point, if it is within the ball.
        split: the free neuron that the relaxation misstates at greatest cost, or -1 if none is free.
        exact: whether the relaxation misstates none at `x`.
        cuts: how many cuts `x` is known to respect.
        doubted: whether DAQP's solution failed to verify, so that the slower method must be used.
    """

    branch: int
    states: np.ndarray
    normal: Array
    bound: float
    active: np.ndarray | None = None
    x: Array | None = None
    split: int = -1
    exact: bool = False
    cuts: int = 0
    doubted: bool = False

    def child(self, state: int) -> "Node":
        states = self.states.copy()
        states[self.split] = state
        return Node(self.branch, states, self.normal, self.bound, self.active)


class NodeSolver:
    """Every node has the same rows, with its own bounds: the variables, y >= input, the chords, margins and cuts."""

    def __init__(self, relaxation: Relaxation, cuts: HalfSpaces, seconds_left: Callable[[], float]) -> None:
        self._relaxation, self._seconds_left = relaxation, seconds_left
        dim, size = relaxation.dim, relaxation.size
        outputs, chords = np.eye(size, dim + size, dim), relaxation.high[:, None] * relaxation.inputs
        self._rows = np.vstack([np.eye(dim + size), outputs - relaxation.inputs, chords - outputs, relaxation.margins])
        self._floors = np.full(len(self._rows), -NO_BOUND)
        self._zero, self._above, self._chord = (slice(dim + i * size, dim + (i + 1) * size) for i in range(3))
        self._floors[self._zero] = 0
        self._floors[self._above] = relaxation.input_offsets
        self._floors[self._chord] = relaxation.high * (relaxation.low - relaxation.input_offsets)
        self._stretch = np.concatenate([np.ones(dim), np.full(size, _RIDGE**-0.5)])
        self._cuts = 0
        self.add_cuts(cuts)

    def add_cuts(self, cuts: HalfSpaces) -> None:
        """Take in the cuts that are new."""
        normals, distances = cuts.normals[self._cuts :], cuts.distances[self._cuts :]
        self._rows = np.vstack([self._rows, np.hstack([-normals, np.zeros((len(normals), self._relaxation.size))])])
        self._floors = np.concatenate([self._floors, -distances / self._relaxation.radius])
        self._cuts, variables = len(cuts.distances), len(self._stretch)
        # In stretched variables the objective is a plain norm, and unit rows leave DAQP nothing to rescale.
        stretched = self._rows * self._stretch
        self._lengths = np.maximum(np.linalg.norm(stretched, axis=1), 1e-12)
        self._unit_rows = stretched / self._lengths[:, None]
        self._model = _least_norm_model(self._unit_rows[variables:], len(self._rows), _RIDGE**2)
        self._yielding: daqp.Model | None = None

    def solve(self, nodes: list[Node]) -> None:
        """Raise each node's bound as far as its relaxation allows, and choose its split."""
        relaxation = self._relaxation
        states = np.array([node.states for node in nodes])
        floors, ceilings = self._limits(states, np.array([node.branch for node in nodes]))
        multipliers, starts = np.zeros(floors.shape), np.zeros(floors.shape, np.int32)
        solved = np.zeros(len(nodes), bool)
        for row, node in enumerate(nodes):
            if node.doubted or not (seconds := self._seconds_left()):
                continue
            if seconds < np.inf:
                self._model.settings = {"time_limit": seconds}
            if node.active is not None:
                starts[row, : len(node.active)] = node.active
            self._model.update(bupper=ceilings[row], blower=floors[row], sense=starts[row])
            _, _, flag, info = self._model.solve()
            multipliers[row], solved[row] = info["lam"], flag > 0
            if flag <= 0 and self._seconds_left():
                multipliers[row] = self._give_way(floors[row], ceilings[row])
        normals, bounds = self._certify(multipliers, floors, ceilings)
        for row in np.flatnonzero(~solved & (bounds <= relaxation.radius)).tolist():
            if not self._seconds_left():
                break
            multipliers[row] = self._least_squares(floors[row], ceilings[row])
            (normals[row],), (bounds[row],) = self._certify(
                multipliers[row, None], floors[row, None], ceilings[row, None]
            )

        v = -(multipliers @ self._unit_rows) * self._stretch
        gaps = np.abs(v[:, relaxation.dim :] - np.maximum(v @ relaxation.inputs.T + relaxation.input_offsets, 0))
        costs = np.full((len(nodes), relaxation.size + 1), -0.5)
        prices = np.abs(multipliers[:, self._chord]) / self._lengths[self._chord] + _LEAST_PRICE
        # Among the misstated neurons, split the one whose chord's slack the multipliers price highest.
        slacks = np.where(gaps < _NO_GAP, gaps, 1) * (relaxation.high * -relaxation.low)
        costs[:, 1:] = np.where(states == FREE, slacks * prices, -1)
        splits, exact = (
            (costs.argmax(1) - 1).tolist(),
            (gaps.max(1, initial=0, where=states == FREE) < _NO_GAP).tolist(),
        )
        active = (multipliers != 0) * np.int8(_ACTIVE) + (multipliers < 0) * np.int8(_LOWER)
        x = v[:, : relaxation.dim] * relaxation.radius
        for row, (node, bound) in enumerate(zip(nodes, bounds.tolist(), strict=True)):
            if bound > node.bound:
                node.normal, node.bound = normals[row], bound
            inside = node.bound <= relaxation.radius
            node.active, node.x = active[row] if inside and solved[row] else None, x[row] if inside else None
            node.split, node.exact, node.cuts = splits[row], exact[row], self._cuts

    def _limits(self, states: np.ndarray, branches: np.ndarray) -> tuple[Array, Array]:
        """Each node's lower and upper bounds on the unit rows."""
        relaxation = self._relaxation
        floors = np.tile(self._floors / self._lengths, (len(states), 1))
        rows = self._chord.stop + branches
        floors[np.arange(len(states)), rows] = -relaxation.margin_offsets[branches] / self._lengths[rows]
        ceilings = np.full(floors.shape, NO_BOUND)
        np.copyto(ceilings[:, self._zero], 0, where=states == OFF)
        np.copyto(ceilings[:, self._above], floors[:, self._above], where=states == ON)
        return floors, ceilings

    def _certify(self, multipliers: Array, floors: Array, ceilings: Array) -> tuple[Array, Array]:
        """The unit normal and the distance of the half-space that each row of multipliers proves."""
        relaxation = self._relaxation
        combined = -(multipliers @ self._unit_rows) / self._stretch
        # Inside the node, combined @ v >= needed, and each y lies between 0 and its upper bound.
        needed = -(multipliers * np.where(multipliers > 0, ceilings, floors)).sum(1)
        needed -= np.maximum(combined[:, relaxation.dim :], 0) @ relaxation.high
        # Rounding must not turn a sum that cancels into a proof.
        needed -= 1e-13 * np.abs(multipliers).sum(1)
        lengths = np.maximum(np.linalg.norm(combined[:, : relaxation.dim], axis=1), 1e-150)
        # Multipliers that are all 0, as for a node that there was no time to solve, name no half-space.
        bounds = np.where((needed > 0) | (lengths > 1e-150), needed * relaxation.radius / lengths, -np.inf)
        bounds[np.isnan(bounds)] = -np.inf
        return combined[:, : relaxation.dim] / lengths[:, None], bounds

    def _give_way(self, floors: Array, ceilings: Array) -> Array:
        """Multipliers from the unstretched problem, which is well enough conditioned for so small a give."""
        capped = slice(self._zero.start, self._above.stop)
        needed = np.concatenate([floors * self._lengths, -(ceilings * self._lengths)[capped]])
        if self._yielding is None:
            rows = np.column_stack([np.vstack([self._rows, -self._rows[capped]]), np.full(len(needed), _GIVE)])
            self._yielding = _least_norm_model(rows, len(rows), _GIVE**2 / 10)
        self._yielding.update(blower=needed, sense=np.zeros(len(needed), np.int32))
        multipliers, of_ceilings = np.split(self._yielding.solve()[3]["lam"], [len(floors)])
        multipliers[capped] -= of_ceilings
        return multipliers * self._lengths

    def _least_squares(self, floors: Array, ceilings: Array) -> Array:
        """Multipliers by Lawson and Hanson's least-distance method, for when DAQP's prove nothing."""
        lower, upper = np.flatnonzero(floors * self._lengths > -NO_BOUND / 2), np.flatnonzero(ceilings < NO_BOUND)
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
