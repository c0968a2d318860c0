"""Importance sampling from one Gaussian fitted to the failures, in the normal space beneath the law.

From Beh, Shadmi and Simatos, "Insight from the Kullback-Leibler divergence into adaptive importance sampling schemes
for rare event analysis in high dimension". The Gaussian nearest to the failures has their mean and covariance. The
failures come from the cross-entropy method's rising levels (Algorithm 2), or from Markov chains. Every fitted number
adds noise to the weights, so a full covariance needs a sample that grows as the dimension squared, while fitting the
variance along a few directions needs one that grows only linearly.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from nnrare.core import GRADIENT_COST, Estimate, Problem, Run
from nnrare.estimators.base import require_between, require_choice, require_gradients
from nnrare.sampling.importance import pilot_failures, sampler, tested, weigh, weights_at
from nnrare.sampling.importance_function import ImportanceFunction
from nnrare.sampling.intervals.averaging import PILOT_SAMPLES, averaged, collect, faults
from nnrare.sampling.proposals.adaptive import Adaptation, by_chains, by_levels
from nnrare.stats.spiked import SpikedGaussian, WeightedSample
from nnrare.support.arrays import Array, to_array, to_tensor
from nnrare.support.devices import HOST_ELEMENTS
from nnrare.support.errors import InputError, NotApplicable
from nnrare.theory.adaptive import CRITICAL_VARIANCE, has_finite_variance, sampled_divergence

# Each fit takes this many points for each number that it estimates, and never fewer than this count. Noise in one
# fit makes the next one's weights uneven, and with half as many points that feeds on itself.
_POINTS_A_PARAMETER = 16
_FEWEST_POINTS = 500
# Up to this dimension a full covariance costs little, and it follows curved and many-sided events far better.
_LARGEST_FULL = 24
# Beyond this dimension the weights that link the levels degenerate on clipped images. Chains need no weights.
_LARGEST_BY_LEVELS = 200
_DEFAULT_ELITE = 0.2
_DEFAULT_RANK = 3
# The fitted variance across a rare event's edge is near 0. This floor keeps three moments of the weights finite.
_DEFAULT_FLOOR = 0.7
# The share of the budget that fitting may take.
_FITTING_SHARE = 0.7
# Gradients are taken at this many of the points.
_GRADIENTS = 256


@dataclass(frozen=True, kw_only=True)
class CrossEntropy:
    """Importance sampling from a Gaussian fitted to the failures.

    Attributes:
        covariance: `identity` fits the mean only, `full` the whole covariance, `projected` a few variances.
            By default it is full up to 24 dimensions, and projected beyond or if directions are given.
        directions: those of a projection: `mean` (the default), the covariance's ranked `eigen`vectors, or the
            leading directions of the score's `gradient`.
        rank: how many eigenvector or gradient directions, by default 3.
        fit: where the points come from: rising `levels`, or `mcmc` in the failure set. By default levels up to
            200 dimensions or if elite is given, and mcmc beyond.
        points: how many points each fit takes; by default 16 for each number that it estimates.
        elite: the share of draws that passes each level, by default 0.2. It is halved when the level stalls.
        floor: the least variance in any direction, by default 0.7. At 0.5 or below the weights' variance can be
            infinite; 0 is the paper's algorithm.
    """

    name: ClassVar[str] = "cross-entropy"

    covariance: str | None = None
    directions: str | None = None
    rank: int | None = None
    fit: str | None = None
    points: int | None = None
    elite: float | None = None
    floor: float | None = None

    def __post_init__(self) -> None:
        require_choice("covariance", self.covariance or "full", ("identity", "projected", "full"))
        require_choice("directions", self.directions or "mean", ("mean", "eigen", "gradient"))
        require_choice("fit", self.fit or "levels", ("levels", "mcmc"))
        require_between("rank", self.rank, 1)
        require_between("points", self.points, 2)
        require_between("elite", self.elite, 0.01, 0.5)
        require_between("floor", self.floor, 0, 1)
        for option, applies, condition in (
            ("directions", self.covariance in (None, "projected"), "covariance=projected"),
            ("rank", self.directions in ("eigen", "gradient"), "directions=eigen or gradient"),
            ("elite", self.fit != "mcmc", "fit=levels"),
            ("floor", self.covariance != "identity", "covariance=projected or full"),
        ):
            if getattr(self, option) is not None and not applies:
                raise InputError(f"{self.name}'s option {option} works only with {condition}")

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        full = self.directions is None and problem.dim <= _LARGEST_FULL
        levels = self.elite is not None or problem.dim <= _LARGEST_BY_LEVELS
        covariance = self.covariance or ("full" if full else "projected")
        return replace(self, covariance=covariance, fit=self.fit or ("levels" if levels else "mcmc"))._run(problem, run)

    def _run(self, problem: Problem, run: Run) -> Estimate:
        if self.directions == "gradient":
            require_gradients(f"{self.name} with directions=gradient", problem)
        points, fitter = self._points(problem.dim), partial(self._fitted, run)
        with run.share(_FITTING_SHARE):
            if self.fit == "levels":
                found = by_levels(problem, run, fitter, points, self.elite or _DEFAULT_ELITE)
            else:
                found = by_chains(problem, run, fitter, points)
        if not found.reached:
            # The levels may have stopped just short. Otherwise a long run would only spend the budget.
            with run.share(0.5):
                trial = collect(sampler(found.proposal, run), run, PILOT_SAMPLES)
            if faults(trial):
                return self._judged(self._unreached(averaged(self.name, trial, run), found), found, problem.dim)
        return self._judged(self._sampled(problem, found, run), found, problem.dim)

    def _parameters(self, dim: int) -> float:
        """How many numbers a fit estimates, counting each eigenvector as one vector."""
        if self.covariance == "full":
            return dim + dim * (dim + 1) / 4  # an error in a variance costs half as much as one in the mean
        return dim * (1 + min(self.rank or _DEFAULT_RANK, dim) / 2 * (self.directions == "eigen"))

    def _points(self, dim: int) -> int:
        most = HOST_ELEMENTS // dim
        if self.points is not None and self.points > most:
            raise InputError(f"points must be at most {most:,} in {dim:,} dimensions, to fit in memory")
        needs_matrix = self.covariance == "full" or self.directions == "eigen"
        if (self.points is None and self._parameters(dim) > most) or (needs_matrix and dim > most):
            remedy = "the default covariance" if dim <= most else "averaged, subset or auto"
            raise NotApplicable(
                f"{self.name} needs more points for this fit in {dim:,} dimensions than memory holds; use {remedy}"
            )
        return self.points or min(max(math.ceil(_POINTS_A_PARAMETER * self._parameters(dim)), _FEWEST_POINTS), most)

    def _fitted(self, run: Run, sample: WeightedSample, importance: ImportanceFunction, level: float) -> SpikedGaussian:
        if self.covariance == "identity":
            return SpikedGaussian.shifted(sample.mean)
        if self.covariance == "full":
            directions = sample.ranked_eigenvectors()
        elif self.directions == "eigen":
            directions = sample.ranked_eigenvectors()[: self.rank or _DEFAULT_RANK]
        elif self.directions == "gradient":
            directions = _gradient_directions(sample, importance, level, run)[: self.rank or _DEFAULT_RANK]
        else:
            directions = sample.mean_direction()
        return sample.fit(directions, _DEFAULT_FLOOR if self.floor is None else self.floor)

    def _sampled(self, problem: Problem, found: Adaptation, run: Run) -> Estimate:
        failures = pilot_failures(problem, run)
        estimate, weights = weigh(self.name, found.proposal, run, failures)
        if failures is not None and weights.hits:
            divergence = sampled_divergence(weights_at(found.proposal, failures), estimate.log_probability)
            estimate = replace(estimate, details={"divergence": divergence})
        return tested(estimate, weights, run)

    def _unreached(self, estimate: Estimate, found: Adaptation) -> Estimate:
        return replace(estimate, log_interval=(estimate.log_interval[0], 0.0)).doubted(
            f"the fit did not reach the event in {found.levels} levels; raise --max-evaluations, or use subset or auto"
        )

    def _judged(self, estimate: Estimate, found: Adaptation, dim: int) -> Estimate:
        law = found.proposal.law
        details = {
            "covariance": self.covariance,
            "fit": self.fit,
            "levels": found.levels,
            "fit_size": found.effective_size,
            "smallest_variance": law.smallest_variance,
        }
        estimate = replace(estimate, details={**estimate.details, **details})
        if not has_finite_variance(law):
            estimate = estimate.doubted(
                f"the proposal's variance falls to {law.smallest_variance:.2g} in one direction, and at "
                f"{CRITICAL_VARIANCE} or below the weights' variance can be infinite, which voids the interval; "
                "raise floor"
            )
        if estimate.status == "unreliable" and 0 < found.effective_size < self._parameters(dim):
            estimate = estimate.warned(
                f"the last fit had {found.effective_size:,.0f} effective points, too few in {dim:,} dimensions; "
                "raise points and the budget, fit fewer directions, or use fit=mcmc"
            )
        return estimate


def _gradient_directions(sample: WeightedSample, importance: ImportanceFunction, level: float, run: Run) -> Array:
    """The directions in which a smoothed indicator of the level changes most over the sample, the largest first.

    From Uribe, Papaioannou, Marzouk and Straub, "Cross-entropy-based importance sampling with failure-informed
    dimension reduction for rare event simulation".
    """
    count = max(min(_GRADIENTS, run.remaining // GRADIENT_COST), 1)
    rows = run.stream.numpy.choice(len(sample.x), count, p=sample.weights)
    margins, gradients = run.gradients(
        importance.problem, to_tensor(sample.x[rows], run.device), lambda part, _: (part * importance.units).argmax(1)
    )
    units = to_array(importance.units[(margins * importance.units).argmax(1)])
    excess = np.maximum(to_array(importance.of_margins(margins)) - level, 0)
    # The slope of the log of a logistic step whose width is the mean excess, up to a constant.
    slopes = units / (1 + np.exp(excess / (excess.mean() or 1)))
    return np.linalg.svd(slopes[:, None] * to_array(gradients), full_matrices=False)[2]
