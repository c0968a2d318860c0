"""What `auto` learns before it commits to a method: where failures lie, and which proposals reach them all.

Three searches with different blind spots feed it. Gradients find each rival's region but need a slope. The scouting
run needs only rising margins, but follows the highest. Inflated noise needs neither, but sees little in many
dimensions.
"""

import math
from contextlib import suppress

import numpy as np
import torch
from scipy.special import log_ndtr, ndtri_exp, softmax
from torch import Tensor

from nnrare.core.problem import Problem
from nnrare.core.run import Run, work
from nnrare.estimators.big_jump import BigJump, Jumps
from nnrare.estimators.shift import AveragedShift
from nnrare.sampling.importance import Proposal, weights_at
from nnrare.sampling.kernels import LOW_DIMENSION
from nnrare.sampling.levels import Scouting, more_failures
from nnrare.sampling.particles import MOST_ELEMENTS
from nnrare.sampling.proposals.gaussian_mixture import Blend, clusters, fit_gaussians
from nnrare.sampling.proposals.tilt_mixture import TiltMixture, by_mass
from nnrare.search.averaged import DRAWS, NEGLIGIBLE, Targets, find_targets, targets_near, tiltable_law
from nnrare.search.local import Surface, pull_in
from nnrare.search.wide import wide_failures
from nnrare.stats.weights import log_sum
from nnrare.support.arrays import Array, to_array, to_tensor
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
# The share of a proposal that goes by the searches' distances alone, in case the scouting run was blind.
_SEARCHED_SHARE = 0.3
# Two tilts within this many sigmas are the same.
_SAME = 0.5
# A target this much beyond the least squared distance carries about 2% as much.
_MATTERS_WITHIN = 8.0
# Guides lie within this much of the least squared distance.
_GUIDES_WITHIN = 16.0
_MOST_GUIDES = 128
# A centre fitted to n failures multiplies the weights' variance by about exp(dim / n).
_FAILURES_PER_DIMENSION = 8


class Survey:
    """The searches' findings so far.

    Attributes:
        targets: from gradient search, where the problem has gradients and light tails.
        guides: points [k, dim] in the normal space, at failure regions found without climbing.
        taught: whether a proposal was built on scouted failures, which then no longer test it.
        jumps: under Pareto noise, the big-jump proposal, if some element can fail alone.
    """

    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._run = problem, run
        self._restarts = int(np.clip(_RESTART_WORK / (DRAWS * work(problem)), *_RESTARTS))
        self.targets: Targets | None = None
        self.taught = False
        self.guides: Array = np.empty((0, problem.dim))
        self.jumps: Jumps | None = None
        with run.share(0.2):
            if problem.law.heavy_tailed:
                with suppress(NotApplicable):
                    self.jumps = Jumps(problem, run)
            elif problem.differentiable:
                self.targets = find_targets(problem, run)
        if self.jumps:
            likeliest = np.argsort(-self.jumps.log_chances)[:_MOST_GUIDES]
            self.guides = np.zeros((len(likeliest), problem.dim))
            self.guides[np.arange(len(likeliest)), likeliest] = -ndtri_exp(self.jumps.log_chances[likeliest])
        self._look_wide(1, np.empty((0, problem.dim)))

    @property
    def has_slope(self) -> bool:
        """Whether gradients have led to a failure."""
        return self.targets is not None and bool(self.targets.reached.any())

    @property
    def log_expected(self) -> float:
        """A rough log probability from the guides alone; minus infinity if there are none."""
        return log_sum(log_ndtr(-np.linalg.norm(self.guides, axis=1)))

    def look_again(self, effort: int, failures: list[Tensor]) -> None:
        """Search more widely, and also where other methods have found these failures."""
        known = to_array(torch.cat(failures)) if failures else np.empty((0, self._problem.dim))
        self._look_wide(effort, self._run.stream.numpy.permutation(known))

    def _look_wide(self, effort: int, known: Array) -> None:
        if self._problem.law.heavy_tailed and self._problem.dim > LOW_DIMENSION:
            return
        run, view = self._run, self._problem.in_normal_space
        with run.share(0.1):
            found = wide_failures(view, run, effort)
            if self.targets is not None:
                starts = to_tensor(np.concatenate([known[: len(found) + self._restarts], found]), run.device)
                self._explain(starts, effort * self._restarts)
            if self.targets is not None and self.has_slope:
                guides = self.targets.shifts(self.targets.significant(_GUIDES_WITHIN))
            else:
                guides = np.concatenate([self.guides, found, _centres(view, found, run), _centres(view, known, run)])
        squares = np.square(guides).sum(1)
        order = np.argsort(squares)[:_MOST_GUIDES]
        self.guides = guides[order[squares[order] <= squares.min(initial=math.inf) + _GUIDES_WITHIN]]

    def searched(self, scouting: Scouting) -> tuple[str, Proposal] | None:
        """The proposal from jump heights or gradient search, with further searches where scouted failures ask."""
        failures, log_probability = scouting.failures, scouting.log_probability
        if self.jumps:
            return BigJump.name, self.jumps
        if self.targets is None:
            return None
        proposal, worst = _tilt_mixture(self.targets, failures), math.inf
        with self._run.share(0.15):
            for _ in range(_RESTART_ROUNDS * (failures is not None)):
                assert failures is not None
                poor = np.ones(len(failures), bool)
                if proposal:
                    poor = poorly_served(proposal, failures, log_probability)
                if poor.mean() <= _POOR_SHARE or poor.mean() > _PROGRESS[int(worst > ROUGH_SHARE)] * worst:
                    break
                worst, self.taught = poor.mean(), True
                rows = self._run.stream.numpy.permutation(np.flatnonzero(poor))[: self._restarts]
                self._restart(failures[rows.tolist()])
                proposal = _tilt_mixture(self.targets, failures)
        return None if proposal is None else (AveragedShift.name, proposal)

    def fitted(self, scouting: Scouting) -> tuple[str, Proposal] | None:
        """The proposal that needs no gradient: Gaussians fitted to scouted failures, and round ones at the guides."""
        view, parts = self._problem.in_normal_space, []
        if scouting.failures is not None:
            # Where gradients have given a centre, only shape is left to fit, which many dimensions do not allow.
            if view.dim > LOW_DIMENSION and self.has_slope:
                return None
            with self._run.share(0.1):
                count = min(_FAILURES_PER_DIMENSION * view.dim, MOST_ELEMENTS // (2 * view.dim))
                failures, self.taught = more_failures(scouting, count, self._run), True
            parts.append((1 - _SEARCHED_SHARE, fit_gaussians(view, failures, self._run.stream)))
        if self.jumps and parts:
            parts.append((_SEARCHED_SHARE, self.jumps))
        if len(self.guides):
            shares = by_mass(np.linalg.norm(self.guides, axis=1), 0.3)
            parts.append((_SEARCHED_SHARE, TiltMixture(view, self.guides, shares)))
        return ("fitted-mixture", Blend(*parts)) if parts else None

    def _explain(self, failures: Tensor, count: int) -> None:
        """Restart from `count` of the failures that no target accounts for, while that finds targets that matter."""
        for _ in range(_RESTART_ROUNDS):
            assert self.targets is not None
            known, failures = len(self.targets.tilts), _unexplained(self.targets, failures)
            self._restart(failures[:count])
            failures = failures[count:]
            if not _is_distinct(self.targets, _MATTERS_WITHIN)[known:].any():
                return

    def _restart(self, failures: Tensor) -> None:
        assert self.targets is not None
        affordable = self._run.remaining // (30 * _DRAWS)
        if len(failures[:affordable]):
            self.targets = self.targets.join(
                targets_near(self._problem, self._run, failures[:affordable], draws=_DRAWS)
            )


def poorly_served(proposal: Proposal, failures: Tensor, log_probability: float) -> np.ndarray:
    return weights_at(proposal, failures) > log_probability + math.log(_POORLY_SERVED)


def _unexplained(targets: Targets, failures: Tensor) -> Tensor:
    """The failures that are not even halfway along any target."""
    if not targets.reached.any() or not len(failures):
        return failures
    known = TiltMixture(targets.problem, targets.tilts[targets.reached], np.ones(targets.reached.sum()))
    ratios = known.log_ratios(targets.problem.law.from_normal(failures))
    return failures[(ratios < to_tensor(targets.distances[targets.reached] ** 2 / 4, failures.device)).all(1)]


def _centres(view: Problem, failures: Array, run: Run) -> Array:
    """Failing centres of clusters of failures, in which the noise across each region has averaged out."""
    groups = [
        group for count in (1, 2, 4, 8, 16) if count < len(failures) for group in clusters(failures, count, run.stream)
    ]
    if not groups:
        return failures[:0]
    centres, surface = 1.3 * np.array([group.mean(0) for group in groups]), Surface.of_problem(view, run)
    return pull_in(surface, centres[surface.margins(centres).max(1) >= 0])


def _is_distinct(targets: Targets, within: float) -> np.ndarray:
    """Which targets lie within this much of the least squared distance, and repeat no earlier one."""
    kept = targets.significant(within)
    places = torch.from_numpy(targets.shifts(kept))
    kept[kept] = ~np.tril(to_array(torch.cdist(places, places)) < _SAME, -1).any(1)
    return kept


def _tilt_mixture(targets: Targets, failures: Tensor | None) -> TiltMixture | None:
    """Tilts to the targets that matter, with shares that fit the failures."""
    view, kept = targets.problem, np.flatnonzero(_is_distinct(targets, NEGLIGIBLE))
    if not len(kept):
        return None
    tilts, shares = targets.tilts[kept], by_mass(targets.distances[kept], 0.2)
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
