"""Failures under inflated noise. They need neither a gradient nor a slope, so they find regions that both hide."""

import numpy as np

from nnrare.core import Problem, Run, work
from nnrare.search.local import LimitState, pull_in
from nnrare.support.arrays import Array, to_array

_INFLATIONS = (1.5, 2.0, 3.0, 5.0)
# Draws at each inflation: as many as these multiply-adds buy, within these counts. One in `_KEPT` may be kept.
_WORK = 1e7
_DRAWS = (64, 4096)
_KEPT = 8


def inflated_failures(view: Problem, run: Run, effort: int = 1) -> Array:
    """Failures [k, dim] of a problem in the normal space, moved in to the boundary, nearest first."""
    draws = min(effort * int(np.clip(_WORK / work(view), *_DRAWS)), run.remaining // (8 * len(_INFLATIONS)) + 1)
    found = []
    for inflation in _INFLATIONS:
        z = run.stream.normal(draws, view.dim) * inflation
        found.append(to_array(z[run.margins(view, z).amax(1) >= 0][: draws // _KEPT + 1]))
    return pull_in(LimitState.of_problem(view, run), np.concatenate(found))
