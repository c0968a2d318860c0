"""Conditional Monte Carlo for a heavy-tailed sum (Asmussen and Kroese, "Improved algorithms for rare event simulation
with heavy tails").

Each step is equally likely to be the largest, so the probability is the number of steps times the chance that the
last is the largest and carries the sum over the level. Given the other steps, that chance is a value of the law's
tail, so no big jump has to be drawn. The relative error shrinks as the event grows rarer.

That chance leaps when one of the other steps is also large, which a short run does not see, so its interval would be
too narrow. The part above the usual chance is therefore sampled apart, with a second jump often forced.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import logsumexp

from nnrare.core import Estimate, Problem, Run
from nnrare.estimators.base import Family
from nnrare.laws import Pareto
from nnrare.problems.sums import Sum
from nnrare.sampling.intervals.averaging import average, averaged
from nnrare.support.arrays import Array
from nnrare.support.errors import NotApplicable

# The share of draws with a second jump, whose log tail is spread evenly down to just past the level's.
_FORCED = 0.5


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

        generator = run.stream.numpy

        def log_chances(log_tails: Array) -> Array:
            others = law.height(log_tails)
            return math.log(steps) + law.log_tail(np.maximum(others.max(1, initial=-math.inf), level - others.sum(1)))

        log_usual = float(log_chances(np.full((1, steps - 1), -1.0))[0])
        depth = 1 - float(law.log_tail(np.array(level)))

        def sample(count: int) -> Array:
            run.spend(count)
            plain, mixed = -generator.standard_exponential((2, count, steps - 1))
            if steps == 1:
                return log_chances(plain)
            rows = np.flatnonzero(generator.random(count) < _FORCED)
            mixed[rows, generator.integers(steps - 1, size=len(rows))] = -depth * generator.random(len(rows))
            forced = logsumexp(np.where(mixed > -depth, -mixed, -math.inf), 1) - math.log(depth * (steps - 1))
            log_ratios = np.logaddexp(math.log(1 - _FORCED), math.log(_FORCED) + forced)
            log_higher = np.maximum(log_chances(mixed), log_usual)
            with np.errstate(divide="ignore"):
                log_excess = log_higher + np.log(-np.expm1(log_usual - log_higher)) - log_ratios
            return np.logaddexp(np.minimum(log_chances(plain), log_usual), log_excess)

        return averaged(self.name, average(self.name, sample, run), run)
