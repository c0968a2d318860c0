"""What the named problems share: an exact value kept as a logarithm, and methods of their own."""

import math

from nnrare.core.problem import Problem
from nnrare.estimators import Estimator, parse_method


class Benchmark(Problem):
    """A problem whose probability may be known without sampling."""

    widens = False

    @property
    def log_exact(self) -> float | None:
        """The logarithm of `exact`, which survives where the probability underflows."""
        return None

    @property
    def exact(self) -> float | None:
        return None if self.log_exact is None else math.exp(self.log_exact)

    def specialists(self) -> tuple[Estimator, ...]:
        return tuple(map(parse_method, self._specialist_names()))

    def _specialist_names(self) -> tuple[str, ...]:
        """By name, since each of those methods imports the problem that it serves."""
        return ()
