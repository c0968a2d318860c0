"""Conditional Monte Carlo for a heavy-tailed sum (Asmussen and Kroese, "Improved algorithms for rare event simulation
with heavy tails").

Each step is equally likely to be the largest, so the probability is the number of steps times the chance that the
last is the largest and carries the sum over the level. Given the other steps, that chance is a value of the law's
tail, so no big jump has to be drawn. The relative error shrinks as the event grows rarer.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nnrare.arrays import Array
from nnrare.errors import NotApplicable
from nnrare.estimators.averaging import average, averaged
from nnrare.estimators.base import Family
from nnrare.laws import Pareto
from nnrare.problems.base import Problem
from nnrare.problems.sums import Sum
from nnrare.result import Estimate
from nnrare.run import Run


@dataclass(frozen=True, kw_only=True)
class AsmussenKroese:
    """Conditional sampling for a sum or mean of Pareto steps."""

    name: ClassVar[str] = "asmussen-kroese"
    family: ClassVar[Family] = Family.CONDITIONAL

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        law = problem.law
        if not (isinstance(problem, Sum) and problem.lower is None and isinstance(law, Pareto)):
            remedy = "big-jump" if law.heavy_tailed else "auto"
            raise NotApplicable(f"{self.name} needs a one-sided sum or mean of Pareto steps; use {remedy}")
        steps, level = problem.steps, problem.sum_level

        def sample(count: int) -> Array:
            run.spend(count)
            others = law.height(run.stream.log_uniform(count * (steps - 1))).reshape(count, steps - 1)
            needed = np.maximum(others.max(1, initial=-math.inf), level - others.sum(1))
            return math.log(steps) + law.log_tail(needed)

        return averaged(self.name, average(self.name, sample, run), run)
