"""The two estimators of Glasserman and Wang, "Counterexamples in importance sampling for large deviations
probabilities", as Bai, Huang, Lam and Zhao restate them for a two-sided sum.

The first, alpha, tilts towards the likelier side and counts both; its variance can grow without bound. The second,
beta, draws one path for each side, under that side's own tilt, and counts only that side; it is efficient.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from nnrare.core import Estimate, Problem, Run
from nnrare.estimators.base import Family, require_choice
from nnrare.estimators.tilting import Tilting, equal_mixture
from nnrare.points.rate_function import dominating_set
from nnrare.problems.sums import Sum
from nnrare.sampling.intervals.averaging import average, averaged
from nnrare.support.arrays import Array, to_array
from nnrare.support.errors import NotApplicable


@dataclass(frozen=True, kw_only=True)
class GlassermanWang:
    """Tilting for a two-sided sum of light-tailed steps.

    Attributes:
        estimator: "beta", with a tilt and an evaluation for each side in every sample, or "alpha", with one.
    """

    name: ClassVar[str] = "glasserman-wang"
    family: ClassVar[Family] = Family.IMPORTANCE
    estimator: str = "beta"

    def __post_init__(self) -> None:
        require_choice("estimator", self.estimator, ("alpha", "beta"))

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        law = problem.law.tiltable
        if not (isinstance(problem, Sum) and law and problem.dominating_set(1)):
            raise NotApplicable(f"{self.name} needs a sum of light-tailed steps that can reach its level; use auto")
        if self.estimator == "alpha":
            return replace(Tilting()(problem, run), method=self.name)
        proposals = {
            branch: equal_mixture(problem, point.tilt[None])
            for branch, region in enumerate(problem.regions())
            for point in dominating_set(law, [region])
        }

        def sample(count: int) -> Array:
            log_values = np.full(count, -np.inf)
            for branch, proposal in proposals.items():
                x = proposal.draw(count, run.stream)
                hit = to_array(run.margins(problem, x)[:, branch]) >= 0
                log_values = np.logaddexp(log_values, np.where(hit, proposal.log_weights(x), -np.inf))
            return log_values

        return averaged(self.name, average(self.name, sample, run), run)
