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
from scipy.special import logsumexp, ndtri_exp, softmax
from torch import Tensor

from nnrare.core.problem import Problem
from nnrare.core.result import Estimate
from nnrare.core.run import Run
from nnrare.laws import Pareto
from nnrare.laws.clipped import Clipped
from nnrare.sampling.importance import importance_sample
from nnrare.support.arrays import Array, Indices, places_above, to_array, to_indices, to_tensor
from nnrare.support.errors import NotApplicable
from nnrare.support.stream import Stream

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
    """The proposal, in the normal space.

    Attributes:
        log_chances: each element's log probability of failing alone, or a negligible one where it never did.
        high_floors: the height of each element from which its jumps are sampled often.
    """

    def __init__(self, problem: Problem, run: Run) -> None:
        law = problem.law.base if isinstance(problem.law, Clipped) else problem.law
        if not isinstance(law, Pareto):
            raise NotApplicable("big-jump needs Pareto noise; use auto")
        self.problem = problem.in_normal_space
        search = _HeightSearch(problem, law, run)
        self.log_chances = np.maximum(search.log_tails, search.depth - _LOG_STEP)
        heights = np.minimum(law.height(np.maximum(search.log_tails, search.depth)), search.top)
        self._log_tails = np.minimum(law.log_tail(search.rest + _FRACTIONS[:, None] * (heights - search.rest)), -1e-9)
        self._log_tails[:, search.harmless] = -math.inf
        self._floors = -ndtri_exp(self._log_tails)
        self.high_floors = self._floors[1]
        self._log_masses = logsumexp(self._log_tails, 1)
        self._chances = (_SHARES[:, None] * softmax(self._log_tails, 1)).ravel().cumsum()

    def draw(self, count: int, stream: Stream) -> Tensor:
        z = stream.normal(count, self.problem.dim)
        picks = self._chances.searchsorted(stream.numpy.random(count), side="right")
        rows = np.flatnonzero(picks < len(self._chances))
        jumps = -ndtri_exp(self._log_tails.ravel()[picks[rows]] + stream.log_uniform(len(rows)))
        places = to_indices(rows, z.device), to_indices(picks[rows] % self.problem.dim, z.device)
        return z.index_put_(places, to_tensor(jumps, z.device))

    def log_weights(self, x: Tensor) -> Array:
        # Few elements pass even the lowest floor, so only those are looked at.
        rows, columns = places_above(x, to_tensor(self._floors[-1], x.device))
        passed = x[to_indices(rows, x.device), to_indices(columns, x.device)].cpu().numpy() >= np.float32(
            self._floors[:, columns]
        )
        counts = np.stack([np.bincount(rows, each, len(x)) for each in passed], 1)
        with np.errstate(divide="ignore"):
            jumped = logsumexp(np.log(counts * _SHARES) - self._log_masses, 1)
        return -np.logaddexp(jumped, math.log(_PLAIN_SHARE))


class _HeightSearch:
    """Raise each element alone, with the others at `rest`, until it fails.

    Attributes:
        log_tails: the log tail probability at which each element fails, or minus infinity.
        depth: the deepest log tail probability tried.
        harmless: the elements that are clipped at `top` before they fail.
    """

    def __init__(self, problem: Problem, law: Pareto, run: Run) -> None:
        self._problem, self._law, self._run = problem, law, run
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

    def _fail_alone(self, elements: Indices, log_tails: Array) -> np.ndarray:
        run, heights, results = self._run, np.minimum(self._law.height(log_tails), self.top[elements]), []
        for start in range(0, len(elements), run.batch_size):
            part = slice(start, start + run.batch_size)
            x = torch.full((len(elements[part]), self._problem.dim), self.rest, dtype=torch.float32, device=run.device)
            x.scatter_(1, to_indices(elements[part, None], run.device), to_tensor(heights[part, None], run.device))
            results.append(to_array(run.margins(self._problem, x).amax(1)) >= 0)
        return np.concatenate(results)
