"""Importance sampling for a tandem queue with exponential service, which fails along one chain of slow services.

A chain starts with a customer at the first queue, and moves on either to that customer's next queue or to a later
customer at the same queue. A sojourn is the longest chain that ends with its customer: the services along it, less the
gaps between its customers' arrivals. Each chain has its own dominating point, so the proposal mixes them all. It picks
a chain, makes its visits happen, and tilts its services up and its gaps down. There are far too many chains to list,
but a sum over all of them is a short recursion. No weight exceeds Chernoff's bound on the probability.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp, ndtri_exp, softmax
from torch import Tensor

from nnrare.core import Estimate, Problem, Run
from nnrare.estimators.base import Family
from nnrare.laws.exponential import STEEPEST_TILT, Exponential
from nnrare.problems.queue import TandemQueue
from nnrare.sampling.importance import importance_sample
from nnrare.support.arrays import Array, to_array, to_indices, to_tensor
from nnrare.support.errors import NotApplicable
from nnrare.support.stream import Stream


@dataclass(frozen=True, kw_only=True)
class CriticalPath:
    """A mixture of tilts over every chain of services in a tandem queue with exponential service."""

    name: ClassVar[str] = "critical-path"
    family: ClassVar[Family] = Family.IMPORTANCE

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        if not (isinstance(problem, TandemQueue) and isinstance(problem.service, Exponential)):
            raise NotApplicable(f"{self.name} needs a tandem queue with exponential service times; use auto")
        return importance_sample(self.name, problem, _ServiceChains(problem, problem.service), run)


class _ServiceChains:
    """A chain is picked in proportion to its mean of exp(tilt * length), which counts as 0 if a visit is missing."""

    def __init__(self, problem: TandemQueue, service: Exponential) -> None:
        self.problem, self._service = problem, service
        self._tilt = minimize_scalar(
            lambda tilt: logsumexp(self._ways_in(tilt)) - tilt * problem.level,
            bounds=(0, STEEPEST_TILT * service.rate_parameter),
        ).x
        ways = self._ways_in(self._tilt)
        self._log_total, self._ends = logsumexp(ways), softmax(logsumexp(ways, 2).ravel())
        self._cumulative = softmax(ways, 2).cumsum(2)

    def _ways_in(self, tilt: float) -> Array:
        """Log masses of the chains that end at [queue, customer], by the customer before: an earlier one, or itself."""
        queue, log_service = self.problem, self._service.log_mgf(np.array(tilt))
        log_gap, log_onward = queue.gap.log_mgf(np.array(-tilt)), math.log(max(queue.onward, math.ulp(0.0)))
        ways = np.full((queue.queues, queue.customers, queue.customers), -np.inf)
        masses = np.zeros(queue.customers)
        for station in range(queue.queues):
            for customer in range(queue.customers):
                row = ways[station, customer]
                row[:customer] = masses[:customer] + station * log_onward + np.arange(customer, 0, -1) * log_gap
                row[customer] = masses[customer] + log_onward if station else 0
                row += log_service
                masses[customer] = np.logaddexp.reduce(row)
        return ways

    def draw(self, count: int, stream: Stream) -> Tensor:
        queue, generator = self.problem, stream.numpy
        stretches, log_visits = np.ones((count, queue.dim)), np.zeros((count, queue.customers))
        station, customer = np.divmod(generator.choice(queue.services, count, p=self._ends), queue.customers)
        first, last, rows = customer.copy(), customer.copy(), np.arange(count)
        while len(rows):
            stretches[rows, station * queue.customers + customer] = 1 / (1 - self._tilt * self._service.spread)
            log_visits[rows, customer] = np.minimum(log_visits[rows, customer], np.log(queue.visit_chances[station]))
            first[rows] = customer
            before = np.minimum(
                (self._cumulative[station, customer] < generator.random((len(rows), 1))).sum(1), customer
            )
            station = station - (before == customer)
            rows, station, customer = (part[station >= 0] for part in (rows, station, before))
        gaps = np.arange(queue.customers - 1)
        inside = (first[:, None] <= gaps) & (gaps < last[:, None])
        stretches[:, queue.services + queue.customers :][inside] = 1 / (1 + self._tilt * queue.gap.spread)
        # Tilting an exponential stretches the log of its tail probability, and forcing a visit shifts it.
        shifts = np.pad(log_visits, [(0, 0), (queue.services, queue.customers - 1)])
        changed = np.nonzero((stretches != 1) | (shifts != 0))
        heights = -ndtri_exp(stretches[changed] * stream.log_uniform(len(changed[0])) + shifts[changed])
        places = to_indices(changed[0], stream.device), to_indices(changed[1], stream.device)
        return stream.normal(count, queue.dim).index_put_(places, to_tensor(heights, stream.device))

    def log_weights(self, x: Tensor) -> Array:
        times, visiting, arrivals = (to_array(part.float()).T for part in self.problem.schedule(x))
        gains = np.where(visiting > 0, self._tilt * times, -np.inf)
        # Each customer's log sum over chains of exp(tilt * the time at which the chain ends).
        reached, total = self._tilt * arrivals, np.full(len(x), -np.inf)
        for station in range(self.problem.queues):
            earlier = np.full(len(x), -np.inf)
            for customer, arrival in enumerate(arrivals):
                reached[customer] = np.logaddexp(reached[customer], earlier) + gains[customer, station]
                earlier = np.logaddexp(earlier, reached[customer])
                total = np.logaddexp(total, reached[customer] - self._tilt * arrival)
        return self._log_total - total
