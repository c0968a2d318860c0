"""Exact log probabilities for the named problems, by closed forms and quadrature; None where there is neither.

Every integrand is positive, so the error is relative however small the probability is.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gammaln, log_ndtr, logsumexp, roots_legendre, xlogy
from scipy.stats import norm

from nnrare.laws import Gaussian, Law, Pareto
from nnrare.laws.exponential import Exponential
from nnrare.laws.normal_minus_exponential import NormalMinusExponential
from nnrare.stats.normal import log_normal_mass
from nnrare.stats.weights import safe_log
from nnrare.support.arrays import Array

# An integrand this far below its peak, in logarithms, adds nothing to a float64.
_NEGLIGIBLE = 45.0
_GRID = 2001
# A recursion counts as exact when raising its resolution by half moves it by less than this share.
_AGREEMENT = 1e-5
# A walk's recursion is not tried beyond this many multiply-adds or kernel rows, a few seconds' work.
_MOST_WORK = 1e10
_MOST_NODES = 4000
_MOST_PARETO_STEPS = 200
# Correlations that differ by less than this are equal.
_ROUNDING = 1e-9


def log_integral(log_integrand: Callable[[Array], Array], low: float, high: float) -> float:
    """The log of the integral of a function with one peak, found by closing in on where it is not negligible."""
    for _ in range(4):
        grid = np.linspace(low, high, _GRID)
        values = log_integrand(grid)
        kept = np.flatnonzero(values >= values.max() - _NEGLIGIBLE)
        low, high = grid[max(kept[0] - 1, 0)], grid[min(kept[-1] + 1, _GRID - 1)]
    nodes, weights = gauss_panels(low, high, _GRID // 8)
    return float(logsumexp(log_integrand(nodes), b=weights))


def log_box(lower: Array, upper: Array, correlation: Array) -> float | None:
    """log P(lower <= Z <= upper) for standard normals that are independent given one common factor.

    That covers independence, any two normals, and equal positive correlations.
    """
    loadings = _loadings(correlation)
    if loadings is None:
        return None
    own = np.sqrt(1 - loadings**2)

    def given(factor: Array) -> Array:
        centre = factor[:, None] * loadings
        return norm.logpdf(factor) + log_normal_mass((lower - centre) / own, (upper - centre) / own).sum(1)

    # The integrand is under the factor's own density, so it peaks where that is above its value at 0.
    reach = math.sqrt(2 * (_NEGLIGIBLE - given(np.zeros(1))[0]))
    return log_integral(given, -reach, reach)


def log_sum_tail(law: Law, steps: int, level: float, side: int = 1) -> float | None:
    """log P(sum >= level) of independent steps, or log P(sum <= level) if `side` is -1."""
    if isinstance(law, Gaussian) and law.isotropic:
        return float(log_ndtr(-side * level / (law.sigma * math.sqrt(steps))))
    if isinstance(law, Exponential):
        return _log_gamma_tail(steps, (level + steps * law.offset) * law.rate_parameter, side)
    if isinstance(law, NormalMinusExponential):
        gap, spread = steps * law.mean - level, law.sigma * math.sqrt(steps)

        def given(total: Array) -> Array:
            log_gamma = xlogy(steps - 1, total) - total - gammaln(steps)
            return log_gamma + log_ndtr(side * (gap - total / law.rate_parameter) / spread)

        return log_integral(given, 0, (abs(gap) + 10 * spread) * law.rate_parameter + 10 * steps + 2 * _NEGLIGIBLE)
    if isinstance(law, Pareto):
        excess = (level + steps * law.offset) / law.scale - steps
        return _log_pareto_passage(law.shape, steps, excess, 0.0, side) if excess > 0 else safe_log(side > 0)
    return None


def log_passage(law: Law, steps: int, level: float) -> float | None:
    """The log chance that one of a walk's first `steps` partial sums reaches a level above 0."""
    if isinstance(law, Exponential):
        # The ballot theorem gives the chance that the first passage comes at each step.
        earlier = np.arange(steps)
        means = (level + (earlier + 1) * law.offset) * law.rate_parameter
        return float(logsumexp(np.log(means[0] / means) + _log_poisson(earlier, means)))
    if isinstance(law, Pareto):
        if not law.centred:
            return log_sum_tail(law, steps, level)
        return _log_pareto_passage(law.shape, steps, level / law.scale, law.offset / law.scale - 1)
    if isinstance(law, Gaussian) and law.isotropic:
        step, sigma = norm(scale=law.sigma), float(law.sigma)
        return _log_smooth_passage(step.logpdf, step.logsf, steps, level, sigma, 10 * sigma * math.sqrt(steps))
    if isinstance(law, NormalMinusExponential):
        fall = 10 * law.spread * math.sqrt(steps) + 20 / law.rate_parameter
        return _log_smooth_passage(law.log_density, law.log_tail, steps, level, law.sigma, fall)
    return None


def _log_smooth_passage(
    log_density: Callable[[Array], Array],
    log_tail: Callable[[Array], Array],
    steps: int,
    level: float,
    detail: float,
    fall: float,
) -> float | None:
    """Backward recursion on the chance of reaching the level from each distance below it.

    Args:
        detail: the finest scale on which the step's density changes.
        fall: how far under its start a walk can go and still matter.
    """
    depths, weights = gauss_panels(0, level + fall, min(math.ceil((level + fall) / detail / 1.5), _MOST_NODES))
    if len(depths) > _MOST_NODES or steps * len(depths) ** 2 > _MOST_WORK:
        return None
    starts = np.append(depths, level)
    kernel, at_once = np.exp(log_density(starts[:, None] - depths)) * weights, np.exp(log_tail(starts))
    chances = at_once
    for _ in range(steps - 1):
        chances = at_once + kernel @ chances[:-1]
    return math.log(chances[-1]) if chances[-1] > 0 else None


def _log_pareto_passage(shape: float, steps: int, level: float, drift: float, side: int = 1) -> float | None:
    """The same for steps y - drift with P(y > t) = (1 + t)^-shape, on grids that thin out away from both ends.

    A `side` of -1 gives the chance of no passage.
    """
    if steps > _MOST_PARETO_STEPS:
        return None

    def at_resolution(panels: int) -> float:
        # Twice as deep as the walk can go, so that the grid's end does not bend the spline where it matters.
        grid = np.linspace(0, math.log1p(2 * (level + steps * drift)), 32 * panels)
        reach = np.expm1(grid)[:, None] + drift
        nodes, weights = gauss_panels(0, 1, panels)
        half = np.log1p(reach / 2)
        near, weights = np.expm1(half * nodes), weights * half * np.exp(half * nodes)
        jumps = np.hstack([near, reach - near])
        kernel = np.hstack([weights, weights]) * shape * (1 + jumps) ** (-shape - 1)
        left, at_once = np.minimum(np.log1p(reach - jumps), grid[-1]), (1 + reach[:, 0]) ** -shape
        log_chances = CubicSpline(grid, np.log(at_once))
        for _ in range(steps - 1):
            log_chances = CubicSpline(grid, np.log(at_once + (kernel * np.exp(log_chances(left))).sum(1)))
        above = min(float(log_chances(math.log1p(level))), 0.0)
        return above if side > 0 else safe_log(-math.expm1(above))

    if (1 + 2 * (level + (steps + 1) * drift)) ** -shape == 0:
        return None
    coarse, fine = at_resolution(16), at_resolution(24)
    return fine if abs(fine - coarse) < _AGREEMENT else None


def _log_gamma_tail(count: int, x: float, side: int) -> float:
    """A sum of `count` unit exponentials exceeds x when a Poisson process has fewer than `count` points by then."""
    if x <= 0:
        return 0.0 if side > 0 else -math.inf
    above = min(float(logsumexp(_log_poisson(np.arange(count), x))), 0.0)
    if side > 0:
        return above
    if x >= count:
        return math.log(-math.expm1(above))
    return float(logsumexp(_log_poisson(np.arange(count, 3 * count + 100), x)))


def _log_poisson(counts: np.ndarray, mean: Array | float) -> Array:
    return xlogy(counts, mean) - mean - gammaln(counts + 1)


def _loadings(correlation: Array) -> Array | None:
    """The vector whose products are the correlations between different elements, if there is one."""
    between = correlation - np.diag(np.diag(correlation))
    first, second = np.unravel_index(np.abs(between).argmax(), between.shape)
    strongest = between[first, second]
    if abs(strongest) < _ROUNDING:
        return np.zeros(len(between))
    third = np.abs(between[first] * between[second]).argmax()
    shared = abs(between[first, third] * between[second, third]) > _ROUNDING**2
    square = strongest * between[first, third] / between[second, third] if shared else abs(strongest)
    if square <= 0:
        return None
    loadings = between[first] / math.sqrt(square)
    loadings[first] = math.sqrt(square)
    misfit = np.outer(loadings, loadings) - np.diag(loadings**2) - between
    # Near a loading of 1 the integrand has steps too sharp for the grid.
    return loadings if np.abs(misfit).max() < _ROUNDING and np.abs(loadings).max() < 0.9999 else None


def gauss_panels(low: float, high: float, count: int) -> tuple[Array, Array]:
    """Nodes and weights of the 8-point Gauss-Legendre rule on each of `count` equal panels."""
    nodes, weights = roots_legendre(8)
    width = (high - low) / count
    return (low + width * (np.arange(count)[:, None] + (nodes + 1) / 2)).ravel(), np.tile(weights * width / 2, count)
