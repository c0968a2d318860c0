"""What `auto` learns before it commits to a method: where failures lie, and which proposals reach them all.

Three searches with different blind spots feed it. Gradients find each rival's region but need a slope. The pilot
run needs only rising margins, but follows the highest. Inflated noise needs neither, but sees little in many
dimensions.
"""

import math
from contextlib import suppress

import numpy as np
import torch
from scipy.special import log_ndtr, ndtri_exp, softmax
from torch import Tensor

from nnrare.core import Problem, Run, work
from nnrare.estimators.big_jump import BigJump
from nnrare.estimators.shift import AveragedShift
from nnrare.sampling.chains import LOW_DIMENSION
from nnrare.sampling.importance import weights_at
from nnrare.sampling.levels import LevelPilot, more_failures
from nnrare.sampling.proposals.base import Proposal
from nnrare.sampling.proposals.gaussian_mixture import Blend, clusters, fit_gaussians
from nnrare.sampling.proposals.jumps import Jumps
from nnrare.sampling.proposals.tilt_mixture import TiltMixture, by_mass
from nnrare.search.averaged import DRAWS, NEGLIGIBLE, DesignPoints, design_points_near, find_design_points, tiltable_law
from nnrare.search.inflated import inflated_failures
from nnrare.search.local import LimitState, pull_in
from nnrare.stats.weights import log_sum
from nnrare.support.arrays import Array, to_array, to_tensor
from nnrare.support.devices import HOST_ELEMENTS
from nnrare.support.errors import NotApplicable

# Each round of restarts follows as many failures as these multiply-adds buy at one step, within these counts.
_RESTART_WORK = 3e7
_RESTARTS = (6, 64)
_RESTART_ROUNDS = 4
# A restart begins near its end, so it averages over fewer draws.
_DRAWS = DRAWS // 2
# A failure is poorly served if it takes this many samples to get there once, and restarts go on while this share is.
_POORLY_SERVED = 500
_POOR_SHARE = 0.01
#: Where this share stays poorly served the margin is rough, and no number of single tilts will serve it.
ROUGH_SHARE = 0.3
# A round of restarts must cut that share by the first factor, or by the second if the margin looks rough.
_PROGRESS = (0.85, 0.6)
# With a rough margin, failures happen short of where the mean margin is 0, so shorter tilts are offered too.
_SHORTENINGS = (1.0, 0.85, 0.7)
# The share of a proposal that goes by the searches' distances alone, in case the pilot run missed a region.
_SEARCHED_SHARE = 0.3
# Two tilts within this many sigmas are the same.
_SAME = 0.5
# A design point this much beyond the least squared distance carries about 2% as much.
_MATTERS_WITHIN = 8.0
# Guides lie within this much of the least squared distance.
_GUIDES_WITHIN = 16.0
_MOST_GUIDES = 128
# A centre fitted to n failures multiplies the weights' variance by about exp(dim / n).
_FAILURES_PER_DIMENSION = 8


class Exploration:
    """The searches' findings so far.

    Attributes:
        design_points: from gradient search, where the problem has gradients and light tails.
        guides: points [k, dim] in the normal space, at failure regions found without a pilot run.
        fitted_to_pilot: whether a proposal was built on the pilot run's failures, which then no longer test it.
        jumps: under Pareto noise, the big-jump proposal, if some element can fail alone.
    """

    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._run = problem, run
        self._restarts = int(np.clip(_RESTART_WORK / (DRAWS * work(problem)), *_RESTARTS))
        self.design_points: DesignPoints | None = None
        self.fitted_to_pilot = False
        self.guides: Array = np.empty((0, problem.dim))
        self.jumps: Jumps | None = None
        with run.share(0.2):
            if problem.law.heavy_tailed:
                with suppress(NotApplicable):
                    self.jumps = Jumps(problem, run)
            elif problem.differentiable:
                self.design_points = find_design_points(problem, run)
        if self.jumps:
            likeliest = np.argsort(-self.jumps.log_chances)[:_MOST_GUIDES]
            self.guides = np.zeros((len(likeliest), problem.dim))
            self.guides[np.arange(len(likeliest)), likeliest] = -ndtri_exp(self.jumps.log_chances[likeliest])
        self._look_inflated(1, np.empty((0, problem.dim)))

    @property
    def gradients_reach(self) -> bool:
        """Whether gradients have led to a failure."""
        return self.design_points is not None and bool(self.design_points.reached.any())

    @property
    def log_expected(self) -> float:
        """A rough log probability from the guides alone; minus infinity if there are none."""
        return log_sum(log_ndtr(-np.linalg.norm(self.guides, axis=1)))

    def look_again(self, effort: int, failures: list[Tensor]) -> None:
        """Search more widely, and also where other methods have found these failures."""
        known = to_array(torch.cat(failures)) if failures else np.empty((0, self._problem.dim))
        self._look_inflated(effort, self._run.stream.numpy.permutation(known))

    def _look_inflated(self, effort: int, known: Array) -> None:
        if self._problem.law.heavy_tailed and self._problem.dim > LOW_DIMENSION:
            return
        run, view = self._run, self._problem.in_normal_space
        with run.share(0.1):
            found = inflated_failures(view, run, effort)
            if self.design_points is not None:
                starts = to_tensor(np.concatenate([known[: len(found) + self._restarts], found]), run.device)
                self._explain(starts, effort * self._restarts)
            if self.design_points is not None and self.gradients_reach:
                guides = self.design_points.shifts(self.design_points.significant(_GUIDES_WITHIN))
            else:
                guides = np.concatenate([self.guides, found, _centres(view, found, run), _centres(view, known, run)])
        squares = np.square(guides).sum(1)
        order = np.argsort(squares)[:_MOST_GUIDES]
        self.guides = guides[order[squares[order] <= squares.min(initial=math.inf) + _GUIDES_WITHIN]]

    def searched(self, pilot: LevelPilot) -> tuple[str, Proposal] | None:
        """The proposal from jump heights or gradient search, restarted from failures that it serves poorly."""
        failures, log_probability = pilot.failures, pilot.log_probability
        if self.jumps:
            return BigJump.name, self.jumps
        if self.design_points is None:
            return None
        proposal, worst = _tilt_mixture(self.design_points, failures), math.inf
        with self._run.share(0.15):
            for _ in range(_RESTART_ROUNDS * (failures is not None)):
                assert failures is not None
                poor = np.ones(len(failures), bool)
                if proposal:
                    poor = poorly_served(proposal, failures, log_probability)
                if poor.mean() <= _POOR_SHARE or poor.mean() > _PROGRESS[int(worst > ROUGH_SHARE)] * worst:
                    break
                worst, self.fitted_to_pilot = poor.mean(), True
                rows = self._run.stream.numpy.permutation(np.flatnonzero(poor))[: self._restarts]
                self._restart(failures[rows.tolist()])
                proposal = _tilt_mixture(self.design_points, failures)
        return None if proposal is None else (AveragedShift.name, proposal)

    def fitted(self, pilot: LevelPilot) -> tuple[str, Proposal] | None:
        """The proposal that needs no gradient: Gaussians fitted to the pilot's failures, and more at the guides."""
        view, parts = self._problem.in_normal_space, []
        if pilot.failures is not None:
            # Where gradients have given a centre, only shape is left to fit, which many dimensions do not allow.
            if view.dim > LOW_DIMENSION and self.gradients_reach:
                return None
            with self._run.share(0.1):
                count = min(_FAILURES_PER_DIMENSION * view.dim, HOST_ELEMENTS // (2 * view.dim))
                failures, self.fitted_to_pilot = more_failures(pilot, count, self._run), True
            parts.append((1 - _SEARCHED_SHARE, fit_gaussians(view, failures, self._run.stream)))
        if self.jumps and parts:
            parts.append((_SEARCHED_SHARE, self.jumps))
        if len(self.guides):
            shares = by_mass(np.linalg.norm(self.guides, axis=1), 0.3)
            parts.append((_SEARCHED_SHARE, TiltMixture(view, self.guides, shares)))
        return ("fitted-mixture", Blend(*parts)) if parts else None

    def _explain(self, failures: Tensor, count: int) -> None:
        """Restart from `count` of the failures that no point accounts for, while that finds points that matter."""
        for _ in range(_RESTART_ROUNDS):
            assert self.design_points is not None
            known, failures = len(self.design_points.tilts), _unexplained(self.design_points, failures)
            self._restart(failures[:count])
            failures = failures[count:]
            if not _is_distinct(self.design_points, _MATTERS_WITHIN)[known:].any():
                return

    def _restart(self, failures: Tensor) -> None:
        assert self.design_points is not None
        affordable = self._run.remaining // (30 * _DRAWS)
        if len(failures[:affordable]):
            self.design_points = self.design_points.join(
                design_points_near(self._problem, self._run, failures[:affordable], draws=_DRAWS)
            )


def poorly_served(proposal: Proposal, failures: Tensor, log_probability: float) -> np.ndarray:
    return weights_at(proposal, failures) > log_probability + math.log(_POORLY_SERVED)


def _unexplained(design_points: DesignPoints, failures: Tensor) -> Tensor:
    """The failures that are not even halfway along any point."""
    if not design_points.reached.any() or not len(failures):
        return failures
    known = TiltMixture(
        design_points.problem, design_points.tilts[design_points.reached], np.ones(design_points.reached.sum())
    )
    ratios = known.log_ratios(design_points.problem.law.from_normal(failures))
    return failures[
        (ratios < to_tensor(design_points.distances[design_points.reached] ** 2 / 4, failures.device)).all(1)
    ]


def _centres(view: Problem, failures: Array, run: Run) -> Array:
    """Failing centres of clusters of failures, in which the noise across each region has averaged out."""
    groups = [
        group for count in (1, 2, 4, 8, 16) if count < len(failures) for group in clusters(failures, count, run.stream)
    ]
    if not groups:
        return failures[:0]
    centres, limit_state = 1.3 * np.array([group.mean(0) for group in groups]), LimitState.of_problem(view, run)
    return pull_in(limit_state, centres[limit_state.margins(centres).max(1) >= 0])


def _is_distinct(design_points: DesignPoints, within: float) -> np.ndarray:
    """Which points lie within this much of the least squared distance, and repeat no earlier one."""
    kept = design_points.significant(within)
    places = torch.from_numpy(design_points.shifts(kept))
    kept[kept] = ~np.tril(to_array(torch.cdist(places, places)) < _SAME, -1).any(1)
    return kept


def _tilt_mixture(design_points: DesignPoints, failures: Tensor | None) -> TiltMixture | None:
    """Tilts to the points that matter, with shares that fit the failures."""
    view, kept = design_points.problem, np.flatnonzero(_is_distinct(design_points, NEGLIGIBLE))
    if not len(kept):
        return None
    tilts, shares = design_points.tilts[kept], by_mass(design_points.distances[kept], 0.2)
    if failures is None:
        return TiltMixture(view, tilts, shares)
    tilts = np.concatenate([shortening * tilts for shortening in _SHORTENINGS])
    fitted = np.full(len(tilts), 1 / len(tilts))
    ratios = softmax(to_array(TiltMixture(view, tilts, fitted).log_ratios(tiltable_law(view).from_normal(failures))), 1)
    for _ in range(20):  # expectation-maximisation
        fitted *= (ratios / np.maximum(ratios @ fitted, 1e-300)[:, None]).mean(0)
    fitted *= (1 - _SEARCHED_SHARE) * (fitted > 0.1 / len(failures))
    fitted[: len(shares)] += _SEARCHED_SHARE * shares
    return TiltMixture(view, tilts, fitted)
