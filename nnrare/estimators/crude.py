"""Crude Monte Carlo: draw the noise, and count the failures."""

import math
from dataclasses import dataclass
from typing import ClassVar

from nnrare.core import Estimate, Problem, Run
from nnrare.sampling.intervals.counting import Hits, count_hits, failures_among
from nnrare.stats.binomial import hits_needed

# Crude sampling that has drawn this many times the hits it wants over a limit has shown p to be under that limit.
_LIMIT_MARGIN = 2


@dataclass(frozen=True, kw_only=True)
class Crude:
    """Plain sampling, with an exact binomial interval."""

    name: ClassVar[str] = "crude"

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        limit = None if run.settings.samples else run.settings.limit
        with run.at_most(_LIMIT_MARGIN * hits_needed(run.rtol, run.confidence) / limit + 1 if limit else math.inf):
            return crude_sampling(problem, run)


def log_crude_price(log_probability: float, run: Run) -> float:
    """The log of the draws that crude sampling takes to meet `rtol` at this probability."""
    return math.log(hits_needed(run.rtol, run.confidence)) - log_probability


def crude_sampling(problem: Problem, run: Run) -> Estimate:
    def draw(count: int) -> Hits:
        return failures_among(problem, run, problem.law.draw(run.stream, count, problem.dim))

    estimate = count_hits(Crude.name, problem, run, draw)
    if run.is_own(problem):
        run.note_plain(estimate.hits, estimate.samples)
    return estimate
