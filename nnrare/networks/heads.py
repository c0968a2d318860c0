"""Reading a model's scores from before its final softmax, sigmoid or ReLU.

Such a head keeps the order of the scores but flattens their differences, and the estimators steer by those
differences. It may be a layer or a call inside `forward`, so it is found by watching the calls as they happen.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

HEADS: dict[str, Callable[[Tensor], Tensor]] = {
    "softmax": lambda scores: scores.softmax(dim=1),
    "log_softmax": lambda scores: scores.log_softmax(dim=1),
    "sigmoid": torch.sigmoid,
    "tanh": torch.tanh,
    "relu": torch.relu,
    "log": torch.log,
    "exp": torch.exp,
}
_POSITIVE = ("softmax", "sigmoid", "exp")
_KEEP_VALUES = frozenset({"view", "reshape", "flatten", "squeeze", "unsqueeze", "contiguous", "clone", "float", "to"})


def removable(heads: tuple[str, ...], width: int) -> tuple[int, bool]:
    """How many of the final heads on `width` scores can be removed, and whether a ReLU that clips is among them."""
    if width == 1:
        # One score is compared with a threshold, and only for these heads is it zero on the logit.
        return int(heads[-1:] in (("sigmoid",), ("tanh",))), False
    for count, position in enumerate(reversed(range(len(heads)))):
        positive = position > 0 and heads[position - 1] in _POSITIVE
        if heads[position] == "relu" and not positive:
            return count + 1, True
        if heads[position] == "log" and not positive:
            return count, False
    return len(heads), False


def apply_heads(heads: tuple[str, ...], scores: Tensor) -> Tensor:
    for name in heads:
        scores = HEADS[name](scores)
    return scores


@dataclass(frozen=True)
class Step:
    name: str
    argument: Tensor


class HeadWatcher(TorchFunctionMode):
    """While active, remembers which head functions made each tensor of `size` elements, and from what."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self._size = size
        # The tensor is held so that its id cannot pass to another.
        self._made: dict[int, tuple[Tensor, tuple[Step, ...]]] = {}

    def steps(self, tensor: Tensor) -> tuple[Step, ...]:
        """The unbroken run of head functions that ends in this tensor, first to last."""
        return self._made[id(tensor)][1] if id(tensor) in self._made else ()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        argument = args[0] if args else kwargs.get("input")
        if not isinstance(argument, Tensor) or argument.numel() != self._size:
            return func(*args, **kwargs)
        called = getattr(func, "__name__", "").partition(".")[0]
        name, steps = called.strip("_"), self.steps(argument)
        if name in HEADS:
            in_place = called.endswith("_") or kwargs.get("inplace", False)
            steps = (*steps, Step(name, argument.clone() if in_place else argument))
        elif name not in _KEEP_VALUES:
            steps = ()
        result = func(*args, **kwargs)
        changed = argument if name == "setitem" else result
        if isinstance(changed, Tensor):
            if steps:
                self._made[id(changed)] = (changed, steps)
            else:
                self._made.pop(id(changed), None)
        return result


def are_probabilities(outputs: Tensor, tolerance: float) -> bool:
    """Whether [rows, width] outputs lie in 0..1 and, if there are several a row, add up to one."""
    outputs = outputs[~outputs.isnan().any(dim=1)]
    within = len(outputs) > 0 and bool(((outputs >= 0) & (outputs <= 1)).all())
    return within and (outputs.shape[1] == 1 or bool(((outputs.sum(dim=1) - 1).abs() < tolerance).all()))


def log_scores(probabilities: Tensor, tiny: float) -> Tensor:
    """Finite scores in the order of [rows, width] probabilities; for a single one, its log-odds."""
    logs = probabilities.clamp_min(tiny).log()
    return logs - (1 - probabilities).clamp_min(tiny).log() if probabilities.shape[1] == 1 else logs
