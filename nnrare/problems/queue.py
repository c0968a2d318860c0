"""Queues in tandem, from Bai, Lam and Engelke, "Rare-event simulation without variance reduction".

Nobody overtakes, so customer k leaves a queue at the maximum, over j <= k, of j's arrival plus the service times of
customers j to k (Lindley's recursion, unrolled). That is a running maximum, taken for a whole batch at once.
"""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.special import logsumexp, ndtri
from torch import Tensor

from nnrare.laws import STANDARD_NORMAL, as_law
from nnrare.laws.base import positive
from nnrare.laws.exponential import Exponential
from nnrare.problems.benchmark import Benchmark
from nnrare.support.arrays import Array, DeviceArray, to_tensor
from nnrare.support.checks import finite, whole
from nnrare.support.errors import InputError
from nnrare.theory.exact import log_sum_tail

# Each customer at each queue is one dimension.
_MOST_OF_EACH = 100
# Mapping one normal to a time and passing it through a queue costs about this many multiply-adds.
_ELEMENT_COST = 500


class TandemQueue(Benchmark):
    """One of the first customers spends `level` or longer in a line of first-in, first-out queues that starts empty.

    Each customer is a branch. The problem's vectors are standard normals: first the service times, queue by queue,
    then one for each customer's route, then the gaps between arrivals.

    Args:
        service: the law of a service time, which cannot be negative.
        onward: the chance that a customer goes on to the next queue instead of leaving.
    """

    def __init__(
        self,
        service: Any,
        level: float,
        *,
        queues: int = 10,
        customers: int = 10,
        arrival_rate: float = 1.0,
        onward: float = 0.8,
    ) -> None:
        self.service, self.level, self.onward = as_law(service), positive("level", level), finite("onward", onward)
        self.queues = whole("queues", queues, _MOST_OF_EACH)
        self.customers = whole("customers", customers, _MOST_OF_EACH)
        self.gap = Exponential(positive("arrival_rate", arrival_rate))
        if not 0 <= self.onward <= 1:
            raise InputError(f"onward is a probability, from 0 to 1, not {onward}")
        self.service.check(self.services)
        lowest = self.service.from_normal(to_tensor(np.full((1, self.services), -8), torch.device("cpu")))
        if lowest.min() < 0:
            raise InputError(
                f"{self.service.spec} gives negative service times; use an uncentred exponential or Pareto"
            )
        self._define(STANDARD_NORMAL, self.services + 2 * self.customers - 1)
        self.cost = _ELEMENT_COST * self.services

    @property
    def services(self) -> int:
        return self.queues * self.customers

    @property
    def visit_chances(self) -> Array:
        """The chance that a customer gets as far as each queue."""
        return self.onward ** np.arange(self.queues, dtype=np.float64)

    @cached_property
    def route_heights(self) -> DeviceArray:
        """A threshold for each queue: a customer visits it if the normal that draws their route exceeds this."""
        return DeviceArray(-ndtri(self.visit_chances)[:, None])

    def schedule(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The service times and whether each visit happens, [n, queues, customers], and the arrivals [n, customers]."""
        service, route, gaps = z.split([self.services, self.customers, self.customers - 1], 1)
        times = self.service.from_normal(service).reshape(len(z), self.queues, self.customers)
        arrivals = torch.cat([z.new_zeros(len(z), 1), self.gap.from_normal(gaps)], 1).cumsum(1)
        return times, route[:, None] > self.route_heights.like(z), arrivals

    def score(self, z: Tensor) -> Tensor:
        times, visits, arrivals = self.schedule(z)
        now = arrivals
        for work, visiting in zip((times * visits).unbind(1), visits.unbind(1), strict=True):
            served = work.cumsum(1)
            # Those who have left count as arriving at time 0 with no work, which delays nobody.
            leaving = served + (now * visiting - (served - work)).cummax(1).values
            now = torch.where(visiting, leaving, now)
        return now - arrivals - self.level

    @cached_property
    def log_exact(self) -> float | None:
        """Known for a lone customer, who never waits."""
        if self.customers > 1:
            return None
        tails = [log_sum_tail(self.service, visits, self.level) for visits in range(1, self.queues + 1)]
        if None in tails:
            return None
        shares = -np.diff(self.visit_chances, append=0)
        return min(float(logsumexp(np.array(tails), b=shares)), 0.0)
