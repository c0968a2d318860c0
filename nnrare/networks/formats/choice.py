"""Choosing among the sets of weights in a checkpoint, such as the plain ones and their moving average."""

import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from nnrare.networks.formats.names import is_bookkeeping, unwrapped
from nnrare.support.errors import InputError, NnrareWarning

# The keys that lead to a value in a nested checkpoint.
Place = tuple[str, ...]

# Where training scripts keep the model, in order of preference.
_USUAL_KEYS = ("state_dict", "model_state_dict", "model", "model_state", "net", "network", "module", "weights")
_TRAINING_STATE = re.compile(r"optim|sched|scaler|callbacks|loops|rng")
# Names for averaged weights, as whole words in snake case or camel case.
_AVERAGED = re.compile(
    r"(?<![a-z])(?:(?:ema|swa|avg|averaged?|shadow|polyak|teacher)(?![a-z]))|EMA|SWA|Ema|Swa|Averag(?:ed|ing)"
)
# No training script nests its model deeper, and a container may hold itself.
_DEEPEST = 8
# The key of weights that have no prefix and are not nested.
_TOP = "."


@dataclass(frozen=True)
class StoredSet:
    """A state dict, and the module that it was saved in, if any."""

    tensors: dict[str, Tensor]
    module: nn.Module | None = None


def choose(saved: Any, path: Path, key: str | None) -> StoredSet:
    """The state dict that the key names, or else, with a notice, the one where scripts usually keep the model."""
    found = _state_dicts(saved, ())
    if not found:
        raise InputError(f"{path} holds no model weights; save them with torch.save(model.state_dict(), path)")
    if key == _TOP and () not in found:
        return _without_averages(choose(saved, path, None))
    if key is not None and not (found := _under(found, key)):
        keys = _keys(_state_dicts(saved, ()))
        remedy = f"choose one of {', '.join(keys)}, {_example(path, keys)}" if keys[1:] else "leave out the #"
        raise InputError(f"{path} has no weights under '{key}'; {remedy}")
    places = list(found)
    if len(places) > 1:
        keys = _keys(found)
        usual = [place for name in _USUAL_KEYS for place in places if place[-1:] == (name,)]
        if ("model",) in usual and found["model",].module is not None:
            usual = [("model",)]
        if not usual or key is not None:
            raise several(path, keys)
        others = [place for place in places if place != usual[0] and _is_model(place, found[place].tensors)]
        places = usual
        if others:
            message = f"{path.name} holds several sets of weights ({', '.join(keys)}); using {_as_key(places[0])}, "
            warnings.warn(f"{message}and {path.name}#{_as_key(others[0])} would choose another", NnrareWarning, 2)
    if key is None and (unnamed := next(_averaged_lists(saved, ()), None)):
        warnings.warn(
            f"{path.name} also holds averaged weights without their names ({_as_key(unnamed)}), which are not used; "
            "to audit them, copy them into the model and save its state dict",
            NnrareWarning,
            stacklevel=2,
        )
    if any(tensor.is_meta for tensor in found[places[0]].tensors.values()):
        raise InputError(f"{path} holds shapes without values; save the model once it has left the meta device")
    return found[places[0]]


def several(path: Path, keys: list[str]) -> InputError:
    return InputError(f"{path} holds several sets of weights ({', '.join(keys)}); choose one, {_example(path, keys)}")


def copies_in(tensors: Mapping[str, Tensor]) -> list[str]:
    """The prefixes of averaged weights and of the plain ones beside them, where one state dict has both."""
    if not any(map(_AVERAGED.search, tensors)):
        return []
    contents: dict[str, set[tuple[str, tuple[int, ...]]]] = {}
    for name, tensor in tensors.items():
        parts = name.split(".")
        for depth in range(0 if is_bookkeeping(name, tensor) or tensor.is_nested else min(len(parts), _DEEPEST)):
            contents.setdefault(".".join(parts[:depth]), set()).add((unwrapped(".".join(parts[depth:])), tensor.shape))
    # An average may leave out the buffers, so the weights are what is compared.
    alike: dict[frozenset[Any], dict[str, str]] = {}
    for prefix, held in contents.items():
        if weights := frozenset(each for each in held if each[0].endswith("weight") and not _AVERAGED.search(each[0])):
            alike.setdefault(weights, {}).setdefault(unwrapped(f"{prefix}."), prefix)
    pairs = [(len(weights), list(each.values())) for weights, each in alike.items() if len(each) > 1]
    most, copies = max(pairs, key=lambda pair: pair[0], default=(0, []))
    # Repeated blocks within one model are alike too, so the copies must make up over half of the weights.
    large = 2 * most * len(copies) > sum(name.endswith("weight") for name in tensors)
    return [prefix or _TOP for prefix in copies] if large and any(map(_AVERAGED.search, copies)) else []


def _example(path: Path, keys: list[str]) -> str:
    averaged = (key for key in keys if _AVERAGED.search(re.split("[./]", key)[-1]))
    return f"as in {path}#{next(averaged, keys[-1])}"


def _as_key(place: Place) -> str:
    return "/".join(place) or _TOP


def _keys(found: dict[Place, StoredSet]) -> list[str]:
    """What may follow the # to choose each set of weights."""
    copies = ((place, copy) for place, held in found.items() for copy in copies_in(held.tensors) or [_TOP])
    return [_as_key((*place, copy) if copy != _TOP else place) for place, copy in copies]


def _is_model(place: Place, tensors: dict[str, Tensor]) -> bool:
    return any(map(_AVERAGED.search, place)) or any(name.endswith("weight") for name in tensors)


def _under(found: dict[Place, StoredSet], key: str) -> dict[Place, StoredSet]:
    """What a key names: a place, a prefix of the tensors' names, or both. Its start can be left out."""
    wanted = "." + key.replace("/", ".").strip(".") + "."
    matches: dict[Place, tuple[int, StoredSet]] = {}
    for place, held in found.items():
        dotted = "." + ".".join(place).replace("/", ".") + "."
        if wanted in dotted:
            # The set itself comes before those that are nested in it.
            whole = dotted.endswith(wanted)
            matches[place] = (
                2 * dotted.count(".", 0, dotted.index(wanted)) + (not whole),
                _without_averages(held) if whole else held,
            )
            continue
        for name, tensor in held.tensors.items():
            before, mark, after = (dotted + name if place else f".{name}").partition(wanted)
            if mark:
                prefix = name.removesuffix(after).rstrip(".")
                if (*place, prefix) not in matches:
                    child = None if held.module is None else held.module.get_submodule(prefix)
                    matches[*place, prefix] = 2 * before.count("."), StoredSet({}, child)
                matches[*place, prefix][1].tensors[after] = tensor
    nearest = min((rank for rank, _ in matches.values()), default=0)
    return {place: held for place, (rank, held) in matches.items() if rank == nearest}


def _without_averages(found: StoredSet) -> StoredSet:
    """Drop the averaged copies from a state dict whose plain weights have no prefix, and so no key of their own."""
    copies = copies_in(found.tensors)
    if _TOP not in copies:
        return found
    prefixes = tuple(f"{copy}." for copy in copies)
    return StoredSet({name: tensor for name, tensor in found.tensors.items() if not name.startswith(prefixes)})


def _parts(saved: Any, place: Place) -> Mapping[Any, Any]:
    parts = dict(enumerate(saved)) if isinstance(saved, list | tuple) else saved
    return parts if isinstance(parts, Mapping) and len(place) <= _DEEPEST else {}


def _state_dicts(saved: Any, place: Place) -> dict[Place, StoredSet]:
    module = saved if isinstance(saved, nn.Module) else None
    parts = _parts(saved if module is None else module.state_dict(), place)
    found: dict[Place, StoredSet] = {}
    for key, value in parts.items() if module is None else ():
        found |= _state_dicts(value, (*place, str(key)))
    tensors = {key: value.detach() for key, value in parts.items() if isinstance(key, str) and torch.is_tensor(value)}
    # An optimiser's state is no model, but callbacks keep averaged ones.
    training = any(map(_TRAINING_STATE.search, place))
    if training and not any(map(_AVERAGED.search, place)):
        return found
    # Other tensors that lie beside a nested state dict are records of the training, such as the last loss.
    weights = [name for name in tensors if name.rpartition(".")[2] == "weight"] if found or training else tensors
    if any(tensors[name].ndim for name in weights) or (module is not None and place in ((), ("model",))):
        return {place: StoredSet(tensors, module)} | found
    return found


def _averaged_lists(saved: Any, place: Place) -> Iterator[Place]:
    listed = isinstance(saved, list | tuple) and any(torch.is_tensor(each) and each.ndim > 1 for each in saved)
    if listed and any(map(_AVERAGED.search, place)):
        yield place
    for key, value in _parts(saved, place).items():
        yield from _averaged_lists(value, (*place, str(key)))
