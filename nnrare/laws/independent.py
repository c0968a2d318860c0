"""Independent elements with frozen scipy.stats laws."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from nnrare.arrays import Array, to_array, to_tensor
from nnrare.errors import InputError
from nnrare.laws.base import Law

# The normal tail underflows float64 beyond this height.
_HIGHEST_NORMAL = 37.0
# The step of the difference quotient that stands in for the quantile function's derivative.
_STEP = 1e-4
# The bisection spans what float32 holds, and ends at its precision.
_LARGEST_ASINH = 85.0
_BISECTIONS = 36


class Independent(Law):
    """One univariate scipy.stats law for every element, or a sequence with one for each."""

    def __init__(self, laws: Any) -> None:
        self._shared = not isinstance(laws, Sequence)
        self._laws = [laws] if self._shared else list(laws)
        self._quantiles = [_quantile_functions(law) for law in self._laws]

    @property
    def spec(self) -> str:
        return ", ".join(dict.fromkeys(_describe(law) for law in self._laws))

    def check(self, dim: int) -> None:
        size = np.size(self._quantiles[0][0](0.5)) if self._shared else len(self._laws)
        if size != dim and not (self._shared and size == 1):
            raise InputError(f"{size} laws were given for {dim} elements; give one law, or one for each element")

    def from_normal(self, z: Tensor) -> Tensor:
        normal = to_array(z)
        values = to_tensor(self._transform(normal), z.device)
        if not (z.requires_grad and torch.is_grad_enabled()):
            return values
        slope = (self._transform(normal + _STEP) - self._transform(normal - _STEP)) / (2 * _STEP)
        return values + (z - z.detach()) * to_tensor(slope, z.device)

    def _transform(self, normal: Array) -> Array:
        # Each tail goes through its own quantile function: 1 - ndtr(z) has no digits left beyond z = 8.
        tail = ndtr(-np.minimum(np.abs(normal), _HIGHEST_NORMAL))
        columns = [slice(None)] if self._shared else [slice(i, i + 1) for i in range(len(self._laws))]
        values = np.empty_like(normal)
        for column, law, (lower, upper) in zip(columns, self._laws, self._quantiles, strict=True):
            above = normal[:, column] > 0
            values[:, column] = np.where(above, upper(tail[:, column]), lower(tail[:, column]))
            if not np.isfinite(values[:, column]).all():
                beyond = _far_quantiles(law, tail[:, column], above)
                values[:, column] = np.where(np.isfinite(values[:, column]), values[:, column], beyond)
        return values


def _far_quantiles(law: Any, tail: Array, above: np.ndarray) -> Array:
    """Quantiles by bisection, for the laws whose own stop at 1e-16. The bracket is in asinh, to span any scale."""
    survival = getattr(law, "sf", None) or law.ccdf
    low, high = np.full(tail.shape, -_LARGEST_ASINH), np.full(tail.shape, _LARGEST_ASINH)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        short = np.where(above, survival(np.sinh(middle)) > tail, law.cdf(np.sinh(middle)) < tail)
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.sinh(high)


def _quantile_functions(law: Any) -> tuple[Any, Any]:
    for lower, upper in (("ppf", "isf"), ("icdf", "iccdf")):
        if hasattr(law, lower) and hasattr(law, upper):
            try:
                median = getattr(law, lower)(0.5)
            except TypeError:
                median = np.nan
            if not np.isfinite(median).all():
                raise InputError(f"{_describe(law)} has missing or invalid parameters; freeze it, as in stats.gamma(2)")
            return getattr(law, lower), getattr(law, upper)
    raise InputError(
        f"a {type(law).__name__} is not an input law; use nnrare.Gaussian, Pareto or Uniform, "
        "or univariate scipy.stats laws such as stats.expon()"
    )


def _describe(law: Any) -> str:
    if not hasattr(law, "dist"):
        return getattr(law, "name", None) or str(law)
    arguments = [*map(str, law.args), *(f"{name}={value}" for name, value in law.kwds.items())]
    return f"{law.dist.name}({', '.join(arguments)})"
