"""Sums, means and walks of independent steps with one law. Each has `law`, `steps` and `level`."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnrare.laws import STANDARD_NORMAL
from nnrare.laws.base import positive
from nnrare.points.rate_function import RatePoint, Region, dominating_set
from nnrare.problems.benchmark import Benchmark
from nnrare.support.arrays import Array
from nnrare.support.checks import finite, whole
from nnrare.support.errors import InputError
from nnrare.theory.exact import log_passage, log_sum_tail

# A walk's faces form a square matrix of this size, and a float32 sum of more steps would blur the level.
_MOST_STEPS = 10_000


class Steps(Benchmark, ABC):
    """An event that is a union of half-spaces in the steps, one for each branch of the score."""

    def __init__(self, law: Any, steps: int, level: float) -> None:
        self.steps, self.level = whole("steps", steps, _MOST_STEPS), finite("level", level)
        self._define(law, self.steps)
        self.cost = self.steps

    @abstractmethod
    def score(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def regions(self) -> list[Region]:
        """The half-space of each branch."""

    def dominating_set(self, count: int | None = None, ratio: float | None = None) -> list[RatePoint]:
        """The dominating points by rising rate; none if the steps have no moment generating function."""
        return dominating_set(self.law.tiltable, self.regions(), count, ratio) if self.law.tiltable else []

    def dominating_tilts(self, count: int, ratio: float | None) -> Array | None:
        points = self.dominating_set(count, ratio)
        return np.array([point.tilt for point in points]) if points else None


class Sum(Steps):
    """The sum of the steps is `level` or more or, if `lower` is given, `lower` or less.

    Attributes:
        sum_level: what the sum must reach. It differs from `level` only for a `SampleMean`.
    """

    def __init__(self, law: Any, steps: int, level: float, lower: float | None = None) -> None:
        super().__init__(law, steps, level)
        self.sum_level = self.level
        self.lower = None if lower is None else finite("lower", lower)
        if self.lower is not None and self.lower >= self.level:
            raise InputError(f"lower ({lower}) must be under level ({level}), or else every sum fails")

    def score(self, x: Tensor) -> Tensor:
        total = x.sum(1)
        return total - self.level if self.lower is None else torch.stack([total - self.level, self.lower - total], 1)

    @property
    def sides(self) -> list[tuple[int, float]]:
        """Each branch's sign and level: it fails when sign * (sum - level) >= 0."""
        return [(1, self.sum_level)] + ([] if self.lower is None else [(-1, self.lower)])

    def regions(self) -> list[Region]:
        return [Region(np.full((1, self.steps), float(sign)), np.array([sign * level])) for sign, level in self.sides]

    @cached_property
    def log_exact(self) -> float | None:
        tails = [log_sum_tail(self.law, self.steps, level, sign) for sign, level in self.sides]
        return None if None in tails else float(np.logaddexp.reduce(np.array(tails)))


class SampleMean(Sum):
    """The mean of the steps is `level` or more."""

    def __init__(self, law: Any, steps: int, level: float) -> None:
        super().__init__(law, steps, level)
        self.sum_level = self.level * self.steps

    def score(self, x: Tensor) -> Tensor:
        return x.mean(1) - self.level


class TwoSided(Sum):
    """One standard normal is `level` or more, or `-factor * level` or less.

    Bai, Huang, Lam and Zhao's Example 1 has a factor of 1.01, and their Example 2 a factor of 3 or more.
    """

    def __init__(self, level: float = 4.0, factor: float = 1.01) -> None:
        self.factor = positive("factor", factor)
        super().__init__(STANDARD_NORMAL, 1, level, -self.factor * positive("level", level))


class WalkMaximum(Steps):
    """Some partial sum of the steps is `level` or more. Each partial sum is a branch."""

    def __init__(self, law: Any, steps: int, level: float) -> None:
        super().__init__(law, steps, positive("level", level))

    def score(self, x: Tensor) -> Tensor:
        return x.cumsum(1) - self.level

    def regions(self) -> list[Region]:
        return [Region(row[None], np.array([self.level])) for row in np.tri(self.steps)]

    @cached_property
    def log_exact(self) -> float | None:
        return log_passage(self.law, self.steps, self.level)
