"""State-dependent importance sampling for a sum, after Dupuis and Wang, "Importance sampling, large deviations, and
differential games".

One fixed tilt fails on a two-sided sum: a path that strays to the other side arrives there with an enormous weight.
Here the tilt is picked again before each step, so that the steps still to come would just reach a side's level on
average. The sides are mixed by the large-deviation chance of reaching each from where the path now stands, so a
straying path changes its aim and keeps a small weight.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from nnrare.core import Estimate, Problem, Run
from nnrare.laws import Tiltable
from nnrare.problems.sums import Sum
from nnrare.sampling.importance import importance_sample
from nnrare.support.arrays import Array, to_array
from nnrare.support.errors import NotApplicable
from nnrare.support.stream import Stream

# Tilts are read off a table, in units of one over the step's spread. Any tilt is unbiased, so it need not be exact.
_TILTS = np.append(0, np.geomspace(1e-3, 1e3, 2000))


@dataclass(frozen=True, kw_only=True)
class Dynamic:
    """A tilt that is picked again after each step of a one- or two-sided sum."""

    name: ClassVar[str] = "dynamic"

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        if not (isinstance(problem, Sum) and problem.law.tiltable and np.ndim(problem.law.tiltable.spread) == 0):
            raise NotApplicable(f"{self.name} needs a sum or mean of light-tailed steps with one law; use auto")
        return importance_sample(self.name, problem, _Steered(problem, problem.law.tiltable), run)


class _Steered:
    def __init__(self, problem: Sum, law: Tiltable) -> None:
        self.problem, self._law = problem, law
        self._tables = []
        for sign, level in problem.sides:
            tilts = law.allowed(sign * _TILTS / law.spread)
            self._tables.append((sign, level, sign * law.tilted_moments(tilts)[0], tilts))

    def _aim(self, sums: Array, steps_left: Array | int) -> tuple[Array, Array, Array]:
        """Each side's tilt, its log moment generating function and its log share, all [sides, ...]."""
        gaps = np.array([level - sums for _, level, _, _ in self._tables])
        tilts = np.array(
            [
                np.interp(sign * gap / steps_left, means, table)
                for gap, (sign, _, means, table) in zip(gaps, self._tables, strict=True)
            ]
        )
        log_mgf = self._law.log_mgf(tilts)
        log_chances = steps_left * log_mgf - tilts * gaps
        return tilts, log_mgf, log_chances - np.logaddexp.reduce(log_chances)

    def draw(self, count: int, stream: Stream) -> Tensor:
        sums, rows, steps = np.zeros(count), torch.arange(count, device=stream.device), []
        for steps_left in range(self.problem.steps, 0, -1):
            tilts, _, log_shares = self._aim(sums, steps_left)
            chosen = np.where(stream.log_uniform(count) <= log_shares[0], tilts[0], tilts[-1])
            steps.append(self._law.tilted(chosen[:, None], stream)(rows))
            sums += to_array(steps[-1])[:, 0]
        return torch.cat(steps, 1)

    def log_weights(self, x: Tensor) -> Array:
        steps = to_array(x)
        tilts, log_mgf, log_shares = self._aim(steps.cumsum(1) - steps, np.arange(self.problem.steps, 0.0, -1))
        return -np.logaddexp.reduce(log_shares + tilts * steps - log_mgf).sum(1)
