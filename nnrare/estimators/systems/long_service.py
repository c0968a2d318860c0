"""Importance sampling for a tandem queue with Pareto service times, which fails by one very long service.

A draw picks a customer and a queue by the chance of that visit, makes the visit happen, and makes its service longer
than some fraction of the level. Several fractions are mixed, with a little plain sampling, so that every failure has a
bounded weight: one over the whole mixture's density.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import ndtri_exp
from torch import Tensor

from nnrare.core import Estimate, Problem, Run
from nnrare.estimators.base import Family
from nnrare.laws import Pareto
from nnrare.problems.queue import TandemQueue
from nnrare.sampling.importance import importance_sample
from nnrare.support.arrays import Array, to_array, to_indices, to_tensor
from nnrare.support.errors import NotApplicable
from nnrare.support.stream import Stream

# Most failures have one service near the level; the low fractions cover those where several share the delay.
_FRACTIONS = np.array([0.8, 0.5, 0.2, 0.05])
_SHARES = np.array([0.4, 0.25, 0.2, 0.1])
_PLAIN_SHARE = 1 - _SHARES.sum()


@dataclass(frozen=True, kw_only=True)
class LongService:
    """One forced long service in a tandem queue with Pareto service times."""

    name: ClassVar[str] = "long-service"
    family: ClassVar[Family] = Family.IMPORTANCE

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        if not (isinstance(problem, TandemQueue) and isinstance(problem.service, Pareto)):
            raise NotApplicable(f"{self.name} needs a tandem queue with Pareto service times; use auto")
        return importance_sample(self.name, problem, _OneLongService(problem, problem.service), run)


class _OneLongService:
    def __init__(self, problem: TandemQueue, service: Pareto) -> None:
        self.problem = problem
        self._log_tails = service.log_tail(_FRACTIONS * problem.level)
        self._visits = np.repeat(problem.visit_chances, problem.customers)

    def draw(self, count: int, stream: Stream) -> Tensor:
        queue, z = self.problem, stream.normal(count, self.problem.dim)
        kinds = stream.numpy.choice(len(_SHARES) + 1, count, p=[*_SHARES, _PLAIN_SHARE])
        rows = np.flatnonzero(kinds < len(_SHARES))
        services = stream.numpy.choice(queue.services, len(rows), p=self._visits / self._visits.sum())
        routes = queue.services + services % queue.customers
        for columns, log_tails in ((services, self._log_tails[kinds[rows]]), (routes, np.log(self._visits[services]))):
            heights = -ndtri_exp(log_tails + stream.log_uniform(len(rows)))
            z[to_indices(rows, z.device), to_indices(columns, z.device)] = to_tensor(heights, z.device)
        return z

    def log_weights(self, x: Tensor) -> Array:
        queue, z = self.problem, to_array(x)
        visited = queue.schedule(x)[1].flatten(1).cpu().numpy()
        services = np.where(visited, z[:, : queue.services], -np.inf)
        counts = (services[:, :, None] > -ndtri_exp(self._log_tails)).sum(1)
        with np.errstate(divide="ignore"):
            parts = np.log(_SHARES * counts / self._visits.sum()) - self._log_tails
        return -np.logaddexp(np.log(_PLAIN_SHARE), np.logaddexp.reduce(parts, axis=1))
