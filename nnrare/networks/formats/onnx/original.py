"""The model as onnxruntime runs it: the reference for checking a conversion, and the fallback if none agrees."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from nnrare.networks.batching import NEGLIGIBLE, Grouped, in_groups
from nnrare.networks.formats.onnx.runtime import Runtime, Session
from nnrare.networks.heads import apply_heads
from nnrare.networks.probes import agree, tolerance_for

# The share of a difference between scores by which two implementations may differ, in full and in half precision.
_TOLERANCE, _HALF_TOLERANCE = 2e-5, 1e-2
# Units in the last place by which an input is moved to measure rounding, and by which a score itself may be off.
_LAST_PLACES = 2
# Each score's rounding error is measured only once, and another sample of it can be several times as large.
_ROUNDING_MARGIN = 8


class _Headed(nn.Module):
    """Applies the head last and in torch, where scoring can see it and read the logits before it."""

    def __init__(self, graph: nn.Module, heads: tuple[str, ...]) -> None:
        super().__init__()
        self.graph, self._heads = graph, heads

    def forward(self, x: Tensor) -> Tensor:
        return apply_heads(self._heads, self.graph(x).reshape(len(x), -1))


@dataclass(frozen=True, eq=False)
class Original:
    """An ONNX model in onnxruntime's default, optimised session, which is the one that gets deployed.

    Attributes:
        outputs: the names of the scores, and then of any logits.
        rows: a batch size that the model takes, or None if it has no batch axis.
        logits_and_heads: the name of some logits, and the heads that lead from them to the scores.
        alone: each input must run by itself, since its scores depend on the rest of its batch.
        probes: inputs on which to try ways of running it.
        multiply_adds: an estimate of the cost of one input.
    """

    session: Session
    outputs: list[str]
    rows: int | None
    logits_and_heads: tuple[str, tuple[str, ...]]
    alone: bool
    probes: Tensor
    multiply_adds: int

    def __deepcopy__(self, memo: dict[int, Any]) -> "Original":
        return self

    def agrees(self, graph: nn.Module, x: Tensor) -> bool:
        """Whether a converted graph gives the same scores and logits for a batch that has its type and device."""
        with torch.no_grad():
            rounded = x.to("cpu").to(self.session.dtype)
            ours = _values(graph, self.outputs, rounded.to(x.dtype, copy=True).to(x.device))
            theirs, nudged = self._values(rounded), self._values(_nudged(rounded))
        if not agree(ours[0], theirs[0], tolerance_for(rounded.dtype), NEGLIGIBLE):
            return False
        first = 1 if len(self.outputs) > 1 else 0
        return all(map(_same_logits, ours[first:], theirs[first:], nudged[first:]))

    def graph(self) -> nn.Module:
        """The fastest module in which onnxruntime gives each input its own scores.

        Raises:
            ValueError: the model is random.
        """
        x = self.probes
        if not agree(self._values(x)[0], self._values(x)[0], tolerance_for(x.dtype)):
            raise ValueError("the model is random")
        batched = self.with_head_apart(partial(Runtime, self.session))
        with suppress(Exception):  # its batch size may be fixed
            if not self.alone and self.rows is not None and self.agrees(batched, x):
                return batched
        return self.with_head_apart(
            lambda output: Grouped(Runtime(self.session, output), self.rows, vectorised=False, alone=self.alone)
        )

    def with_head_apart(self, graph_for: Callable[[str], nn.Module]) -> nn.Module:
        """The graph for the logits followed by their head, or else the graph for the scores."""
        logits, heads = self.logits_and_heads
        if heads:
            values = dict(zip(self.outputs, self._values(self.probes), strict=True))
            # The head may run over another axis than that of the classes.
            ours, theirs = apply_heads(heads, values[logits]), values[self.outputs[0]]
            if agree(ours, theirs, tolerance_for(self.probes.dtype), NEGLIGIBLE):
                return _Headed(graph_for(logits), heads)
        return graph_for(self.outputs[0])

    def _values(self, x: Tensor) -> list[Tensor]:
        return in_groups(partial(self.session.run, self.outputs), x, self.rows, vectorised=False, alone=self.alone)


def _values(graph: Any, names: Sequence[str], x: Tensor) -> list[Tensor]:
    """The [n, width] values of these names in a `GraphModule` or a `Runtime`, which may be run in groups."""
    if isinstance(graph, _Headed):
        return _values(graph.graph, names, x)
    if isinstance(graph, Grouped):
        inner: Any = graph.graph
        return in_groups(partial(inner.values, names), x, graph.rows, graph.vectorised, graph.alone)
    scores, *logits = graph.values(names, x)
    rows = len(scores) if len(x) > 1 else 1
    return [scores.reshape(rows, -1), *(value.reshape(len(x), -1) for value in logits)]


def _nudged(x: Tensor) -> Tensor:
    signs = 2 * torch.randint(2, x.shape, generator=torch.Generator().manual_seed(0), device="cpu") - 1
    return x * (1 + signs.to(x.dtype) * _LAST_PLACES * torch.finfo(x.dtype).eps)


def _same_logits(ours: Tensor, theirs: Tensor, nudged: Tensor) -> bool:
    """Whether [n, width] logits lie equally far below the top one of their row, within rounding.

    Decisions rest on those gaps. Judged against the logits' own size, a common offset would hide any error in them.

    Args:
        nudged: `theirs` for inputs that differ in their last digits, which shows how far rounding moves the gaps.
    """
    if ours.shape != theirs.shape or not theirs.is_floating_point():
        return agree(ours, theirs, 0.0)
    last_place = torch.finfo(theirs.dtype).eps
    tolerance = _HALF_TOLERANCE if theirs.dtype.itemsize < 4 else _TOLERANCE
    ours, theirs, nudged = (each.cpu().double() for each in (ours, theirs, nudged))
    finite = theirs.isfinite()
    if not (finite & ours.isfinite() | (ours == theirs) | ours.isnan() & theirs.isnan()).all():
        return False
    sizes, compared = theirs.abs(), finite.clone()
    # A single logit is compared with zero.
    if theirs.shape[1] > 1:
        top = theirs.where(finite, -math.inf).argmax(dim=1, keepdim=True)
        ours, theirs, nudged = (each - each.gather(1, top) for each in (ours, theirs, nudged))
        sizes = sizes + sizes.gather(1, top)
        compared.scatter_(1, top, False)
    slack = tolerance * theirs.abs() + _ROUNDING_MARGIN * (nudged - theirs).abs().nan_to_num(0.0, 0.0)
    # A gap whose terms happen to cancel keeps the rounding error of a typical one in its row, or in the batch.
    known = slack.where(compared, math.nan)
    slack = slack.fmax(known.nanmedian(dim=1, keepdim=True).values).fmax(known.nanmedian())
    return bool(((ours - theirs).abs() <= slack + _LAST_PLACES * last_place * sizes)[compared].all())
