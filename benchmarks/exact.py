"""Problems whose probability is known by a closed form or quadrature, none of it computed by sampling."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor, nn

import nnrare
from benchmarks.sums import Lattice
from nnrare.audits.input import audited_input
from nnrare.audits.problems import AdditiveProblem, AuditProblem, pose
from nnrare.core.problem import Problem
from nnrare.problems import parse_problem
from nnrare.support.arrays import Array

_tail = stats.norm.sf
# Each law at a scale of 1, as a function of a standard normal.
_QUANTILES: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda normal: normal,
    "uniform": lambda normal: 1 - 2 * _tail(normal),
    "laplace": lambda normal: -np.sign(normal) * np.log(2 * _tail(np.abs(normal))),
}


@dataclass(frozen=True)
class Case:
    problem: Problem
    truth: float


def _network(noise: str, *layers: tuple[Any, Any], clip: tuple[float, float] | None = None) -> AuditProblem:
    """A dense ReLU network from (weight, bias) pairs, at the input 0 with the label 0."""
    modules: list[nn.Module] = []
    for weight, bias in layers:
        linear = nn.Linear(*np.shape(weight)[::-1])
        linear.load_state_dict({"weight": torch.tensor(np.array(weight)), "bias": torch.tensor(np.array(bias))})
        modules += [linear, nn.ReLU()]
    x = torch.zeros(np.shape(layers[0][0])[1])
    return pose(audited_input(nn.Sequential(*modules[:-1]), x, "cpu", label=0, clip=clip), noise)


def _score(score: Callable[[Tensor], Tensor], dim: int) -> Problem:
    return nnrare.Problem(score, nnrare.Gaussian(1.0), dim)


def _named(spec: str) -> Case:
    problem = parse_problem(spec)
    assert problem.exact is not None
    return Case(problem, problem.exact)


def _either(tails: Any) -> float:
    """The chance of any of these independent events."""
    return -math.expm1(np.log1p(-np.asarray(tails)).sum())


def _plane(height: float) -> Case:
    return Case(_network("gaussian:1", ([[0, 0], [1, 0]], [0, -height])), _tail(height))


def _rectified_sum_tail(count: int, level: float) -> float:
    """P(the sum of `count` values max(Z, 0) reaches the level), by convolution on a grid."""
    step = 0.004
    single = -np.diff(_tail(np.concatenate([[-np.inf], np.arange(step / 2, 9, step)])))
    cells = round(level / step)
    total = np.ones(1)
    for _ in range(count):
        total = np.convolve(total, single)[: 2 * cells]
    return float(total[cells:].sum() - total[cells] / 2)


def _clipped_sum(count: int, level: float) -> Case:
    layer = [[0] * count, [1] * count], [0, -level / 10]
    return Case(_unproved(_network("gaussian:0.1", layer, clip=(0, 1))), _rectified_sum_tail(count, level))


def _unproved(problem: AuditProblem) -> Problem:
    """As if its model were not a dense network."""
    assert isinstance(problem, AdditiveProblem)
    return problem.unbounded


def _kinked_sum(law: str, count: int, level: float, *, depth: int = 1, clip: tuple[float, float] | None = None) -> Case:
    """Three neurons read each element, and bend its term both ways. Further layers only pass their outputs on."""
    kinks, weights = np.array([-2.0, 0, 1]), np.array([1, 0.2, -0.2])
    first, onward = (np.eye(count).repeat(3, 0), np.tile(-kinks, count)), (np.eye(3 * count), np.zeros(3 * count))
    last = [np.zeros(3 * count), np.tile(weights, count)], [0, -2 * count - level]

    def term(normal: Array) -> Array:
        x = _QUANTILES[law](normal)
        return np.maximum(np.clip(x, *clip or (None, None))[:, None] - kinks, 0) @ weights - 2

    truth = float(Lattice.of(term, 4000).times(count).above(level))
    return Case(_network(f"{law}:1", first, *[onward] * (depth - 1), last, clip=clip), truth)


def _many_modes(count: int, first: float, last: float) -> Case:
    """One score, with a region on each side of each element, at unequal distances."""
    heights = torch.linspace(first, last, count)
    return Case(_score(lambda x: (x.abs() - heights).amax(1), count), _either(2 * _tail(heights.numpy())))


def _pareto_rivals(count: int, height: float) -> Case:
    """Each element has a rival of its own."""
    heights = height * np.linspace(1, 4, count)
    layer = np.eye(count + 1, count, -1), np.concatenate([[0], -heights])
    return Case(_network("pareto:1,3", layer), _either((heights + 1.5) ** -3.0))


def _two_jumps() -> Case:
    """One very high jump fails, and so do two lower ones together, about as often."""
    heights = torch.tensor([2000.0, 40, 40])

    def score(x: Tensor) -> Tensor:
        return torch.maximum(x[:, 0] / heights[0], (x[:, 1:3] / heights[1:]).amin(1)) - 1

    return Case(nnrare.Problem(score, nnrare.Pareto(1, 3), 10), _either([2001.5**-3, 41.5**-6]))


def _rough(dim: int, slope: float, level: float) -> Case:
    """A plane with a kink along every other element, as many ReLUs make it."""
    step = 0.002
    single = -np.diff(_tail(np.concatenate([[-np.inf], np.arange(step / 2, 9, step) / slope])))
    total = np.ones(1)
    for _ in range(dim - 1):
        total = np.trim_zeros(np.convolve(total, single), "b")[: round(2 * level / step)]
    truth = float(total @ _tail(level - step * np.arange(len(total))))
    return Case(_score(lambda x: x[:, 0] + slope * x[:, 1:].relu().sum(1) - level, dim), truth)


_CASES: dict[str, Callable[[], Case]] = {
    "plane at 3.1": lambda: _plane(3.1),
    "plane at 5": lambda: _plane(5),
    "two-sided network": lambda: Case(
        _network("gaussian:1", ([[1, 0], [-0.99, 0]], [0, 0]), ([[0, 0], [1, 1]], [0, -5])), _tail(5) + _tail(5 / 0.99)
    ),
    "corner network": lambda: Case(
        _network("gaussian:1", (-np.eye(4), [3] * 4), ([[0] * 4, [-1] * 4], [0, 0])), _tail(3) ** 4
    ),
    "far plane, 16 dimensions": lambda: Case(_score(lambda x: x.sum(1) / 4 - 7.9, 16), _tail(7.9)),
    "rough plane, 60 dimensions": lambda: _rough(60, 0.2, 12),
    "20 unequal modes": lambda: _many_modes(10, 5.5, 6.3),
    "40 equal modes": lambda: _many_modes(20, 5.5, 5.5),
    "decoy": lambda: Case(
        _score(lambda x: torch.maximum(0.01 * (x[:, 0] - 6), 10 * (x[:, 1] - 5)), 10), _either(_tail([5, 6]))
    ),
    "no gradient": lambda: Case(_score(lambda x: x.detach()[:, :3].sum(1) / 3**0.5 - 5.5, 8), _tail(5.5)),
    "clipped sum of 8": lambda: _clipped_sum(8, 16),
    "clipped sum of 32": lambda: _clipped_sum(32, 45),
    "uniform sum": lambda: Case(_unproved(_network("uniform:1", ([[0] * 6, [1] * 6], [0, -5.5]))), 0.25**6 / 720),
    "wide network": lambda: _kinked_sum("gaussian", 30, 34),
    "wide network, clipped": lambda: _kinked_sum("gaussian", 30, 34, clip=(-0.5, 4)),
    "wide network, uniform": lambda: _kinked_sum("uniform", 30, 20),
    "wide network, Laplace": lambda: _kinked_sum("laplace", 10, 28),
    "deep network, clipped": lambda: _kinked_sum("gaussian", 4, 13, depth=2, clip=(-2.5, 4)),
    "deep network, uniform": lambda: _kinked_sum("uniform", 3, 3.5, depth=2),
    "deep network, Laplace": lambda: _kinked_sum("laplace", 3, 18, depth=2),
    "exponential sum": lambda: _named("sum:law=exponential,level=40"),
    "two-sided sum": lambda: _named("two-sided-sum:steps=30"),
    "Gaussian walk": lambda: _named("walk"),
    "correlated box": lambda: _named("box:correlation=0.3,lower=2.5"),
    "exponential queue": lambda: _named("queue:customers=1,level=35"),
    "Pareto queue": lambda: _named("queue:customers=1,law=pareto,level=200"),
    "Pareto mean": lambda: _named("mean:law=pareto,shape=2,level=30"),
    "Pareto, 12 rivals": lambda: _pareto_rivals(12, 1e4),
    "Pareto, one jump or two": _two_jumps,
}

#: `auto` runs on these. The others are there for the methods that serve nothing else.
NAMES = tuple(name for name in _CASES if name not in ("two-sided sum", "exponential queue", "Pareto queue"))
#: Every method that applies runs on these, one of each kind, and some also on problems of their own.
FOR_ALL_METHODS = ("far plane, 16 dimensions", "20 unequal modes", "clipped sum of 8", "Pareto, 12 rivals")
SPECIALISTS = {
    "crude": ("plane at 3.1",),
    "bracket": ("plane at 3.1",),
    "pot": ("plane at 3.1",),
    "half-space": ("two-sided network", "corner network"),
    "mixture": ("two-sided network", "Gaussian walk"),
    "tilting": ("exponential sum", "two-sided sum"),
    "big-jump": ("Pareto, one jump or two",),
    "minimax": ("correlated box",),
    "glasserman-wang": ("exponential sum", "two-sided sum"),
    "dynamic": ("exponential sum", "two-sided sum"),
    "critical-path": ("exponential queue",),
    "long-service": ("Pareto queue",),
    "asmussen-kroese": ("Pareto mean",),
}


@cache
def case(name: str) -> Case:
    return _CASES[name]()
