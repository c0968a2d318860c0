"""Making a graph that was exported for one batch size take any."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from nnrare.networks.layout import OpenShape
from nnrare.networks.probes import WIDE_SCALES, agree, tolerance_for, unit_probe, wide_probe

# Probabilities this small are rounding error in onnxruntime's approximations.
NEGLIGIBLE = 1e-6
# With one row for each wide scale, the probe batch has seven: a size unlikely to match another axis by chance.
_UNIT_ROWS = 4
# The relative change of an input that shows a model's sensitivity to rounding: a few float32 units in the last place.
_NUDGE = 1e-6


class Unconverted(Protocol):
    """What a graph was converted from. Every copy of the graph shares it."""

    @property
    def multiply_adds(self) -> int: ...

    def agrees(self, graph: nn.Module, x: Tensor) -> bool: ...

    def graph(self) -> nn.Module: ...


class Exported(nn.Module):
    """A graph, with the shape and the type that it declares for one input.

    Args:
        multiply_adds: an estimate of the cost of one input, for a graph that runs outside torch.
        reference: the original, if the graph is a conversion.
    """

    def __init__(
        self,
        graph: nn.Module,
        shape: OpenShape,
        dtype: torch.dtype,
        multiply_adds: int = 0,
        reference: Unconverted | None = None,
    ) -> None:
        super().__init__()
        self._reference, self._declared_dtype = reference, dtype
        self.graph = graph
        self.declared_shape = shape
        self.multiply_adds = multiply_adds
        # An empty buffer records the input type, so that float() and double() change it along with the weights.
        self.typed: Tensor
        self.register_buffer("typed", torch.zeros(0, dtype=dtype), persistent=False)

    @property
    def input_dtype(self) -> torch.dtype:
        return self.typed.dtype

    def forward(self, x: Tensor) -> Tensor:
        return self.graph(self._arranged(x))

    def agrees_with_original(self, x: Tensor) -> bool:
        """Whether this batch gets the original's logits, within rounding. True if the graph is no conversion."""
        if self._reference is None or len(x) == 0:
            return True
        return self._reference.agrees(self.graph, self._arranged(x.detach()).to(self.typed.device))

    def original(self) -> nn.Module:
        """The model that the graph was converted from, on the CPU; or this one, if the graph is no conversion."""
        if self._reference is None:
            return self
        graph, cost = self._reference.graph(), self._reference.multiply_adds
        return Exported(graph, self.declared_shape, self._declared_dtype, cost).eval()

    def _arranged(self, x: Tensor) -> Tensor:
        sizes = [size for size in self.declared_shape if size is not None]
        # Flat rows and axes of size one cannot put the values in another order.
        if len(sizes) == len(self.declared_shape) and x.shape[1:] != self.declared_shape:
            given = [size for size in x.shape[1:] if size != 1]
            if len(given) == 1 or given == [size for size in sizes if size != 1] or math.prod(sizes) in sizes:
                x = x.reshape(len(x), *sizes)
        return x.to(self.input_dtype)


class Grouped(nn.Module):
    """Runs a graph on groups of exactly `rows` inputs, or on single inputs with no batch axis if `rows` is None.

    Args:
        vectorised: all groups at once, which needs a graph that torch.vmap can run.
        alone: fill each group with copies of one input, so that no other can affect its scores.
    """

    def __init__(self, graph: nn.Module, rows: int | None, vectorised: bool, alone: bool = False) -> None:
        super().__init__()
        self.graph = graph
        self.rows = rows
        self.vectorised = vectorised
        self.alone = alone

    def forward(self, x: Tensor) -> Tensor:
        return in_groups(lambda group: [self.graph(group)], x, self.rows, self.vectorised, self.alone)[0]


def in_groups(
    function: Callable[[Tensor], Sequence[Tensor]], x: Tensor, rows: int | None, vectorised: bool, alone: bool
) -> list[Tensor]:
    """What `Grouped` does, for a function with several results. Each comes back as [n, width]."""
    count, size = len(x), rows or 1
    if alone:
        x = x.repeat_interleave(size, dim=0)
    elif count % size:
        x = torch.cat([x, x[-1:].expand(-count % size, *x.shape[1:])])
    groups = x if rows is None else x.reshape(-1, size, *x.shape[1:])
    if len(groups) == 1:
        results = function(groups[0])
    elif vectorised:
        # vmap would loop over the fused kernels of attention, and complain each time.
        with sdpa_kernel(SDPBackend.MATH):
            results = torch.vmap(function)(groups)
    else:
        results = [torch.stack(parts) for parts in zip(*map(function, groups), strict=True)]
    kept = slice(None, None, size) if alone else slice(count)
    return [result.reshape(len(x), -1)[kept] for result in results]


def reference_outputs(reference: nn.Module, shape: tuple[int, ...], dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Inputs on several scales, and the [n, width] outputs that any faithful version of a model must give for them."""
    with torch.no_grad():
        unit, wide = unit_probe(shape, _UNIT_ROWS).to(dtype), wide_probe(shape, len(WIDE_SCALES)).to(dtype)
        expected = reference(torch.cat([unit, wide]))
        nudged = reference(wide * (1 + _NUDGE))
    # Far from its data a deep model can amplify rounding without limit, and there no two implementations agree.
    pairs = zip(nudged.split(1), expected[_UNIT_ROWS:].split(1), strict=True)
    stable = [True] * _UNIT_ROWS + [agree(*pair, tolerance_for(dtype) / 10, NEGLIGIBLE) for pair in pairs]
    return torch.cat([unit, wide])[stable], expected[stable]


def first_faithful(candidates: Iterable[nn.Module], is_faithful: Callable[[nn.Module], bool]) -> nn.Module:
    """The first candidate that passes the test. If none does, this raises whatever was wrong with the last one."""
    failure: Exception = ValueError("there is nothing to try")
    for candidate in candidates:
        try:
            if is_faithful(candidate):
                return candidate
            failure = ValueError("its scores differ from the original's")
        except Exception as error:
            failure = error
    raise failure
