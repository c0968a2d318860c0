"""The dual of one branch's semidefinite relaxation, and Newton's method on it.

A ReLU's output y and input z have y (y - z) = 0. So any multiples of these products, the penalties, may be added to
the squared distance, and with small enough ones it stays convex. Subtract multiples of the linear constraints too, and
the result, the Lagrangian, is a convex quadratic that is at most the squared distance of every failure. The relaxation
is after Raghunathan, Steinhardt and Liang, "Semidefinite relaxations for certifying robustness to adversarial
examples".

Multipliers [4 * size + 1] are the penalties, then those of y >= 0, of y >= z, of the chords, and of the margin.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve, cholesky, qr, solve_triangular
from scipy.linalg.lapack import dtrtri

from nnrare.proof.objectives import PenalisedSquare
from nnrare.proof.relaxation import Relaxation
from nnrare.support.arrays import Array


@dataclass(frozen=True)
class Minimum:
    """The Lagrangian's least value under some multipliers, and the point (*v, 1) that has it."""

    multipliers: Array
    square: PenalisedSquare
    point: Array
    value: float


@dataclass(frozen=True)
class Barrier:
    """Weights on the logarithms that keep the Lagrangian convex and the multipliers positive."""

    convex: float
    positive: float

    def merit(self, at: Minimum) -> float:
        log_determinant = 2 * np.log(at.square.root.diagonal()).sum()
        return at.value + self.convex * log_determinant + self.positive * np.log(at.multipliers).sum()


class Lagrangian:
    """It changes the basis of x, so callers may use only its values, multipliers and neurons' inputs."""

    def __init__(self, relaxation: Relaxation, branch: int) -> None:
        self.relaxation = relaxation = _for_branch(relaxation, branch)
        self._margin = relaxation.margins[0]
        low, high, one = relaxation.low, relaxation.high, np.ones(relaxation.size)
        # Each neuron's three constraints [3, size] are 0 <= of_y * y + of_z * z + constant <= top.
        self._of_y, self._of_z = np.array([one, one, -one]), np.array([0 * one, -one, high])
        self._constants, self._tops = np.array([0 * one, 0 * one, -low * high]), np.array([high, -low, -low * high])

    def minimum(self, multipliers: Array) -> Minimum | None:
        """None if these penalties are too large for convexity."""
        penalties, linear = np.split(multipliers, [self.relaxation.size])
        if not (square := PenalisedSquare.if_convex(self.relaxation, penalties)):
            return None
        row = self._combine(linear)
        pull = square.whiten(square.pull + row[:-1] / 2)
        return Minimum(multipliers, square, np.append(square.unwhiten(pull), 1), float(-row[-1] - pull @ pull))

    def ellipsoid(self, multipliers: Array) -> tuple[float, Array, Array]:
        """Every failure has a squared distance of at least `least + ((z - middle) / spread)**2`, for each neuron.

        A constraint c in [0, top] has c >= c**2 / top, so the bound still holds with that square added back. The
        curvature that this adds is what makes the spreads small.

        Returns:
            The least, the middles and the spreads.
        """
        inputs = self.relaxation.inputs
        penalties, linear = np.split(multipliers, [len(inputs)])
        form = self._form(penalties, np.append(linear[:-1] / self._tops.ravel(), 0))
        row = self._combine(linear)
        root = cholesky(form[:-1, :-1], lower=True)
        solved = solve_triangular(root, np.vstack([inputs[:, :-1], row[:-1] / 2 - form[-1, :-1]]).T, lower=True)
        slopes, pull = solved[:, :-1], solved[:, -1]
        return form[-1, -1] - row[-1] - pull @ pull, pull @ slopes + inputs[:, -1], np.linalg.norm(slopes, axis=0)

    def newton(self, at: Minimum, barrier: Barrier, slacks: Array, stiffness: float) -> tuple[Array, Array]:
        """The gradient of the barrier's merit, and Newton's step.

        The linear constraints' multipliers are eliminated, which leaves one system in v and one in the penalties.

        Args:
            slacks: estimates of `barrier.positive / multipliers` at the optimum.
            stiffness: the weight of the convexity barrier's curvature.
        """
        relaxation, size, dim = self.relaxation, self.relaxation.size, self.relaxation.dim
        penalties, ratios = at.multipliers[:size], at.multipliers / slacks
        y, z = at.point[dim:-1], relaxation.inputs @ at.point
        traces, curvature = _log_determinant_slopes(at.square)
        gradient = barrier.positive / at.multipliers - np.append(y * (z - y), self._constraints(at.point))
        gradient[:size] += barrier.convex * traces

        root = cholesky(2 * self._form(penalties, ratios[size:] / 2)[:-1, :-1], lower=True)
        slopes = y[:, None] * relaxation.inputs[:, :-1]
        slopes[:, dim:] += np.diag(z - 2 * y)
        push = self._combine((ratios * gradient)[size:])[:-1]
        solved = solve_triangular(root, np.vstack([slopes, push]).T, lower=True)
        slopes, push = solved[:, :-1], solved[:, -1]
        system = slopes.T @ slopes + stiffness * curvature + np.diag(1 / ratios[:size])
        step = cho_solve((cholesky(system, lower=True), True), gradient[:size] - push @ slopes)
        move = np.append(solve_triangular(root, slopes @ step + push, lower=True, trans="T"), 0)
        return gradient, np.append(step, ratios[size:] * (gradient[size:] - self._constraints(move)))

    def _constraints(self, point: Array) -> Array:
        y, z = point[self.relaxation.dim : -1], self.relaxation.inputs @ point
        return np.append(self._of_y * y + self._of_z * z + self._constants * point[-1], self._margin @ point)

    def _combine(self, weights: Array) -> Array:
        """The row of the linear constraints' weighted sum."""
        each = weights[:-1].reshape(3, -1)
        row = (each * self._of_z).sum(0) @ self.relaxation.inputs + weights[-1] * self._margin
        row[self.relaxation.dim : -1] += (each * self._of_y).sum(0)
        row[-1] += (each * self._constants).sum()
        return row

    def _form(self, penalties: Array, weights: Array) -> Array:
        """The penalised square plus the linear constraints' weighted squares, as a lower triangle on (*v, 1)."""
        inputs, dim, each = self.relaxation.inputs, self.relaxation.dim, weights[:-1].reshape(3, -1)
        scaled = np.sqrt(np.append((each * self._of_z**2).sum(0), weights[-1]))[:, None]
        scaled = scaled * np.vstack([inputs, self._margin])
        form = scaled.T @ scaled
        # A neuron's input holds only earlier variables and the constant, so only the constant needs transposing.
        mixed = ((each * self._of_y * self._of_z).sum(0) - penalties / 2)[:, None] * inputs
        form[dim:-1] += mixed
        form[-1, dim:-1] += mixed[:, -1]
        shift = self._combine(np.append(each * self._constants, 0))
        form[-1] += shift
        form[-1, -1] += shift[-1] - (each * self._constants**2).sum()
        form[np.diag_indices(len(form) - 1)] += np.append(np.ones(dim), each.sum(0) + penalties)
        return form


def _for_branch(relaxation: Relaxation, branch: int) -> Relaxation:
    """The relaxation of one branch, with x in the span that its neurons and margin see."""
    rows, dim = np.vstack([relaxation.inputs, relaxation.margins[branch]]), relaxation.dim
    if len(rows) < dim:
        rows, dim = np.hstack([qr(rows[:, :dim].T, mode="r")[0][: len(rows)].T, rows[:, dim:]]), len(rows)
    floors = relaxation.floors[[branch]]
    return replace(relaxation, dim=dim, inputs=rows[:-1], margins=rows[-1:], floors=floors, signs=rows[:0])


def _log_determinant_slopes(square: PenalisedSquare) -> tuple[Array, Array]:
    """The gradient of the curvature's log determinant in the penalties, and minus its Hessian."""
    relaxation = square.relaxation
    # The whitened slopes of y and of y - z, but for the latter's part in x, whose inner products are the gram.
    outputs = dtrtri(square.root, lower=True)[0].T
    excess = outputs - (relaxation.inputs[:, relaxation.dim : -1] + relaxation.gram * (square.penalties / 2)) @ outputs
    cross = outputs @ excess.T
    return cross.diagonal(), ((outputs @ outputs.T) * (excess @ excess.T + relaxation.gram) + cross * cross.T) / 2
