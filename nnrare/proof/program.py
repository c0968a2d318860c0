"""The same search as a mixed-integer quadratic program, solved afresh for each point by SCIP through cvxpy.

Each switching neuron has a binary variable, with its bounds as the big-M constants, and so has each rival.
"""

import math
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from nnrare.networks.dense import DenseNetwork
from nnrare.proof.cuts import TOLERANCE, Point, cut_off, polish
from nnrare.proof.relaxation import Relaxation
from nnrare.proof.scip import TimedScip

# SCIP's own tolerance, then a tighter one if its solution does not verify.
_FEASIBILITY = (1e-6, 1e-9)


class MixedIntegerProgram:
    """The search within one ball, after some earlier points. It offers what `Tree` does, a whole point at a step."""

    def __init__(
        self, network: DenseNetwork, relaxation: Relaxation, points: list[Point], seconds_left: Callable[[], float]
    ) -> None:
        self._network, self._relaxation, self._seconds_left = network, relaxation, seconds_left
        self.points = list(points)
        self.work = 0.0
        self.finished = not len(relaxation.branches)
        self.proved = relaxation.radius if self.finished else 0.0

    def step(self) -> None:
        relaxation, cuts = self._relaxation, cut_off(self.points, self._network.inputs)
        v = cp.Variable(relaxation.dim + relaxation.size)
        x = v[: relaxation.dim]
        rival = cp.Variable(len(relaxation.branches), boolean=True)
        margins, offsets = relaxation.margins[relaxation.branches, :-1], relaxation.margins[relaxation.branches, -1]
        deepest = np.linalg.norm(margins[:, : relaxation.dim], axis=1) - offsets
        deepest += np.maximum(-margins[:, relaxation.dim :], 0) @ relaxation.high
        constraints = [cp.abs(x) <= 1, cp.sum(rival) == 1, margins @ v + offsets >= -cp.multiply(deepest, 1 - rival)]
        if relaxation.ends:
            low, high = np.clip(np.divide(relaxation.ends, relaxation.radius), -1, 1)
            constraints += [x >= low, x <= high]
        if self.points:
            constraints.append(cuts.normals @ x <= cuts.distances / relaxation.radius)
        if relaxation.size:
            on = cp.Variable(relaxation.size, boolean=True)
            inputs, outputs = relaxation.inputs[:, :-1] @ v + relaxation.inputs[:, -1], v[relaxation.dim :]
            constraints += [
                outputs >= 0,
                outputs >= inputs,
                outputs <= cp.multiply(relaxation.high, on),
                outputs <= inputs - cp.multiply(relaxation.low, 1 - on),
            ]
        program = cp.Problem(cp.Minimize(cp.sum_squares(x)), constraints)
        for tolerance in _FEASIBILITY:
            status = self._solve(program, tolerance)
            square = float(np.asarray(program.value)) if status == cp.OPTIMAL else math.nan
            if status == cp.INFEASIBLE or square > 1:
                self.finished, self.proved = True, relaxation.radius
                return
            if status != cp.OPTIMAL or x.value is None or rival.value is None:
                break
            branch = int(relaxation.branches[np.argmax(rival.value)])
            # Within SCIP's tolerance, a neuron that it takes as on may be just off, so look a little further out too.
            for stretch in (1, 1 + TOLERANCE):
                point = polish(
                    self._network, stretch * relaxation.radius * np.asarray(x.value), branch, cuts, relaxation.ends
                )
                if point and point.distance * (1 - TOLERANCE) <= relaxation.radius * math.sqrt(square):
                    self.points.append(point)
                    self.proved = point.distance
                    return
        # A time limit or a numerical failure proves nothing, least of all that no point exists.
        self.finished = True

    def _solve(self, program: cp.Problem, tolerance: float) -> str | None:
        if not self._seconds_left():
            return None
        try:
            program.solve(solver=TimedScip(self._seconds_left, tolerance))
        except cp.SolverError:
            return None
        return program.status
