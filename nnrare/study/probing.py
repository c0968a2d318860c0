"""Several estimates that serve one result, and so share its budget."""

import math
import time
from dataclasses import dataclass, replace

from nnrare.audits.solve import solve
from nnrare.core.problem import Problem
from nnrare.core.result import Estimate
from nnrare.core.run import Progress, Run
from nnrare.core.settings import Settings
from nnrare.estimators import Estimator
from nnrare.stats.binomial import hits_needed

# Crude sampling that has drawn this many times the hits it wants over the limit has shown p to be under the limit.
_CRUDE_MARGIN = 2


@dataclass
class Prober:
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
            limit=limit if self.estimator.name == "auto" and rtol else None,
            max_evaluations=whole.max_evaluations and whole.max_evaluations - self.evaluations,
        )
        enough = math.inf
        if self.estimator.name == "crude" and rtol:
            enough = _CRUDE_MARGIN * hits_needed(rtol, 1 - error) / limit
        if capped := enough < math.inf and enough < Run(problem, replace(settings, max_seconds=None)).remaining:
            problem.prepare(searching := Run(problem, settings, key, started=self.started))
            settings = replace(settings, max_evaluations=math.ceil(enough) + searching.evaluations)
        estimate = solve(problem, self.estimator, settings, key=key, progress=self.progress, started=self.started)
        estimate = replace(estimate, seconds=estimate.seconds - before)
        self.evaluations += estimate.evaluations
        if capped and not self.exhausted:
            return replace(estimate, warnings=tuple(text for text in estimate.warnings if "budget ended" not in text))
        return estimate
