"""Importance sampling for heavy-tailed noise, with one element made to jump."""

from dataclasses import dataclass
from typing import ClassVar

from nnrare.core import Estimate, Problem, Run
from nnrare.sampling.importance import importance_sample
from nnrare.sampling.proposals.jumps import Jumps


@dataclass(frozen=True, kw_only=True)
class BigJump:
    """One-big-jump sampling, for Pareto noise on any model."""

    name: ClassVar[str] = "big-jump"

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        with run.share(0.4):
            proposal = Jumps(problem, run)
        return importance_sample(self.name, problem, proposal, run)
