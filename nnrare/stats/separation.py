"""Draw standard normals inside a polyhedron one coordinate at a time, with Botev's minimax shifts.

From Botev, "The normal law under linear restrictions: simulation and estimation via minimax tilting". In a suitable
basis each face bounds one more coordinate, given those before it. Drawing each from a normal truncated to its bounds
always lands inside, and the weight is the product of the masses kept. Each normal is also shifted, in view of the faces
still to come, by the amounts that minimise the largest possible weight. That largest weight is then known.
"""

import math

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from nnrare.stats.normal import log_normal_mass
from nnrare.support.arrays import Array

# A unit face with less than this length outside the earlier faces' span depends on them.
_DEPENDENT = 1e-7
_NEWTON_STEPS = 200
_HALVINGS = 40
_TOLERANCE = 1e-8
# Added to the log of the largest weight, to cover the solver's tolerance and rounding.
_BOUND_SLACK = 1e-4


class Separation:
    """A sampler for `low <= faces @ z <= high`, where `faces` [faces, dim] has rows of length 1.

    Attributes:
        log_bound: no log weight exceeds it. None if the shifts did not converge; the weights are unbiased even so.
    """

    def __init__(self, faces: Array, low: Array, high: Array) -> None:
        order, factor = _triangulate(faces, low, high)
        rank = factor.shape[1]
        leading, others = order[:rank], order[rank:]
        scale = factor[leading].diagonal()
        self._steps = np.tril(factor[leading] / scale[:, None])
        self._low, self._high = low[leading] / scale, high[leading] / scale
        # Faces beyond the rank bound no new coordinate, so a draw that breaks one just counts as 0.
        self._others = factor[others], low[others, None], high[others, None]
        self._shifts, self.log_bound = self._saddle()

    def log_weights(self, count: int, generator: np.random.Generator) -> Array:
        """The log weights of `count` fresh draws, whose mean is the polyhedron's probability."""
        draws, log_weights = np.empty((len(self._shifts), count)), np.zeros(count)
        for number, shift in enumerate(self._shifts):
            centre = self._steps[number, :number] @ draws[:number] + shift
            draw, log_mass = _truncated_normal(self._low[number] - centre, self._high[number] - centre, generator)
            draws[number] = shift + draw
            log_weights += log_mass - shift * (draw + shift / 2)
        faces, low, high = self._others
        heights = faces @ draws
        return np.where(((low <= heights) & (heights <= high)).all(0), log_weights, -np.inf)

    def _saddle(self) -> tuple[Array, float | None]:
        """Newton's method on the truncated means, which at the saddle point fix the shifts and the largest weight."""
        identity = np.eye(len(self._steps))
        coupling = self._steps @ self._steps.T - identity

        def at(means: Array) -> tuple[Array, Array, Array]:
            centres = coupling @ means
            log_mass, implied, variances = _truncated_moments(self._low - centres, self._high - centres)
            return means - implied, variances, log_mass

        means = np.zeros(len(identity))
        misfit, variances, log_mass = at(means)
        for _ in range(_NEWTON_STEPS):
            shifts = self._steps.T @ means - means
            if np.abs(misfit).max() <= _TOLERANCE * (1 + np.abs(means).max()):
                return shifts, float((log_mass - shifts * (means + shifts / 2)).sum()) + _BOUND_SLACK
            step = np.linalg.solve(identity + (1 - variances)[:, None] * coupling, misfit)
            for _ in range(_HALVINGS):
                trial = at(means - step)
                if np.linalg.norm(trial[0]) < np.linalg.norm(misfit):
                    break
                step /= 2
            else:
                break
            means, (misfit, variances, log_mass) = means - step, trial
        return np.zeros(len(identity)), None


def _triangulate(faces: Array, low: Array, high: Array) -> tuple[list[int], Array]:
    """An order of the faces, and their coordinates [faces, rank] in a basis that is triangular in that order.

    The next face is always the one least likely to hold, with the earlier coordinates at their means.
    """
    rest, centres = faces.copy(), np.zeros(len(faces))
    order: list[int] = []
    columns = []
    while len(free := np.flatnonzero((lengths := np.linalg.norm(rest, axis=1)) > _DEPENDENT)):
        log_mass, means, _ = _truncated_moments(*((bound - centres)[free] / lengths[free] for bound in (low, high)))
        best = int(log_mass.argmin())
        direction = rest[free[best]] / lengths[free[best]]
        column = rest @ direction
        rest -= np.outer(column, direction)
        centres += column * means[best]
        order.append(int(free[best]))
        columns.append(column)
    return order + sorted(set(range(len(faces))) - set(order)), np.array(columns).T


def _truncated_moments(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The log mass, mean and variance of a standard normal on [low, high]."""
    log_mass = log_normal_mass(low, high)
    with np.errstate(over="ignore", invalid="ignore"):  # a wild Newton step gives NaN here, and is then halved
        at_low, at_high = (np.exp(-(end**2) / 2 - math.log(2 * math.pi) / 2 - log_mass) for end in (low, high))
        mean = at_low - at_high
        edges = np.where(at_low > 0, low * at_low, 0) - np.where(at_high > 0, high * at_high, 0)
        return log_mass, mean, np.clip(1 + edges - mean**2, 0, 1)


def _truncated_normal(low: Array, high: Array, generator: np.random.Generator) -> tuple[Array, Array]:
    """Draws of a standard normal on [low, high], and the log masses. Inverted in the lower tail's logarithms."""
    flip = low > -high
    inner, outer = log_ndtr(np.where(flip, -low, high)), log_ndtr(np.where(flip, -high, low))
    kept = -np.expm1(outer - inner)
    draws = ndtri_exp(inner + np.log1p(-kept * generator.random(len(low))))
    return np.where(flip, -draws, draws), inner + np.log(kept)
