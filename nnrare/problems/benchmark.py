"""What the named problems share: an exact value kept as a logarithm, and dominating points."""

import math

from nnrare.core import Problem
from nnrare.support.arrays import Array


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

    def dominating_tilts(self, count: int, ratio: float | None) -> Array | None:
        """Tilts [k, dim] of `for_tilting.law` to the dominating points, most significant first, if they are known.

        There are at most `count`, and they end before the first whose rate is over `ratio` times the last one's.
        """
        return None


def known_tilts(problem: Problem, count: int, ratio: float | None = None) -> Array | None:
    return problem.dominating_tilts(count, ratio) if isinstance(problem, Benchmark) else None
