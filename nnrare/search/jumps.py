"""Under Pareto noise, the height at which each element causes a failure alone."""

import math

import numpy as np
import torch

from nnrare.core import Problem, Run
from nnrare.laws import Pareto
from nnrare.laws.clipped import Clipped
from nnrare.support.arrays import Array, Indices, to_array, to_indices, to_tensor
from nnrare.support.errors import NotApplicable

# Heights are tried at log tail probabilities this far apart, until they are this far below the first that fails.
_LOG_STEP = 3.0
_LOG_NEGLIGIBLE = 12.0
# Deeper than this the heights no longer fit float32 for every shape.
_LOG_DEEPEST = -75.0
_HALVINGS = 4


class JumpHeights:
    """Raise each element alone, with the others at `rest`, until it fails.

    Attributes:
        log_tails: the log tail probability at which each element fails, or minus infinity.
        log_chances: the same, with a negligible probability where it never failed.
        depth: the deepest log tail probability tried.
        harmless: the elements that are clipped at `top` before they fail.
    """

    def __init__(self, problem: Problem, run: Run) -> None:
        law = problem.law.base if isinstance(problem.law, Clipped) else problem.law
        if not isinstance(law, Pareto):
            raise NotApplicable("big-jump needs Pareto noise; use auto")
        self._problem, self.law, self._run = problem, law, run
        self.top = np.broadcast_to(problem.law.support()[1], problem.dim)
        self.rest = 0.0 if law.centred else float(law.height(np.log(0.5)))
        self.log_tails, self.depth = np.full(problem.dim, -math.inf), 0.0
        self.harmless = np.zeros(problem.dim, bool)
        pending = np.arange(problem.dim)
        while len(pending) and self.depth > max(_LOG_DEEPEST, self.log_tails.max() - _LOG_NEGLIGIBLE):
            if run.remaining < len(pending) + _HALVINGS * problem.dim:
                raise NotApplicable("big-jump tries each element alone, which the budget cannot pay for; raise it")
            self.depth -= _LOG_STEP
            fails = self._fail_alone(pending, np.full(len(pending), self.depth))
            self.log_tails[pending[fails]] = self.depth
            self.harmless[pending] = ~fails & (law.height(np.array(self.depth)) >= self.top[pending])
            pending = pending[~fails & ~self.harmless[pending]]
        found = np.flatnonzero(self.log_tails > -math.inf)
        if not len(found):
            raise NotApplicable("big-jump needs an element that causes a failure alone, and none does; use auto")
        for halving in range(1, _HALVINGS + 1):
            trial = self.log_tails[found] + _LOG_STEP / 2**halving
            self.log_tails[found] = np.where(self._fail_alone(found, trial), trial, self.log_tails[found])
        self.log_chances = np.maximum(self.log_tails, self.depth - _LOG_STEP)

    def _fail_alone(self, elements: Indices, log_tails: Array) -> np.ndarray:
        run, heights, results = self._run, np.minimum(self.law.height(log_tails), self.top[elements]), []
        for start in range(0, len(elements), run.batch_size):
            part = slice(start, start + run.batch_size)
            x = torch.full((len(elements[part]), self._problem.dim), self.rest, dtype=torch.float32, device=run.device)
            x.scatter_(1, to_indices(elements[part, None], run.device), to_tensor(heights[part, None], run.device))
            results.append(to_array(run.margins(self._problem, x).amax(1)) >= 0)
        return np.concatenate(results)
