"""Rebuilding a dense ReLU network from its weights alone.

Weights do not record what ran between the layers, so ReLU is a guess, and is announced unless the file's metadata
states it. Whatever else the file leaves open is refused.
"""

import itertools
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from nnrare.networks.formats.choice import copies_in, several
from nnrare.networks.formats.names import is_bookkeeping, unwrapped
from nnrare.networks.formats.weights import StateDict
from nnrare.support import limits
from nnrare.support.errors import InputError, NnrareWarning

# safetensors metadata by which a file says that it is linear layers with a ReLU between each pair.
DENSE_RELU = {"architecture": "dense-relu"}

_BATCH_NORM = {"weight", "bias", "running_mean", "running_var", "num_batches_tracked"}
# The most numbers that a Sequential may skip between layers: an activation and dropout. More could hide a lost layer.
_LONGEST_GAP = 2
# A limit on the search for the layers' order, since n layers of one size have n! orders.
_MOST_TRIES = 20_000


class MLP(nn.Sequential):
    """Layers that flatten their input first."""

    @property
    def declared_shape(self) -> tuple[int]:
        return (next(layer.in_features for layer in self if isinstance(layer, nn.Linear)),)

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input.flatten(1))


class _Undetermined(Exception):
    pass


@dataclass(frozen=True, eq=False)
class _Layer:
    name: str
    tensors: dict[str, Tensor]

    @property
    def linear(self) -> bool:
        return "running_mean" not in self.tensors

    @property
    def inputs(self) -> int:
        return self.tensors["weight" if self.linear else "running_mean"].shape[-1]

    @property
    def outputs(self) -> int:
        return self.tensors["weight" if self.linear else "running_mean"].shape[0]


def build_mlp(weights: StateDict, path: Path, key: str | None = None) -> MLP:
    if copies := copies_in(weights.tensors):
        raise several(path, copies)
    named = path.name if key is None else f"{path.name}#{key}"
    stated = DENSE_RELU.items() <= weights.metadata.items()
    try:
        layers = _in_order(_layers(weights, path), weights.ordered)
        _require_complete(layers)
        modules = _modules(layers, stated)
    except _Undetermined as reason:
        raise InputError(f"{path} holds weights but not the architecture, and {reason}; {_remedy(named)}") from None
    linear = [layer for layer in layers if layer.linear]
    if not stated:
        sizes = "-".join(map(str, [linear[0].inputs, *(layer.outputs for layer in linear)]))
        kind = "dense network with ReLU" if any(isinstance(each, nn.ReLU) for each in modules) else "linear model"
        warnings.warn(
            f"{path.name} holds only weights, so its architecture is a guess: a {sizes} {kind}"
            f"{' and batch normalisation' * (len(linear) < len(layers))}; "
            f"if that is wrong, pass model.py:Net --weights {named}",
            NnrareWarning,
            stacklevel=2,
        )
    return MLP(*modules)


def _remedy(name: str) -> str:
    return f"name the model's class, as in model.py:Net --weights {name}, or export it to ONNX"


def _layers(weights: StateDict, path: Path) -> list[_Layer]:
    if any(tensor.layout != torch.strided or tensor.is_nested for tensor in weights.tensors.values()):
        raise _Undetermined("it has sparse or nested tensors")
    # A tensor with a stride of 0 repeats one stored value as often as its shape says.
    declared = sum(tensor.nbytes for tensor in weights.tensors.values())
    limits.MODEL_GROWTH.check(declared - weights.size, f"repeated values add to {path}", _remedy(path.name))
    groups: dict[str, dict[str, Tensor]] = {}
    # If removing wrappers would merge two names, `module` is a real submodule and not a wrapper.
    wrapped = len(set(map(unwrapped, weights.tensors))) == len(weights.tensors)
    for key, tensor in weights.tensors.items():
        if not is_bookkeeping(key, tensor):
            name, _, role = (unwrapped(key) if wrapped else key).rpartition(".")
            groups.setdefault(name, {})[role] = tensor
    limits.GUESSED_LAYERS.check(len(groups), f"{path} has", _remedy(path.name))
    for name, tensors in groups.items():
        shapes = {role: tuple(tensor.shape) for role, tensor in tensors.items() if role != "num_batches_tracked"}
        weight = shapes.get("weight", ())
        if len(weight) > 2:
            raise _Undetermined(f"'{name}' is a convolution, whose stride and padding are not saved")
        linear = len(weight) == 2 and shapes in ({"weight": weight}, {"weight": weight, "bias": weight[:1]})
        norm = {"running_mean", "running_var"} <= tensors.keys() <= _BATCH_NORM and len(set(shapes.values())) == 1
        norm = norm and len(shapes["running_mean"]) == 1
        if not (linear or norm) or not all(
            tensors[role].is_floating_point() and tensors[role].numel() for role in shapes
        ):
            raise _Undetermined(f"'{name or next(iter(tensors))}' is neither a linear layer nor batch normalisation")
        # The extremes show NaN and infinity without a copy of the weights.
        if not all(extreme.isfinite() for role in shapes for extreme in tensors[role].float().aminmax()):
            raise InputError(f"layer '{name}' of {path} holds NaN or infinity; use a checkpoint from before that")
    layers = [_Layer(name, tensors) for name, tensors in groups.items()]
    if not any(layer.linear for layer in layers):
        raise _Undetermined("it has no linear layer")
    return layers


def _in_order(layers: list[_Layer], ordered: bool) -> list[_Layer]:
    """The one order in which the sizes fit, given that names which differ only in their numbers count upwards."""
    families: dict[str, list[_Layer]] = {}
    for layer in sorted(layers, key=_numbers):
        families.setdefault(re.sub(r"\d+", "#", layer.name), []).append(layer)
    runs = list(families.values())
    orders = list(itertools.islice(_chains(runs, None, itertools.count()), 2))
    if len(orders) == 1:
        return orders[0]
    if not orders:
        raise _Undetermined("its layers' sizes do not form one chain")
    counts_up = all([layer for layer in layers if layer in run] == run for run in runs)
    if ordered and counts_up and all(_follows(before, after) for before, after in itertools.pairwise(layers)):
        return layers
    raise _Undetermined("its layers fit together in more than one order")


def _require_complete(layers: list[_Layer]) -> None:
    """Refuse numbers that leave room for a layer, as when one shard is given, or tied weights were saved once."""
    first = layers[0].name.rpartition(".")[2]
    if first.isdigit() and int(first) > _LONGEST_GAP:
        raise _Undetermined(f"layers may be missing before '{layers[0].name}'")
    pairs = list(itertools.pairwise(layers))
    # A list of layers has no gaps, where a Sequential has one for each activation.
    listed = not layers[0].name.isdigit() and any(_gap(*pair) == 0 for pair in pairs if all(e.linear for e in pair))
    taken = {numbers[: end + 1] for numbers in map(_numbers, layers) for end in range(len(numbers))}
    for before, after in pairs:
        if (gap := _gap(before, after)) is not None:
            room = gap > (0 if listed else _LONGEST_GAP)
        else:
            room = _skips_a_number(before, after, taken)
        if room:
            raise _Undetermined(f"a layer may be missing between '{before.name}' and '{after.name}'")


def _numbers(layer: _Layer) -> tuple[int, ...]:
    return tuple(int(number) for number in re.findall(r"\d+", layer.name))


def _skips_a_number(before: _Layer, after: _Layer, taken: set[tuple[int, ...]]) -> bool:
    """Whether two names count in one series, as fc1 and fc3 do, and no layer has the number after the first."""
    ours, theirs = (re.split(r"(\d+)", layer.name) for layer in (before, after))
    at = next((at for at, pair in enumerate(zip(ours, theirs, strict=False)) if pair[0] != pair[1]), 0)
    following = (*_numbers(before)[: at // 2], int(ours[at]) + 1) if at % 2 else None
    return following is not None and following[-1] < int(theirs[at]) and following not in taken


def _follows(before: _Layer, after: _Layer) -> bool:
    return before.outputs == after.inputs and (before.linear or after.linear)


def _chains(runs: list[list[_Layer]], last: _Layer | None, tries: Iterator[int]) -> Iterator[list[_Layer]]:
    if next(tries) > _MOST_TRIES:
        raise _Undetermined("neither the names nor the sizes of its layers show their order")
    if not any(runs):
        yield []
    for position, run in enumerate(runs):
        if run and (last is None or _follows(last, run[0])):
            for rest in _chains([*runs[:position], run[1:], *runs[position + 1 :]], run[0], tries):
                yield [run[0], *rest]


def _modules(layers: list[_Layer], stated: bool) -> list[nn.Module]:
    dtype = torch.float64 if any(t.dtype == torch.float64 for t in layers[0].tensors.values()) else torch.float32
    gaps = [_gap(before, after) for before, after in itertools.pairwise(layers)]
    # A Sequential numbers its activations too, so its gaps show where they are. A ModuleList has no gaps.
    numbered = not stated and None not in gaps and (any(gaps) or layers[0].name.isdigit())
    modules = [_module(layers[0], dtype)]
    for position, (before, after) in enumerate(itertools.pairwise(layers)):
        hidden = any(each.linear for each in layers[: position + 1]) and any(e.linear for e in layers[position + 1 :])
        if not hidden or (numbered and not gaps[position]):
            activated = False
        elif before.linear and after.linear:
            activated = True
        else:
            at = position + 1 if before.linear else position
            relu_first = _relu_precedes(layers[at], (gaps[at - 1], gaps[at]) if numbered else None)
            activated = relu_first == before.linear
        modules += [nn.ReLU()] * activated + [_module(after, dtype)]
    return modules


def _gap(before: _Layer, after: _Layer) -> int | None:
    """How many modules without weights lie between two layers of one numbered container."""
    (parent, _, first), (other, _, second) = before.name.rpartition("."), after.name.rpartition(".")
    return int(second) - int(first) - 1 if parent == other and first.isdigit() and second.isdigit() else None


def _relu_precedes(norm: _Layer, gaps: tuple[int | None, int | None] | None) -> bool:
    if gaps is not None and not all(gaps):
        return bool(gaps[0])
    # What comes out of a ReLU cannot have a negative mean.
    if (norm.tensors["running_mean"] < 0).any():
        return False
    raise _Undetermined(f"it does not show whether '{norm.name}' comes before or after the activation")


def _module(layer: _Layer, dtype: torch.dtype) -> nn.Module:
    # Built without storage, so that initialising it draws nothing from the global generator.
    module: nn.Module
    tensors = {role: tensor.to(dtype) for role, tensor in layer.tensors.items()}
    if layer.linear:
        module = nn.Linear(layer.inputs, layer.outputs, bias="bias" in tensors, device="meta")
    else:
        module = nn.BatchNorm1d(layer.inputs, affine="weight" in tensors, device="meta")
        tensors["num_batches_tracked"] = torch.zeros((), dtype=torch.long, device="cpu")
    module.load_state_dict(tensors, assign=True)
    return module
