"""Ways to get scores that do not saturate, and the choice among them. Each maps [n, features] to [n, width]."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from nnrare.networks.dense import DenseNetwork
from nnrare.networks.heads import HeadWatcher, apply_heads, are_probabilities, log_scores, removable
from nnrare.networks.probes import agree, tolerance_for
from nnrare.networks.recognition import ends_in_layer, final_heads, recognise
from nnrare.networks.runner import Runner
from nnrare.networks.tracing import Trace
from nnrare.support.arrays import to_array
from nnrare.support.errors import InputError, NnrareWarning


class OutputReading(Enum):
    """How a model's outputs are read."""

    #: As class scores, of which the highest wins, from before any final function that keeps their order.
    HIGHEST = auto()
    #: The same, negated.
    LOWEST = auto()
    #: As they stand.
    OUTPUTS = auto()


@dataclass(frozen=True)
class Scoring:
    function: Callable[[Tensor], Tensor]
    floored: bool = False
    dense: DenseNetwork | None = None

    def through(self, runner: Runner) -> Callable[[Tensor], Tensor]:
        """The same scores from another form of the model."""
        if isinstance(self.function, _BeforeHeads | _FromProbabilities):
            return replace(self.function, runner=runner)
        return runner if isinstance(self.function, Runner) else self.function


@dataclass(frozen=True)
class _BeforeHeads:
    """The model's own values from before its last few functions."""

    runner: Runner
    width: int
    heads: tuple[str, ...]

    def __call__(self, x: Tensor) -> Tensor:
        with HeadWatcher(len(x) * self.width) as watcher:
            outputs = self.runner(x)
        steps = watcher.steps(outputs)[-len(self.heads) :]
        if tuple(step.name for step in steps) != self.heads:
            raise InputError(f"the model ends in {self.heads[-1]} for some inputs only; make it return its logits")
        return steps[0].argument.reshape(outputs.shape)


@dataclass(frozen=True)
class _FromProbabilities:
    runner: Runner
    dtype: torch.dtype

    def __call__(self, x: Tensor) -> Tensor:
        return log_scores(self.runner(x).to(self.dtype), torch.finfo(self.dtype).tiny)


class _FromMatrices:
    """For a dense network whose head `HeadWatcher` cannot see, as in TorchScript."""

    def __init__(self, dense: DenseNetwork, dtype: torch.dtype, device: torch.device) -> None:
        self._dtype = dtype
        self._layers = [
            [torch.tensor(array, dtype=dtype, device=device) for array in layer]
            for layer in zip(dense.weights, dense.biases, strict=True)
        ]

    def __call__(self, x: Tensor) -> Tensor:
        x = x.to(self._dtype)
        for weight, bias in self._layers[:-1]:
            x = functional.linear(x, weight, bias).relu()
        return functional.linear(x, *self._layers[-1])


def choose_scoring(runner: Runner, trace: Trace, x: Tensor, outputs: Tensor, reading: OutputReading) -> Scoring:
    """The best scoring that reproduces the model's `outputs` at the probes `x`."""
    if reading is not OutputReading.OUTPUTS:
        scoring = _unsaturated(runner, trace, x, outputs)
        # A final ReLU makes the lowest scores tie, which the scores from before it do not show.
        if not (reading is OutputReading.LOWEST and scoring.floored):
            return scoring
    if (found := recognise(trace)) is None or found.heads not in ((), ("relu",)):
        return Scoring(runner)
    dense, width = found.dense, found.dense.outputs
    if found.heads:
        dense = DenseNetwork((*dense.weights, np.eye(width)), (*dense.biases, np.zeros(width)))
    return Scoring(runner, dense=dense if agree(_scores(dense, x), outputs) else None)


def _unsaturated(runner: Runner, trace: Trace, x: Tensor, outputs: Tensor) -> Scoring:
    width, tolerance = outputs.shape[1], tolerance_for(runner.dtype)
    found = recognise(trace)
    if found is not None and not found.heads:
        return Scoring(runner, dense=found.dense if agree(_scores(found.dense, x), outputs) else None)

    with HeadWatcher(outputs[:2].numel()) as watcher:
        watched = runner(x[:2])
    heads = tuple(step.name for step in watcher.steps(watched))
    count, floored = removable(heads, width)
    heads = heads[len(heads) - count :]
    if heads:
        before = _BeforeHeads(runner, width, heads)
        scores = before(x)
        if agree(apply_heads(heads, scores), outputs, tolerance):
            same = found is not None and found.heads == heads and agree(_scores(found.dense, x), scores)
            return Scoring(before, floored, found.dense if found and same else None)
    if found is not None and agree(apply_heads(found.heads, _scores(found.dense, x)), outputs):
        return Scoring(_FromMatrices(found.dense, runner.dtype, x.device), found.floored, found.dense)

    if ends_in_layer(trace) or not are_probabilities(outputs, tolerance):
        return Scoring(runner)
    if width == 1 and final_heads(trace)[-1:] != ("sigmoid",):
        warnings.warn(
            "the model's single output stays within 0..1, so it is read as the probability of class 1, with the "
            "threshold at 1/2; if it is a logit, make the model return two scores",
            NnrareWarning,
            stacklevel=4,
        )
    return Scoring(_FromProbabilities(runner, torch.promote_types(outputs.dtype, torch.float32)))


def _scores(dense: DenseNetwork, x: Tensor) -> Tensor:
    return torch.from_numpy(dense(to_array(x)))
