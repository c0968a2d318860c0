"""One input of one model, with its event, and the searches that all its noise levels share."""

import math
from collections.abc import Sized
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from nnrare.audits.pairing import paired_input, preprocessing
from nnrare.audits.pipeline import Pipeline
from nnrare.audits.task.lone_output import logit_doubt
from nnrare.events import MISCLASSIFIED, CleanOutputs, Criterion
from nnrare.networks import DenseNetwork, Network, prepare
from nnrare.perturbations import InputSpace
from nnrare.proof.box import Box
from nnrare.proof.exact import ExactSearch
from nnrare.proof.reduction import reduce
from nnrare.support.arrays import Array, to_array
from nnrare.support.errors import InputError
from nnrare.support.limits import check_input_size
from nnrare.support.precision import plain_torch

# A slow core does some 1e10 multiply-adds a second, and reduction and the first bounds may take a part of the time.
_BOUNDING_WORK_A_SECOND = 1e9


class Reduction(NamedTuple):
    """An event's conditions on an orthonormal basis [rank, features] of what the network sees, and their search."""

    conditions: DenseNetwork
    basis: Array
    search: ExactSearch


class AuditedInput:
    """`x` has no batch dimension. The network must be prepared with the criterion's reading.

    Args:
        label: the right class, by default the clean prediction; or the targets, if the criterion has no classes.

    Attributes:
        label, prediction: None if the criterion has no classes.
        wrong: whether the input fails without noise.
        nearest_failures: what each search for the nearest failure found, and its cost.
    """

    @plain_torch()
    def __init__(
        self,
        network: Network,
        x: Tensor,
        *,
        label: Any = None,
        clip: Any = None,
        normalize: Any = None,
        columns: Any = None,
        criterion: Criterion = MISCLASSIFIED,
    ) -> None:
        self.network, self._x, self.criterion = network, x, criterion
        space = InputSpace.checked(x.shape, columns, clip)
        self._options = {"label": label, "clip": space.clip, "normalize": normalize, "columns": columns}
        self.pipeline = Pipeline(network, x, space, normalize)
        outputs = network.scores(self.pipeline.normalized(self.pipeline.x[None]))
        highest = int(outputs.nan_to_num(nan=-math.inf).argmax())
        if criterion.has_classes:
            right = highest if label is None else _checked_label(label, network.classes)
            clean = CleanOutputs(outputs[0], right, network.floored)
        else:
            clean = CleanOutputs(outputs[0], highest, False, None if label is None else _checked_target(label))
        self.label = clean.label if criterion.has_classes else None
        self.prediction = highest if criterion.has_classes else None
        self.event = criterion.event(clean)
        self.wrong = not bool((self.event.margins(outputs) < 0).all()) and criterion.has_clean_input
        self.nearest_failures: dict[object, tuple[Array | None, int]] = {}

    def through(self, network: Network) -> "AuditedInput":
        """The same input of another form of the network, with no search done."""
        return AuditedInput(network, self._x, criterion=self.criterion, **self._options)

    def margins(self, x: Tensor, network: Network | None = None) -> Tensor:
        """Map clipped noisy inputs [n, features] to [n, branches], perhaps by another form of the network."""
        return self.event.of_inputs(self.event.margins((network or self.network)(self.pipeline.normalized(x))), x)

    @property
    def task_doubts(self) -> list[str]:
        """What this input alone shows about whether the model is a classifier."""
        return list(filter(None, [logit_doubt(self.network, self.event.clean.outputs)]))

    @property
    def warnings(self) -> list[str]:
        reason = "a rival ties with its label, or a score is NaN"
        if self.criterion.event is not MISCLASSIFIED.event:
            reason = f"already {self.criterion.sentence}, or an output is NaN"
        elif self.prediction != self.label:
            classes = self.prediction or 0, self.label or 0
            given, right = (self.criterion.names_of(classes).get(number, number) for number in classes)
            reason = f"the model gives class {given}, not {right}"
        return [f"the input is wrong without noise: {reason}"] * self.wrong + list(self.event.warnings)

    def can_bound(self, seconds: float | None) -> bool:
        """Whether there are `conditions`, whose factorisation and bounds, which cannot be cut short, fit this time."""
        dense, most = self.network.dense, _BOUNDING_WORK_A_SECOND * (seconds or math.inf)
        return dense is not None and dense.bounding_work <= most and self.conditions is not None

    @cached_property
    def conditions(self) -> DenseNetwork | None:
        """For a linear event on a dense ReLU network, its conditions' values as a network on the input's offsets."""
        if self.network.dense is None or self.event.linear is None:
            return None
        dense = self.event.linear.after(self.pipeline.from_offsets(self.network.dense))
        return dense if all(np.isfinite(part).all() for part in (*dense.weights, *dense.biases)) else None

    @cached_property
    def reduction(self) -> Reduction:
        """That of `conditions`, in which distance is Euclidean."""
        assert self.conditions is not None
        return self.reduced(self.conditions)

    @cached_property
    def search(self) -> ExactSearch:
        """That for the nearest failures. A clip range tells all directions apart, so under one nothing is reduced."""
        if self.pipeline.room is None:
            return self.reduction.search
        assert self.conditions is not None
        assert self.event.linear is not None
        return ExactSearch(self.event.linear.as_union(self.conditions), Box(*self.pipeline.room))

    def offsets(self, points: Array) -> Array:
        """Points of `search` as offsets of the input."""
        return points if self.pipeline.room else points @ self.reduction.basis

    def reduced(self, conditions: DenseNetwork, ends: tuple[Array, Array] | None = None) -> Reduction:
        """That of these conditions, whose inputs may be known to lie between two ends."""
        assert self.event.linear is not None
        conditions, basis = reduce(conditions)
        return Reduction(
            conditions, basis, ExactSearch(self.event.linear.as_union(conditions), ends and Box(*ends, basis))
        )


def audited_input(
    model: nn.Module, x: Any, device: str, criterion: Criterion = MISCLASSIFIED, **options: Any
) -> AuditedInput:
    """Prepare a user's module and input. The options are those of `AuditedInput`."""
    if not isinstance(model, nn.Module):
        raise InputError(f"model must be a torch.nn.Module, not a {type(model).__name__}; read files with load_model")
    # A view or a range can stand for more values than fit in memory.
    check_input_size(math.prod(x.shape) if hasattr(x, "shape") else len(x) if isinstance(x, Sized) else 1, "this audit")
    options["clip"], options["normalize"] = preprocessing(model, options.get("clip"), options.get("normalize"))
    if not isinstance(x := paired_input(model, x), Tensor):
        narrow = isinstance(x, np.ndarray) and np.can_cast(x.dtype, np.float32)
        try:
            x = torch.from_numpy(np.array(x, dtype=np.float32 if narrow else np.float64))
        except (TypeError, ValueError) as error:
            raise InputError(f"x must be a tensor or an array of numbers, not a {type(x).__name__}") from error
    wide = x.dtype == torch.float64 or not (x.is_floating_point() or (x.float().to(x.dtype) == x).all())
    network = prepare(model, tuple(x.shape), device, torch.float64 if wide else torch.float32, criterion.reading)
    return AuditedInput(network, x, criterion=criterion, **options)


def _checked_target(label: Any) -> Array:
    try:
        return (to_array(label) if isinstance(label, Tensor) else np.array(label, dtype=np.float64)).ravel()
    except (TypeError, ValueError):
        raise InputError(f"the label {label!r} is no target; give a number for each output") from None


def _checked_label(label: Any, classes: int) -> int:
    try:
        valid = int(label) == float(label) and 0 <= int(label) < classes
    except (TypeError, ValueError, RuntimeError):
        valid = False
    if not valid:
        raise InputError(f"the label {label!r} is not one of the model's classes, 0 to {classes - 1}")
    return int(label)
