"""Half-space sampling, with a guaranteed interval.

The exact search yields half-spaces that hold every failure, at any distance: one for each dominating point, one for
each open leaf of its tree, and one for each way out of its neuron bounds. Their masses are known. Choose a half-space
by its mass, draw from it, and count a hit if the draw fails and no earlier half-space holds it (Karp and Luby's
union estimator). The probability is the total mass times the chance of a hit, which has an exact binomial interval.

An unfinished search only makes hits rarer, never the interval wrong. So the search goes on just until sampling is
cheaper than searching further.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from scipy.special import log_ndtr, ndtri_exp
from torch import Tensor

from nnrare.core import Estimate, Problem, Run, work
from nnrare.estimators.crude import crude_sampling
from nnrare.proof.cuts import Point
from nnrare.proof.exact import DEFAULT_WORK, ExactSearch
from nnrare.proof.problem import ReluProblem
from nnrare.proof.relaxation import HalfSpaces
from nnrare.sampling.intervals.counting import Hits, count_hits, failures_among
from nnrare.stats.binomial import hits_needed
from nnrare.stats.weights import log_sum
from nnrare.support.arrays import to_indices, to_tensor
from nnrare.support.errors import NotApplicable

# The nearest failure is worth this many multiply-adds of its own, since users are told its distance.
_NEAREST_WORK = 2e9
# What a cover costs before its first node.
_SETUP_WORK = 1e7
# Sampling may cost this many multiply-adds, some milliseconds, or this many times the search so far.
_SAMPLING_WORK = 3e8
_SAMPLING_OVER_SEARCH = 2
# After this much work a search is judged, hopefully: as if the probability were this many times the nearest failure's
# own, and the cover's mass fell as this power of the work. Powers of 1 to 2 are usual.
_FAIR_TRIAL_WORK = 5e9
_LUCK = 100
_SHRINKING = 3
# A pilot expects this many hits from a cover that is just good enough.
_PILOT_HITS = 20
# With no hit in sight, an upper bound this low is answer enough.
_LOG_NEGLIGIBLE = math.log(1e-300)
_BOUND_TRIALS = 10_000
# The most entries in one table of draws against half-spaces.
_TABLE_SIZE = 2**22


@dataclass(frozen=True, kw_only=True)
class HalfSpace:
    """Conditional sampling within a proved cover. It needs a dense ReLU network and unclipped Gaussian noise."""

    name: ClassVar[str] = "half-space"

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        return sample_cover(plan_cover(problem, run, DEFAULT_WORK), problem, run)


class HalfSpaceUnion:
    """Half-spaces in the standard normal space, heaviest first."""

    def __init__(self, spaces: HalfSpaces, sigma: float, problem: Problem, run: Run) -> None:
        order = np.argsort(spaces.distances, kind="stable")
        heights = np.minimum(spaces.distances[order] / sigma, 1e15)
        self._problem, self._run = problem, run
        self._log_masses = log_ndtr(-heights)
        self.log_mass = log_sum(self._log_masses)
        self._cumulative = np.exp(self._log_masses - self.log_mass).cumsum()
        self._normals, self._heights = to_tensor(spaces.normals[order], run.device), to_tensor(heights, run.device)

    def __len__(self) -> int:
        return len(self._log_masses)

    def draw(self, count: int) -> Hits:
        stream = self._run.stream
        which = self._cumulative.searchsorted(stream.numpy.random(count) * self._cumulative[-1])
        heights = to_tensor(-ndtri_exp(self._log_masses[which] + stream.log_uniform(count)), stream.device)
        chosen = to_indices(which, stream.device)
        normals, z = self._normals.index_select(0, chosen), stream.normal(count, self._problem.dim)
        z.addcmul_(normals, (heights - torch.linalg.vecdot(z, normals))[:, None])
        failed = failures_among(self._problem, self._run, z)
        if not len(failed.rows):
            return failed
        step = max(_TABLE_SIZE // len(self), 1)
        first = torch.cat(list(map(self._is_first, failed.x.split(step), chosen[failed.rows].split(step))))
        return Hits(failed.rows[first], failed.x[first], failed.margins[first])

    def _is_first(self, z: Tensor, own: Tensor) -> Tensor:
        last = int(own.max())
        earlier = torch.arange(last, device=z.device) < own[:, None]
        return ~((z @ self._normals[:last].T >= self._heights[:last]) & earlier).any(1)


@dataclass(frozen=True)
class CoverPlan:
    """The cover to sample, None for the whole space, and the trials that it is expected to need (0 for a bound)."""

    union: HalfSpaceUnion | None
    trials: float
    nearest: Point | None = None


def exact_search(method: str, problem: Problem, run: Run) -> tuple[ExactSearch, float]:
    if not isinstance(problem, ReluProblem):
        raise NotApplicable(
            f"{method} needs a dense ReLU network under unclipped Gaussian noise, and time for it; use auto"
        )
    if not run.settings.proof:
        raise NotApplicable(f"{method} rests on the exact search, which --no-proof turns off; drop one of the two")
    return problem.search, problem.sigma


def plan_cover(problem: Problem, run: Run, most_work: float, *, optional: bool = False) -> CoverPlan:
    """Search until the cover is cheap enough to sample, or `most_work` multiply-adds are spent.

    Args:
        optional: give up as soon as that much work has no hope of being enough.
    """
    search, sigma = exact_search(HalfSpace.name, problem, run)
    if search.wrong:
        return CoverPlan(None, math.inf)
    # No search can buy more hits than the budget has evaluations.
    wanted = min(hits_needed(run.rtol, run.confidence), max(run.remaining, 1))
    log_enough = math.log(run.settings.limit) if run.settings.limit else -math.inf
    ball, copy, earlier_work, nearest = 0, 0, 0.0, None
    best = CoverPlan(None, math.inf)
    with run.share(0.5):
        while True:
            cover = search.cover(ball, copy, lambda: run.seconds_left)
            spent, nearest = earlier_work + cover.work + _SETUP_WORK, nearest or cover.nearest
            run.report("proving", int(100 * min(spent / most_work, 1)), 100)
            union = HalfSpaceUnion(HalfSpaces.join(cover.leaves, cover.escapes), sigma, problem, run)
            last = run.exhausted or spent + cover.work > most_work
            if not len(union) or union.log_mass < log_enough:
                return CoverPlan(union, 0, nearest)
            if optional and spent > _FAIR_TRIAL_WORK:
                distance = nearest.distance if nearest else search.first_radius
                log_needed = float(log_ndtr(-distance / sigma)) + math.log(_LUCK * most_work / work(problem) / wanted)
                if union.log_mass - _SHRINKING * math.log(most_work / spent) > max(log_needed, log_enough):
                    return CoverPlan(None, math.inf, nearest)
            if last or nearest or cover.finished or spent > _NEAREST_WORK:
                affordable = max(_SAMPLING_WORK, _SAMPLING_OVER_SEARCH * spent) / work(problem)
                trials = _pilot(union, wanted, affordable, run)
                if trials == math.inf and union.log_mass < _LOG_NEGLIGIBLE and (cover.finished or last):
                    return CoverPlan(union, 0, nearest)
                if best.union is None or union.log_mass < best.union.log_mass:
                    best = CoverPlan(union, trials)
                if last or trials <= affordable:
                    return replace(best, nearest=nearest)
            escaping = log_sum(log_ndtr(-cover.escapes.distances / sigma))
            if cover.finished or (nearest and escaping > union.log_mass - math.log(2)):
                ball, copy, earlier_work = ball + 1, 0, spent
            else:
                copy += 1


def _pilot(union: HalfSpaceUnion, wanted: int, affordable: float, run: Run) -> float:
    hits = trials = 0
    for size in run.batches(math.ceil(_PILOT_HITS * affordable / wanted), first=1024):
        hits, trials = hits + len(union.draw(size).rows), trials + size
        if hits >= _PILOT_HITS:
            break
    return wanted * trials / hits if hits else math.inf


def sample_cover(plan: CoverPlan, problem: Problem, run: Run) -> Estimate:
    union = plan.union
    if union is None or union.log_mass >= 0:
        estimate = replace(crude_sampling(problem, run), method=HalfSpace.name)
    elif not len(union):
        return impossible(HalfSpace.name)
    else:
        # Where only a bound is wanted, a short run is enough to sharpen it.
        with run.at_most(math.inf if plan.trials or run.settings.samples else _BOUND_TRIALS):
            estimate = count_hits(HalfSpace.name, problem, run, union.draw, union.log_mass)
        estimate = replace(estimate, details={"half_spaces": len(union), "log10_cover": union.log_mass / math.log(10)})
    if plan.nearest is None or not isinstance(problem, ReluProblem):
        return estimate
    nearest = plan.nearest.x / problem.sigma
    return replace(estimate, distance_proven=True, examples=replace(estimate.examples, nearest=nearest))


def impossible(method: str) -> Estimate:
    return Estimate(method=method, log_probability=-math.inf, log_interval=(-math.inf, -math.inf), status="guaranteed")
