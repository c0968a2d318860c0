"""Sampling within a proved cover, with a guaranteed interval.

The exact search yields half-spaces that hold every failure, at any distance: one for each dominating point, one for
each open leaf of its tree, and one for each way out of its neuron bounds. A network with one hidden layer can also be
covered by an envelope for each branch, which mixes the half-spaces of all its activation patterns at once. Either way
the cover's mass is bounded, and so is the weight of every draw from it. The mean weight has a betting interval.

An unfinished search only makes the run longer, never the interval wrong. The parts are in `sampling/covers`.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

from nnrare.core import Estimate, Problem, Run, work
from nnrare.estimators.crude import crude_sampling
from nnrare.laws import STANDARD_NORMAL
from nnrare.proof.exact import DEFAULT_WORK
from nnrare.proof.problem import ReluProblem
from nnrare.sampling.covers.planning import NEGLIGIBLE, UNDERFLOW, CoverPlan, Planner
from nnrare.sampling.covers.weighing import weigh
from nnrare.support.errors import NotApplicable

# Where only a bound is wanted, a run of this many multiply-adds sharpens it and gives a rough estimate.
_BOUND_WORK = 5e8


@dataclass(frozen=True, kw_only=True)
class HalfSpace:
    """Sampling within a proved cover. It needs a dense ReLU network and independent, light-tailed additive noise."""

    name: ClassVar[str] = "half-space"

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        if not isinstance(problem, ReluProblem):
            raise NotApplicable(
                f"{self.name} needs a dense ReLU network under added Gaussian, uniform or Laplace noise, and time for "
                "it; use auto"
            )
        require_proof(self.name, run)
        if problem.impossible:
            return impossible(self.name)
        return sample_cover(Planner(problem, run, DEFAULT_WORK).plan(), problem, run)


def require_proof(method: str, run: Run) -> None:
    if not run.settings.proof:
        raise NotApplicable(f"{method} rests on the exact search, which --no-proof turns off; drop one of the two")


def sample_cover(plan: CoverPlan, problem: ReluProblem, run: Run) -> Estimate:
    allotment = plan.allotment
    if allotment is None or (allotment.log_mass >= 0 and plan.trials == math.inf):
        estimate = replace(crude_sampling(problem, run), method=HalfSpace.name)
    elif not len(allotment):
        return impossible(HalfSpace.name)
    else:
        with run.at_most(math.inf if plan.trials or run.settings.samples else _BOUND_WORK / work(problem)):
            estimate = weigh(HalfSpace.name, allotment, plan.forecast, run)
        details = {"half_spaces": len(allotment), "log10_cover": allotment.log_mass / math.log(10)}
        estimate = replace(estimate, details=details)
        is_wide = estimate.hits and estimate.relative_half_width > run.rtol and not run.settings.samples
        if is_wide and not (plan.trials or run.settings.limit):
            floor = UNDERFLOW if allotment.log_mass < math.log(UNDERFLOW) else NEGLIGIBLE
            estimate = estimate.warned(
                f"the probability is proved to be under {floor:g}, so ±{100 * run.rtol:g}% was not pursued"
                + f"; --method {HalfSpace.name} goes on" * (floor == NEGLIGIBLE)
            )
    if plan.nearest is None or problem.law is not STANDARD_NORMAL:
        return estimate
    nearest = plan.nearest.x / problem.sigma
    return replace(estimate, distance_proven=True, examples=replace(estimate.examples, nearest=nearest))


def impossible(method: str) -> Estimate:
    return Estimate(method=method, log_probability=-math.inf, log_interval=(-math.inf, -math.inf), status="guaranteed")
