"""Mixture importance sampling on the first k dominating points.

This is Algorithm 2 of Bai, Huang, Lam and Zhao, "Over-conservativeness of variance-based efficiency criteria and
probabilistic efficiency in rare-event simulation". Both of the paper's intervals are asymptotic, since they neglect
the points left out: the normal one of Theorem 5, and the empirical Bernstein one of Theorem 4.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from nnrare.core import Estimate, Problem, Run
from nnrare.estimators.base import require_between, require_choice
from nnrare.estimators.half_space import require_proof
from nnrare.laws import STANDARD_NORMAL
from nnrare.problems.benchmark import known_tilts
from nnrare.proof.problem import ReluProblem
from nnrare.sampling.importance import pilot_failures, sampler, tested, weigh
from nnrare.sampling.intervals.averaging import pilot
from nnrare.sampling.proposals.tilt_mixture import TiltMixture, by_mass
from nnrare.search.averaged import tiltable_law
from nnrare.stats.bernstein import bernstein_size, bernstein_terms
from nnrare.stats.normal import two_sided
from nnrare.stats.weights import Weights, safe_log
from nnrare.support.arrays import Array
from nnrare.support.errors import NotApplicable

# The exact search may take this many multiply-adds, some tens of seconds.
_SEARCH_WORK = 1e12
# The Bernstein interval needs a size fixed beforehand, so it gets this much more than a pilot asks for.
_HEADROOM = 1.4


@dataclass(frozen=True, kw_only=True)
class Mixture:
    """Importance sampling at dominating points.

    Attributes:
        points: the most points to use.
        ratio: stop before a point whose rate is more than this many times the last one's.
        weights: "equal", as in the paper, or "mass", in proportion to each point's half-space.
        interval: "normal" (Theorem 5) or "bernstein" (Theorem 4). The result's details hold both.
    """

    name: ClassVar[str] = "mixture"
    points: int = 10
    ratio: float | None = None
    weights: str = "equal"
    interval: str = "normal"

    def __post_init__(self) -> None:
        require_between("points", self.points, 1)
        require_between("ratio", self.ratio, 1)
        require_choice("weights", self.weights, ("equal", "mass"))
        require_choice("interval", self.interval, ("normal", "bernstein"))

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        tilts, proved, warnings = self._tilts(problem, run)
        estimate = self.sample(problem, tilts, run).warned(*warnings)
        if not proved:
            return estimate
        return replace(estimate, distance_proven=True, examples=replace(estimate.examples, nearest=tilts[0]))

    def sample(self, problem: Problem, tilts: Array, run: Run) -> Estimate:
        """The estimate from tilts [k, dim] that are already known."""
        view = problem.for_tilting
        rates = tiltable_law(view).rate(tilts)
        proposal = TiltMixture(view, tilts, by_mass(np.sqrt(2 * rates), float(self.weights == "equal")))
        failures = pilot_failures(problem, run)
        # Near its own point, a weight is at most this.
        log_ceiling = float((-tiltable_law(view).rate(proposal.tilts) - np.log(proposal.shares)).max())
        samples = run.settings.samples
        if self.interval == "bernstein" and not samples:
            with run.share(0.2):
                trial = pilot(sampler(proposal, run), run)
            needed = bernstein_size(trial.relative_variance, _over_mean(log_ceiling, trial), run.rtol, run.confidence)
            samples = math.ceil(min(_HEADROOM * needed, 2**62))
        with run.asking(samples=samples, rtol=None if samples else run.rtol):
            estimate, weights = weigh(self.name, proposal, run, failures)
        if weights.hits:
            ceiling = _over_mean(log_ceiling, weights)
            reaches = {
                "normal": two_sided(run.confidence) * weights.relative_error,
                "bernstein": sum(bernstein_terms(weights.relative_variance, ceiling, weights.count, run.confidence)),
            }
            intervals = {kind: _around(weights, reach) for kind, reach in reaches.items()}
            details = {f"{kind}_interval": [math.exp(end) for end in ends] for kind, ends in intervals.items()}
            estimate = replace(estimate, log_interval=intervals[self.interval], details=details)
        estimate = replace(estimate, details={"points": len(tilts), **estimate.details})
        return tested(estimate, weights, run)

    def _tilts(self, problem: Problem, run: Run) -> tuple[Array, bool, list[str]]:
        """The tilts, whether the first is a proved nearest failure, and any warnings."""
        if (tilts := known_tilts(problem, self.points, self.ratio)) is not None:
            return tilts, False, []
        if not isinstance(problem, ReluProblem) or problem.law is not STANDARD_NORMAL:
            raise NotApplicable(
                "mixture needs dominating points, which are known for dense ReLU networks under unclipped Gaussian "
                "noise and for light-tailed named problems; use averaged or auto"
            )
        require_proof(self.name, run)
        search, sigma = problem.search, problem.sigma
        with run.share(0.5):
            found = search.find(
                self.points,
                ratio=self.ratio,
                seconds_left=lambda: run.seconds_left,
                work=_SEARCH_WORK,
                progress=run.report,
            )
        if found.points:
            warnings = [f"the search ran out of budget after {len(found.points)} points"] * (not found.proven)
            return np.array([point.x for point in found.points]) / sigma, True, warnings
        local = search.local[0][: self.points]
        warning = "the exact search proved no point within its budget, so a gradient search's points were used"
        return local / sigma if len(local) else np.zeros((1, problem.dim)), False, [warning]


def _over_mean(log_value: float, weights: Weights) -> float:
    return math.exp(min(log_value - weights.log_mean, 300))


def _around(weights: Weights, reach: float) -> tuple[float, float]:
    reach = max(reach, 3 / weights.count)
    return weights.log_mean + safe_log(1 - reach), min(weights.log_mean + math.log1p(reach), 0)
