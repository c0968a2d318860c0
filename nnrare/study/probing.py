"""Several estimates that serve one result, and so share its budget."""

import math
from dataclasses import dataclass, replace

from nnrare.estimators import Estimator
from nnrare.estimators.solve import solve
from nnrare.problems.base import Problem
from nnrare.result import Estimate
from nnrare.run import Progress, Run
from nnrare.settings import Settings
from nnrare.stats.binomial import hits_needed

# Crude sampling that has drawn this many times the hits it wants over the limit has shown p to be under the limit.
_CRUDE_MARGIN = 2


@dataclass
class Prober:
    """Estimates for comparison with a limit, within the settings' `max_seconds` and `max_evaluations` in all.

    Attributes:
        evaluations, seconds: what has been spent.
    """

    estimator: Estimator
    settings: Settings
    progress: Progress | None = None
    evaluations: int = 0
    seconds: float = 0.0

    @property
    def exhausted(self) -> bool:
        most_seconds, most_evaluations = self.settings.max_seconds, self.settings.max_evaluations
        return self.seconds >= (most_seconds or math.inf) or self.evaluations >= (most_evaluations or math.inf)

    def probe(
        self, problem: Problem, key: tuple[object, ...], *, rtol: float | None, error: float, limit: float
    ) -> Estimate:
        """An estimate whose interval misses with chance `error`. Far below `limit` it may be only an upper bound."""
        whole = self.settings
        settings = replace(
            whole,
            rtol=rtol,
            confidence=1 - error,
            limit=limit if self.estimator.name == "auto" and rtol else None,
            max_seconds=whole.max_seconds and whole.max_seconds - self.seconds,
            max_evaluations=whole.max_evaluations and whole.max_evaluations - self.evaluations,
        )
        enough = math.inf
        if self.estimator.name == "crude" and rtol:
            enough = _CRUDE_MARGIN * hits_needed(rtol, 1 - error) / limit
        if capped := enough < math.inf and enough < Run(problem, replace(settings, max_seconds=None)).remaining:
            problem.prepare(searching := Run(problem, settings, key))
            settings = replace(settings, max_evaluations=math.ceil(enough) + searching.evaluations)
            self.seconds += searching.seconds
        estimate = solve(problem, self.estimator, settings, key=key, progress=self.progress)
        self.evaluations += estimate.evaluations
        self.seconds += estimate.seconds
        if capped and not self.exhausted:
            return replace(estimate, warnings=tuple(text for text in estimate.warnings if "budget ended" not in text))
        return estimate
