"""SCIP as a cvxpy solver that keeps to a deadline and to Ctrl-C.

cvxpy's own interface spends seconds on copying a large program, which no time limit covers, and reports an
interruption as a failure to solve.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import settings
from cvxpy.reductions.solvers.conic_solvers.scip_conif import SCIP
from pyscipopt import Model, quicksum
from scipy.sparse import csr_array

# SCIP refuses an infinite time limit.
_LONGEST_SECONDS = 1e9


class TimedScip(SCIP):
    """Any end but an optimum or a proof of infeasibility raises `cvxpy.SolverError`."""

    def __init__(self, seconds_left: Callable[[], float], tolerance: float) -> None:
        super().__init__()
        self._seconds_left, self._tolerance = seconds_left, tolerance

    def name(self) -> str:
        return "TIMED_SCIP"

    def solve_via_data(self, data: dict[str, Any], *_: Any, **__: Any) -> Any:
        model = Model()
        model.hideOutput()
        variables = self._fill(model, data)
        seconds = min(self._seconds_left(), _LONGEST_SECONDS)
        model.setParams({"limits/time": seconds, "numerics/feastol": self._tolerance})
        try:
            model.optimize()
        except Exception as error:  # pyscipopt has no class of its own for a numerical failure
            raise cp.SolverError(str(error)) from error
        status, statistics = model.getStatus(), {settings.SOLVE_TIME: model.getSolvingTime(), settings.NUM_ITERS: 0}
        # While it runs, SCIP takes the signal for itself.
        if status == "userinterrupt":
            raise KeyboardInterrupt
        if status == "infeasible":
            return {**statistics, "status": cp.INFEASIBLE}
        if status != "optimal":
            raise cp.SolverError(status)
        primal = np.array([model.getVal(variable) for variable in variables])
        return {**statistics, "status": cp.OPTIMAL, "value": model.getObjVal(), "primal": primal}

    def _fill(self, model: Model, data: dict[str, Any]) -> list[Any]:
        """Minimise c v, where the rows of b - A v are in turn zero, not negative, and in second-order cones."""
        matrix, sizes = csr_array(data[settings.A]), data[settings.DIMS]
        variables = [
            model.addVar(obj=cost, vtype="B") if column in data[settings.BOOL_IDX] else model.addVar(obj=cost, lb=None)
            for column, cost in enumerate(data[settings.C].tolist())
        ]

        def product(row: int) -> Any:
            if not self._seconds_left():
                raise cp.SolverError("out of time")
            span = slice(*matrix.indptr[row : row + 2])
            terms = zip(matrix.data[span].tolist(), matrix.indices[span].tolist(), strict=True)
            return quicksum(weight * variables[column] for weight, column in terms)

        b, start = data[settings.B].tolist(), sizes.zero + sizes.nonneg
        for row in range(start):
            model.addCons(product(row) == b[row] if row < sizes.zero else product(row) <= b[row])
        for size in sizes.soc:
            cone = [model.addVar(lb=None if place else 0) for place in range(size)]
            for row, variable in enumerate(cone, start):
                model.addCons(variable + product(row) == b[row])
            model.addCons(quicksum(variable * variable for variable in cone[1:]) <= cone[0] * cone[0])
            start += size
        return variables
