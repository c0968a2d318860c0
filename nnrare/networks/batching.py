"""Making a graph that was exported for one batch size take any."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from nnrare.networks.layout import OpenShape
from nnrare.networks.probes import agree, tolerance_for, unit_probe, wide_probe

# Probabilities this small are rounding error in onnxruntime's approximations.
_NEGLIGIBLE = 1e-6


class Exported(nn.Module):
    """A graph, with the shape and the type that it declares for one input.

    Args:
        multiply_adds: an estimate of the cost of one input, for a graph that runs outside torch.
    """

    def __init__(self, graph: nn.Module, shape: OpenShape, dtype: torch.dtype, multiply_adds: int = 0) -> None:
        super().__init__()
        self.graph = graph
        self.declared_shape = shape
        self.input_dtype = dtype
        self.multiply_adds = multiply_adds

    def forward(self, x: Tensor) -> Tensor:
        sizes = [size for size in self.declared_shape if size is not None]
        # Flat rows and axes of size one cannot put the values in another order.
        if len(sizes) == len(self.declared_shape) and x.shape[1:] != self.declared_shape:
            given = [size for size in x.shape[1:] if size != 1]
            if len(given) == 1 or given == [size for size in sizes if size != 1] or math.prod(sizes) in sizes:
                x = x.reshape(len(x), *sizes)
        return self.graph(x.to(self.input_dtype))


class Grouped(nn.Module):
    """Runs a graph on groups of exactly `rows` inputs, or on single inputs with no batch axis if `rows` is None.

    Args:
        vectorised: all groups at once, which needs a graph that torch.vmap can run.
    """

    def __init__(self, graph: nn.Module, rows: int | None, vectorised: bool) -> None:
        super().__init__()
        self.graph = graph
        self.rows = rows
        self.vectorised = vectorised

    def forward(self, x: Tensor) -> Tensor:
        count, rows = len(x), self.rows or 1
        if count % rows:
            x = torch.cat([x, x[-1:].expand(-count % rows, *x.shape[1:])])
        groups = x if self.rows is None else x.reshape(-1, rows, *x.shape[1:])
        if len(groups) == 1:
            outputs = self.graph(groups[0])
        elif self.vectorised:
            outputs = torch.vmap(self.graph)(groups)
        else:
            outputs = torch.stack([self.graph(group) for group in groups])
        return outputs.reshape(len(x), -1)[:count]


def comparison_probe(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """Seven inputs on several scales: a count that no layer is likely to share."""
    return torch.cat([unit_probe(shape, 4), wide_probe(shape, 3)]).to(dtype)


def first_faithful(candidates: Iterable[nn.Module], x: Tensor, expected: Tensor) -> nn.Module:
    """The first candidate that gives the expected [n, width] outputs, both in a batch and for a single input.

    Raises:
        Exception: whatever was wrong with the last one.
    """
    failure: Exception = ValueError("its scores differ from the original's")
    for candidate in candidates:
        try:
            with torch.no_grad():
                outputs = torch.cat([candidate(part.clone()).reshape(len(part), -1) for part in (x, x[:1])])
        except Exception as error:
            failure = error
            continue
        if agree(outputs, torch.cat([expected, expected[:1]]), tolerance_for(x.dtype), _NEGLIGIBLE):
            return candidate
        failure = ValueError("its scores differ from the original's")
    raise failure
