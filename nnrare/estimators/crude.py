"""Crude Monte Carlo: draw the noise, and count the failures."""

from dataclasses import dataclass
from typing import ClassVar

from nnrare.core.problem import Problem
from nnrare.core.result import Estimate
from nnrare.core.run import Run
from nnrare.sampling.intervals.counting import Hits, count_hits, failures_among


@dataclass(frozen=True, kw_only=True)
class Crude:
    """Plain sampling, with an exact binomial interval."""

    name: ClassVar[str] = "crude"

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        def draw(count: int) -> Hits:
            return failures_among(problem, run, problem.law.draw(run.stream, count, problem.dim))

        return count_hits(self.name, problem, run, draw)
