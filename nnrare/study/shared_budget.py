"""Several estimates that serve one result, and so share its budget."""

import math
import time
from dataclasses import dataclass, replace

from nnrare.audits.solve import solve, takes_limit
from nnrare.core import Estimate, Problem, Progress, Settings
from nnrare.estimators import Estimator


@dataclass
class SharedBudget:
    """Estimates for comparison with a limit, within the settings' `max_seconds` and `max_evaluations` in all.

    Attributes:
        started: the `time.perf_counter()` at which the work began.
        evaluations: what has been spent.
    """

    estimator: Estimator
    settings: Settings
    started: float
    progress: Progress | None = None
    evaluations: int = 0

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def exhausted(self) -> bool:
        most_seconds, most_evaluations = self.settings.max_seconds, self.settings.max_evaluations
        return self.seconds >= (most_seconds or math.inf) or self.evaluations >= (most_evaluations or math.inf)

    def probe(
        self, problem: Problem, key: tuple[object, ...], *, rtol: float | None, error: float, limit: float
    ) -> Estimate:
        """An estimate whose interval misses with chance `error`. Far below `limit` it may be only an upper bound."""
        whole, before = self.settings, self.seconds
        settings = replace(
            whole,
            rtol=rtol,
            confidence=1 - error,
            limit=limit if takes_limit(self.estimator) and rtol else None,
            max_evaluations=whole.max_evaluations and whole.max_evaluations - self.evaluations,
        )
        estimate = solve(problem, self.estimator, settings, key=key, progress=self.progress, started=self.started)
        self.evaluations += estimate.evaluations
        return replace(estimate, seconds=estimate.seconds - before)
