"""Importance sampling for heavy-tailed noise, which fails by one big jump.

Find the height at which each element alone causes a failure. Then draw one element from its tail above a fraction of
that height, chosen by the mass of that tail, and the others as usual. Several fractions allow for help from the rest
of the noise, and a little plain noise keeps every weight bounded.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from scipy.special import logsumexp, softmax
from torch import Tensor

from nnrare.arrays import Array, Indices, to_array, to_indices, to_tensor
from nnrare.errors import NotApplicable
from nnrare.estimators.importance import importance_sample
from nnrare.laws import Pareto
from nnrare.laws.clipped import Clipped
from nnrare.problems.base import Problem
from nnrare.result import Estimate
from nnrare.run import Run
from nnrare.stream import Stream

_FRACTIONS = np.array([0.8, 0.5, 0.2, 0.05])
_SHARES = np.array([0.45, 0.25, 0.15, 0.1])
_PLAIN_SHARE = 1 - _SHARES.sum()
# Heights are tried at log tail probabilities this far apart, until they are this far below the first that fails.
_LOG_STEP = 3.0
_LOG_NEGLIGIBLE = 12.0
# Deeper than this the heights no longer fit float32 for every shape.
_LOG_DEEPEST = -75.0
_HALVINGS = 4


@dataclass(frozen=True, kw_only=True)
class BigJump:
    """One-big-jump sampling, for Pareto noise on any model."""

    name: ClassVar[str] = "big-jump"

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        with run.share(0.4):
            proposal = Jumps(problem, run)
        return importance_sample(self.name, problem, proposal, run)


class Jumps:
    """The proposal."""

    def __init__(self, problem: Problem, run: Run) -> None:
        law = problem.law.base if isinstance(problem.law, Clipped) else problem.law
        if not isinstance(law, Pareto):
            raise NotApplicable("big-jump needs Pareto noise; use auto")
        self.problem, self._law = problem, law
        self._top = np.broadcast_to(problem.law.support()[1], problem.dim)
        self._rest = float(law.height(np.log(0.5))) if not law.centred else 0.0
        heights = np.minimum(law.height(self._failing_tails(run)), self._top)
        self._floors = self._rest + _FRACTIONS[:, None] * (heights - self._rest)
        # An element that is clipped too low to matter is never made to jump.
        self._floors[:, self._harmless] = math.inf
        self._log_tails = law.log_tail(self._floors)
        self._log_masses = logsumexp(self._log_tails, 1)
        self._chances = (_SHARES[:, None] * softmax(self._log_tails, 1)).ravel().cumsum()

    def draw(self, count: int, stream: Stream) -> Tensor:
        x = self.problem.law.draw(stream, count, self.problem.dim)
        picks = self._chances.searchsorted(stream.numpy.random(count), side="right")
        rows = np.flatnonzero(picks < len(self._chances))
        columns = picks[rows] % self.problem.dim
        jumps = self._law.height(self._log_tails.ravel()[picks[rows]] + stream.log_uniform(len(rows)))
        places = to_indices(rows, x.device), to_indices(columns, x.device)
        return x.index_put_(places, to_tensor(np.minimum(jumps, np.minimum(self._top[columns], 1e36)), x.device))

    def log_weights(self, x: Tensor) -> Array:
        counts = np.stack([to_array((x >= floors).sum(1)) for floors in to_tensor(self._floors, x.device)], 1)
        with np.errstate(divide="ignore"):
            jumped = logsumexp(np.log(counts * _SHARES) - self._log_masses, 1)
        return -np.logaddexp(jumped, math.log(_PLAIN_SHARE))

    def _failing_tails(self, run: Run) -> Array:
        """For each element, the log tail probability at which it fails alone, or the deepest that was tried."""
        failing, pending = np.full(self.problem.dim, -math.inf), np.arange(self.problem.dim)
        self._harmless = np.zeros(self.problem.dim, bool)
        depth = 0.0
        while len(pending) and depth > max(_LOG_DEEPEST, failing.max() - _LOG_NEGLIGIBLE):
            if run.remaining < len(pending) + _HALVINGS * self.problem.dim:
                raise NotApplicable("big-jump tries each element alone, which the budget cannot pay for; raise it")
            depth -= _LOG_STEP
            fails = self._fail_alone(pending, np.full(len(pending), depth), run)
            failing[pending[fails]] = depth
            self._harmless[pending] = ~fails & (self._law.height(np.array(depth)) >= self._top[pending])
            pending = pending[~fails & ~self._harmless[pending]]
        found = np.flatnonzero(failing > -math.inf)
        if not len(found):
            raise NotApplicable("big-jump needs an element that causes a failure alone, and none does; use auto")
        for halving in range(1, _HALVINGS + 1):
            trial = failing[found] + _LOG_STEP / 2**halving
            failing[found] = np.where(self._fail_alone(found, trial, run), trial, failing[found])
        return np.maximum(failing, depth)

    def _fail_alone(self, elements: Indices, log_tails: Array, run: Run) -> np.ndarray:
        heights, results = np.minimum(self._law.height(log_tails), self._top[elements]), []
        for start in range(0, len(elements), run.batch_size):
            part = slice(start, start + run.batch_size)
            x = torch.full((len(elements[part]), self.problem.dim), self._rest, dtype=torch.float32, device=run.device)
            x.scatter_(1, to_indices(elements[part, None], run.device), to_tensor(heights[part, None], run.device))
            results.append(to_array(run.margins(self.problem, x).amax(1)) >= 0)
        return np.concatenate(results)
