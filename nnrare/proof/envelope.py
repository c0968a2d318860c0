"""An envelope of one branch's failures, for a network with one hidden layer. It needs no tree and no neuron bounds.

Wherever the branch fails, exp(multipliers @ conditions) is at least 1. The exponent is a sum of terms w relu(z), one
for each neuron. If w is negative, the term lies under a line through 0. If it is positive, it lies under the parabola
that touches it at z = ±t. So the failures lie under the exponential of a quadratic, whose mean under Gaussian noise has
a closed form: a Chernoff bound that holds at any distance. Its logarithm is convex in the quadratic's coefficients, and
Newton's method minimises it. Other laws come in through a `Majorant`.

Between each term's exponential and its parabola's lies a hyperbolic cosine, which is a mixture of two tilts. Those keep
the tilts in a bounded range, so that the majorant need only hold there, and they are what a sampler draws from.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dtrtri

from nnrare.laws import Gaussian
from nnrare.laws.base import Tiltable
from nnrare.networks.dense import DenseNetwork
from nnrare.proof.majorant import Majorant, majorant
from nnrare.proof.problem import ReluProblem
from nnrare.stats.weights import log_sum
from nnrare.support.arrays import Array, Indices

# The search starts from so small a tilt, in standard deviations of the conditions, that the bound is finite.
_FIRST_TILT = 0.1
# A search has converged when a step lowers the logarithm of its bound by less than this.
_LEAST_GAIN = 0.02
_HALVINGS = 8
# A majorant reads the law at this many tilts on each side: a few at first, since most branches need no second step.
_READINGS = (3, 12)
# A majorant costs about as much as this many of Newton's steps, so that many are made with each.
_STEPS_A_MAJORANT = 3
# What a step costs in multiply-adds: this much, and this much for each cube of the neurons.
_STEP_WORK, _CUBIC_WORK = 2e7, 3
# The envelopes that have not converged may hold this share of the others' mass.
_MINOR = 0.1
# Each condition is raised by this share of the size of its terms.
_FLOAT32_ROOM = 1e-6
_TINY = 1e-100


class Coefficients(NamedTuple):
    """A multiplier for each condition; and for each neuron its line's slope, from 0 to 1, and its parabola's t."""

    multipliers: Array
    shares: Array
    touches: Array

    def towards(self, other: "Coefficients", part: float) -> "Coefficients":
        return Coefficients(*(own + part * (theirs - own) for own, theirs in zip(self, other, strict=True)))


@dataclass(frozen=True)
class NeuronLaw:
    """The Gaussian law of the neurons' inputs z, under a majorant of the noise, with that majorant's constant."""

    constant: float
    means: Array
    covariance: Array


class Envelope:
    """`exp(constant + slopes @ z + curvatures @ z[curved]**2 / 2)`, which is at least 1 wherever the branch fails.

    Attributes:
        weights: each neuron's w.
        curved: the neurons whose w is positive.
        log_mass: the log of its mean under `neurons`, which may be infinite.
        means, covariance: those of z, when `neurons` is weighted by the envelope.
    """

    def __init__(self, conditions: DenseNetwork, coefficients: Coefficients, neurons: NeuronLaw) -> None:
        self.conditions, self.coefficients, self.neurons = conditions, coefficients, neurons
        self.weights = weights = coefficients.multipliers @ conditions.weights[1]
        self.curved: Indices = np.flatnonzero(weights > 0)
        self.touches = coefficients.touches[self.curved]
        self.slopes = weights * np.where(weights > 0, 0.5, coefficients.shares)
        self.curvatures = weights[self.curved] / (2 * self.touches)
        self.constant = float(coefficients.multipliers @ conditions.biases[1] + weights[self.curved] @ self.touches / 4)

        roots, shifted = np.sqrt(self.curvatures), neurons.means + neurons.covariance @ self.slopes
        across = neurons.covariance[self.curved] * roots[:, None]
        factor, failed = dpotrf(np.eye(len(roots)) - across[:, self.curved] * roots, lower=True)
        self.log_mass = math.inf
        if not failed:
            inverse = dtrtri(factor, lower=True)[0] if len(roots) else factor
            self._whitened, whitened_mean = inverse @ across, inverse @ (roots * shifted[self.curved])
            self.means = shifted + whitened_mean @ self._whitened
            linear = neurons.constant + self.constant + self.slopes @ (neurons.means + shifted) / 2
            self.log_mass = float(linear + whitened_mean @ whitened_mean / 2 - np.log(factor.diagonal()).sum())

    @cached_property
    def covariance(self) -> Array:
        return self.neurons.covariance + self._whitened.T @ self._whitened

    @cached_property
    def swings(self) -> Array:
        """For each curved neuron, the s at which a multiple of cosh(s z) touches its parabola's exponential at ±t."""
        # y tanh(y) = w t / 2, for y = s t.
        wanted = np.maximum(self.curvatures * self.touches**2, _TINY)
        y = np.sqrt(wanted * (wanted + 1))
        for _ in range(5):
            tanh = np.tanh(y)
            y -= (y * tanh - wanted) / (tanh + y * (1 - tanh**2))
        return y / self.touches

    @cached_property
    def log_scale(self) -> float:
        """The log of the multiple of the product of each 2 cosh(s z) that does so."""
        return float(self.curvatures @ self.touches**2 / 2 - _log_cosines(self.swings * self.touches))

    def log_heights(self, z: Array) -> Array:
        """At the neurons' inputs [n, neurons], with the cosines in place of the parabolas."""
        return self.constant + self.log_scale + z @ self.slopes + _log_cosines(z[:, self.curved] * self.swings)


class EnvelopeSearch:
    """The best `envelope` so far, if any, of the failures that meet all of these conditions.

    Attributes:
        finished: whether more work would not improve it.
    """

    def __init__(self, conditions: DenseNetwork, law: Tiltable, plain: NeuronLaw) -> None:
        self._conditions, self._law, weights = conditions, law, conditions.weights[1]
        spreads = np.sqrt(np.square(weights) @ plain.covariance.diagonal())
        spreads = np.maximum(spreads, _FIRST_TILT * np.abs(conditions.biases[1]) / 1e3 + _TINY)
        multipliers = _FIRST_TILT / spreads / len(weights)
        self._first = Envelope(conditions, _fitted(multipliers, plain.means, plain.covariance), plain)
        self.envelope: Envelope | None = None
        self.finished = self._first.log_mass == math.inf

    @property
    def log_mass(self) -> float:
        return self.envelope.log_mass if self.envelope else math.inf

    def step(self) -> None:
        before = moved = self.envelope or self._first
        log_mass = self.log_mass
        exact = isinstance(self._law, Gaussian)
        for _ in range(1 if exact else _STEPS_A_MAJORANT):
            moved = self._newton_step(moved)
        for _ in range(_HALVINGS if moved.log_mass < log_mass - _LEAST_GAIN else 1):
            if (certified := self._certified(moved)) and certified.log_mass < min(log_mass, 1.0):
                self.envelope = certified
                break
            moved = Envelope(self._conditions, before.coefficients.towards(moved.coefficients, 0.5), before.neurons)
        self.finished = not self.log_mass < log_mass - _LEAST_GAIN

    def _certified(self, envelope: Envelope) -> Envelope | None:
        """The same coefficients, under a majorant that holds for all of their tilts."""
        if isinstance(self._law, Gaussian) or envelope.log_mass == math.inf:
            return envelope
        first, swings = self._conditions.weights[0], envelope.swings
        middle, curved = envelope.slopes @ first, first[envelope.curved]
        reach, usual = swings @ np.abs(curved), (swings * np.tanh(swings * envelope.means[envelope.curved])) @ curved
        found = majorant(
            self._law, middle + usual, middle - reach, middle + reach, _READINGS[self.envelope is not None]
        )
        if found is None:
            return None
        return Envelope(self._conditions, envelope.coefficients, _neuron_law(self._conditions, found))

    def _newton_step(self, envelope: Envelope) -> Envelope:
        """A step in the multipliers, the lines' slopes and the logarithms of t, shortened until it gains."""
        (multipliers, shares, touches), weights = envelope.coefficients, envelope.weights
        last, means, covariance, curved = self._conditions.weights[1], envelope.means, envelope.covariance, weights > 0
        squares, fitted = means**2 + covariance.diagonal(), _fitted(multipliers, means, covariance)
        # The exponent's derivative in each variable is a quadratic in z. Here are its slopes at the means, and its
        # curvatures: a row for each multiplier, and one number for each neuron's own variable.
        bends = curved / (2 * touches)
        slopes, curvatures = last * np.where(curved, 0.5 + bends * means, shares), last * bends
        own_curvatures = -weights * bends
        own_slopes = np.where(curved, own_curvatures * means, weights)
        outputs = np.where(curved, means / 2 + (touches + squares / touches) / 4, shares * means)
        own_gradient = weights * np.where(curved, (touches - squares / touches) / 4, means)
        gradient = np.concatenate([self._conditions.biases[1] + last @ outputs, own_gradient])
        hessian = _congruent(covariance, slopes, own_slopes) + _congruent(covariance**2 / 2, curvatures, own_curvatures)
        # A variable that heads for a bound is held back so that it just gets there (Coleman and Li).
        room = np.where(own_gradient > 0, shares, 1 - shares) + _TINY
        own = np.where(curved, weights * (touches + squares / touches) / 4, np.abs(own_gradient) / room)
        held = np.maximum(gradient[: len(last)], 0) / (multipliers + _TINY)
        diagonal = (hessian.diagonal() + np.concatenate([held, own])) * (1 + 1e-9) + _TINY
        np.fill_diagonal(hessian, diagonal)
        _, direction, failed = dposv(hessian, -gradient, lower=True)
        for _ in range(0 if failed else _HALVINGS):
            own_step = direction[len(last) :]
            moved = Coefficients(
                np.maximum(multipliers + direction[: len(last)], 0),
                np.where(curved, fitted.shares, np.clip(shares + own_step, 0, 1)),
                np.where(curved, touches * np.exp(np.clip(own_step, -2, 2)), fitted.touches),
            )
            if (tried := Envelope(self._conditions, moved, envelope.neurons)).log_mass < envelope.log_mass:
                return tried
            direction /= 2
        return envelope


def envelopes(
    problem: ReluProblem, most_work: float, log_enough: float, stopped: Callable[[], bool]
) -> list[Envelope] | None:
    """One for each branch, or None if some branch has none within this work. The heaviest is improved first.

    Args:
        log_enough: a mass under which they need not go.
    """
    (first, last), (first_bias, last_bias) = problem.conditions.weights, problem.conditions.biases
    steps = most_work / (_STEP_WORK + _STEPS_A_MAJORANT * (_CUBIC_WORK * len(first) ** 3 + len(first) * first.size))
    if steps < len(problem.conjunctions):
        return None
    plain = _neuron_law(problem.conditions, Majorant(0.0, *problem.moments))
    # The model rounds in float32, and an atom of the law may lie just where that decides.
    sizes = np.abs(first_bias) + np.abs(first) @ (np.abs(problem.moments[0]) + np.sqrt(problem.moments[1]))
    last_bias = last_bias + _FLOAT32_ROOM * (np.abs(last) @ sizes + np.abs(last_bias))
    searches = [
        EnvelopeSearch(DenseNetwork((first, last[rows]), (first_bias, last_bias[rows])), problem.law, plain)
        for rows in map(list, problem.conjunctions)
    ]
    for _ in range(int(steps)):
        log_masses, finished = np.array([(search.log_mass, search.finished) for search in searches]).T
        log_settled = max(log_sum(log_masses[finished > 0]) + math.log(_MINOR), log_enough)
        if log_sum(log_masses[finished == 0]) <= log_settled or stopped():
            break
        searches[np.where(finished, -np.inf, log_masses).argmax()].step()
    found = [search.envelope for search in searches if search.envelope]
    return found if len(found) == len(searches) else None


def _neuron_law(network: DenseNetwork, noise: Majorant) -> NeuronLaw:
    scaled = network.weights[0] * np.sqrt(noise.variances)
    return NeuronLaw(noise.constant, network.biases[0] + network.weights[0] @ noise.means, scaled @ scaled.T)


def _log_cosines(x: Array) -> Array:
    """The sum of log(2 cosh x) over the last axis."""
    sizes = np.abs(x)
    return (sizes + np.log1p(np.exp(-2 * np.minimum(sizes, 20)))).sum(-1)


def _fitted(multipliers: Array, means: Array, covariance: Array) -> Coefficients:
    """The lines and parabolas that are lowest on average, for neurons of this law."""
    return Coefficients(multipliers, np.where(means > 0, 1.0, 0.0), np.sqrt(means**2 + covariance.diagonal()) + _TINY)


def _congruent(matrix: Array, rows: Array, diagonal: Array) -> Array:
    """`a @ matrix @ a.T`, where a is these rows above a diagonal matrix."""
    left = np.concatenate([rows @ matrix, diagonal[:, None] * matrix])
    return np.concatenate([left @ rows.T, left * diagonal], 1)
