"""The problems by name. Options follow the name, as in `sum:steps=10,level=20,law=exponential`."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnrare.core import Problem
from nnrare.core.options import parse_options
from nnrare.datasets.matrix import read_matrix
from nnrare.laws import Gaussian, Law, Pareto
from nnrare.laws.exponential import Exponential
from nnrare.laws.normal_minus_exponential import NormalMinusExponential
from nnrare.problems.polyhedron import GaussianBox, GaussianPolyhedron, equicorrelated
from nnrare.problems.queue import TandemQueue
from nnrare.problems.sums import SampleMean, Sum, TwoSided, WalkMaximum
from nnrare.support.arrays import Array
from nnrare.support.errors import InputError

#: Each step law, and its options with their defaults.
STEP_LAWS: dict[str, tuple[type[Law], dict[str, Any]]] = {
    "gaussian": (Gaussian, {"sigma": 1.0}),
    "exponential": (Exponential, {"rate": 1.0, "centred": False}),
    "normal-minus-exponential": (NormalMinusExponential, {"mean": 1.5, "sigma": 1.0, "rate": 1.0}),
    "pareto": (Pareto, {"scale": 1.0, "shape": 3.0, "centred": False}),
}


@dataclass(frozen=True, kw_only=True)
class _WithLaw:
    law: str = "gaussian"
    sigma: float | None = None
    mean: float | None = None
    rate: float | None = None
    scale: float | None = None
    shape: float | None = None
    centred: bool | None = None

    def step_law(self, **preferred: Any) -> Law:
        if self.law not in STEP_LAWS:
            raise InputError(f"there is no law {self.law!r}; choose from {', '.join(STEP_LAWS)}")
        kind, defaults = STEP_LAWS[self.law]
        names = [field.name for field in dataclasses.fields(_WithLaw) if field.name != "law"]
        given = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        if stray := [name for name in given if name not in defaults]:
            raise InputError(f"the law {self.law} has no option {stray[0]!r}; it takes {', '.join(defaults)}")
        return kind(**{name: preferred.get(name, value) for name, value in defaults.items()} | given)


@dataclass(frozen=True, kw_only=True)
class _SumOptions(_WithLaw):
    steps: int = 10
    level: float = 20.0
    lower: float | None = None

    def build(self) -> Problem:
        return Sum(self.step_law(), self.steps, self.level, self.lower)


@dataclass(frozen=True, kw_only=True)
class _TwoSidedSumOptions(_WithLaw):
    law: str = "normal-minus-exponential"
    steps: int = 10
    level: float | None = None

    def build(self) -> Problem:
        level = 1.5 * self.steps if self.level is None else self.level
        return Sum(self.step_law(), self.steps, level, -level)


@dataclass(frozen=True, kw_only=True)
class _MeanOptions(_WithLaw):
    steps: int = 10
    level: float = 1.5

    def build(self) -> Problem:
        return SampleMean(self.step_law(), self.steps, self.level)


@dataclass(frozen=True, kw_only=True)
class _WalkOptions(_WithLaw):
    steps: int = 10
    level: float = 15.0

    def build(self) -> Problem:
        return WalkMaximum(self.step_law(centred=True), self.steps, self.level)


@dataclass(frozen=True, kw_only=True)
class _QueueOptions(_WithLaw):
    law: str = "exponential"
    level: float = 45.0
    queues: int = 10
    customers: int = 10
    arrival_rate: float = 1.0
    onward: float = 0.8

    def build(self) -> Problem:
        layout: dict[str, Any] = {
            name: getattr(self, name) for name in ("queues", "customers", "arrival_rate", "onward")
        }
        return TandemQueue(self.step_law(), self.level, **layout)


@dataclass(frozen=True, kw_only=True)
class _Example1Options:
    level: float = 4.0
    factor: float = 1.01

    def build(self) -> Problem:
        return TwoSided(self.level, self.factor)


@dataclass(frozen=True, kw_only=True)
class _Example2Options(_Example1Options):
    factor: float = 3.0


@dataclass(frozen=True, kw_only=True)
class _GaussianOptions:
    """The options that a box and a polyhedron share. Text in place of a number is a file's name."""

    lower: float | str | None = None
    upper: float | str = math.inf
    mean: float | str = 0.0
    correlation: float | None = None
    covariance: str | None = None

    def arrays(self) -> dict[str, Any]:
        if self.correlation is not None and self.covariance is not None:
            raise InputError("correlation and covariance each set the covariance; give only one of them")
        lower = (1.0 if self.upper == math.inf else -math.inf) if self.lower is None else self.lower
        vectors = {"lower": lower, "upper": self.upper, "mean": self.mean}
        return {name: read_matrix(each).ravel() if isinstance(each, str) else each for name, each in vectors.items()}

    def covariance_for(self, dim: int) -> Array | None:
        if self.covariance is not None:
            return read_matrix(self.covariance)
        return None if self.correlation is None else equicorrelated(dim, self.correlation)


@dataclass(frozen=True, kw_only=True)
class _BoxOptions(_GaussianOptions):
    dim: int | None = None

    def build(self) -> Problem:
        arrays = self.arrays()
        sizes = [len(array) for array in arrays.values() if np.ndim(array)]
        dim = self.dim if self.dim is not None or self.covariance else max(sizes, default=10)
        return GaussianBox(**arrays, covariance=self.covariance_for(dim or 1), dim=dim)


@dataclass(frozen=True, kw_only=True)
class _PolyhedronOptions(_GaussianOptions):
    matrix: str | None = None

    def build(self) -> Problem:
        if self.matrix is None:
            raise InputError("a polyhedron needs its faces; give matrix=FILE, with one face a row")
        matrix = np.atleast_2d(read_matrix(self.matrix))
        return GaussianPolyhedron(matrix, **self.arrays(), covariance=self.covariance_for(matrix.shape[1]))


@dataclass(frozen=True)
class NamedProblem:
    """A one-line description, and the dataclass of options whose `build` makes the problem."""

    description: str
    recipe: type

    @property
    def options(self) -> dict[str, Any]:
        """Each option and its default, None where it has none or the law or other options decide it."""
        return {field.name: field.default for field in dataclasses.fields(self.recipe)}


PROBLEMS = {
    "box": NamedProblem("every element of a Gaussian vector lies between lower and upper", _BoxOptions),
    "polyhedron": NamedProblem(
        "every row of matrix times a Gaussian vector lies between lower and upper", _PolyhedronOptions
    ),
    "sum": NamedProblem("a sum of independent steps reaches level, or falls to lower if that is given", _SumOptions),
    "two-sided-sum": NamedProblem("a sum reaches level or -level; by default 1.5 for each step", _TwoSidedSumOptions),
    "mean": NamedProblem("the mean of independent steps reaches level", _MeanOptions),
    "walk": NamedProblem("a random walk reaches level within so many steps", _WalkOptions),
    "queue": NamedProblem("a customer spends level or longer in a line of queues", _QueueOptions),
    "example-1": NamedProblem("a normal reaches level or -factor * level, and both sides matter", _Example1Options),
    "example-2": NamedProblem("the same, with the lower side too far away to matter", _Example2Options),
}


def parse_problem(spec: str) -> Problem:
    """The problem that `name` or `name:option=value,option=value` stands for."""
    name, _, text = (part.strip() for part in spec.partition(":"))
    if name not in PROBLEMS:
        raise InputError(f"there is no problem {name!r}; choose from {', '.join(PROBLEMS)}")
    recipe = PROBLEMS[name].recipe
    return recipe(**parse_options(recipe, text, f"the problem {name}")).build()
