"""Named tensors from safetensors files, state dicts and training checkpoints, whole or in shards."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from safetensors import safe_open
from torch import Tensor, nn

from nnrare.networks.formats import stored
from nnrare.networks.formats.choice import choose, copies_in, several
from nnrare.networks.formats.names import PRIVATE_WRAPPERS, WRAPPERS, is_bookkeeping, unwrapped
from nnrare.networks.formats.pickles import read_pickle
from nnrare.support import limits
from nnrare.support.errors import InputError
from nnrare.support.files import SAFETENSORS, Home, kind_of, start_of, unreadable
from nnrare.support.text import cause


@dataclass(frozen=True)
class StateDict:
    """The tensors read from a file or its shards, with what else is known of them.

    Attributes:
        size: the bytes that its files take.
        ordered: the names are in the order in which the model defined them. safetensors sorts them instead.
        module: the module that it was saved in, if any.
    """

    tensors: dict[str, Tensor]
    size: int
    ordered: bool = True
    metadata: dict[str, str] = field(default_factory=dict)
    module: nn.Module | None = None


def is_safetensors(path: Path) -> bool:
    return kind_of(start_of(path)) == SAFETENSORS or path.suffix == ".safetensors"


def read_weights(path: Path, key: str | None, trust: bool) -> StateDict:
    """The set of weights that the key names, or the usual one, from a file or from all the shards that go with it."""
    index, shards = stored.index_of(path), stored.shards_of(path)
    for shard in shards:
        if shard != path and not os.path.exists(Home(path, trust).admit(shard)):
            raise InputError(f"{path} needs the shard {shard.name}, which is missing; put it in {shard.parent}")
        stored.within_limits(shard)
    size = sum(shard.stat().st_size for shard in shards)
    limits.MODEL_BYTES.check(size, f"the shards of {path} hold", "save the model's weights by themselves")
    growth = sum(map(stored.growth, shards))
    limits.MODEL_GROWTH.check(growth, f"unpacking adds to the shards of {path}", "save them uncompressed")
    parts = [_read_safetensors(shard) if is_safetensors(shard) else (read_pickle(shard, trust), {}) for shard in shards]
    saved = parts[0][0] if shards == [path] else _joined(shards, [part for part, _ in parts], index)
    metadata = dict(index.metadata if index else {})
    for _, stated in parts:
        metadata |= stated
    # safetensors stores tied weights once, and gives their other names in the metadata.
    if metadata:
        aliases = {alias: saved[kept] for alias, kept in metadata.items() if "." in alias and kept in saved}
        saved = saved | aliases | saved  # the stored tensors keep their order, and win over an alias
    found = choose(saved, path, key)
    return StateDict(found.tensors, size, shards == [path] and not is_safetensors(path), metadata, found.module)


def _read_safetensors(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    try:
        with safe_open(path, framework="pt", device="cpu") as file:
            # Cloned, since the tensors would otherwise change along with the file.
            return {name: file.get_tensor(name).clone() for name in list(file.keys())}, file.metadata() or {}
    except Exception as error:  # the library's own error, or torch's for a shape or a type that it cannot make
        raise unreadable(path, SAFETENSORS) from error


def _joined(shards: list[Path], parts: list[Any], index: stored.Index | None) -> dict[str, Tensor]:
    tensors: dict[str, Tensor] = {}
    remedy = "copy the index and all the shards again, from one save"
    for shard, part in zip(shards, parts, strict=True):
        held = choose(part, shard, None).tensors
        if repeated := [name for name in held if name in tensors]:
            raise InputError(f"{shard} repeats {_some(repeated)} from another shard; {remedy}")
        tensors |= held
    for name, shard in index.places.items() if index else ():
        if name not in tensors:
            raise InputError(f"{shard} lacks {name}, which its index lists; {remedy}")
    return tensors


def load_weights_into(model: nn.Module, weights: StateDict, path: Path) -> None:
    """Fill every one of the model's tensors from a file's, whose names may carry a prefix and wrappers."""
    own = model.state_dict(keep_vars=True)
    attempts = [(tensors, *_faults(tensors, own)) for tensors in _renamings(weights.tensors, own, path)]
    tensors, missing, unused = min(attempts, key=lambda attempt: len(attempt[1]) + len(attempt[2]))
    if missing or unused:
        if copies := copies_in(weights.tensors):
            raise several(path, copies)
        lists = (("the file lacks", missing), ("the model lacks", unused))
        faults = ", and ".join(f"{who} {_some(names)}" for who, names in lists if names)
        raise InputError(f"{path} does not fit the model: {faults}; name the class that these weights were saved from")
    try:
        model.load_state_dict(tensors, strict=False)
    except RuntimeError as error:
        raise InputError(
            f"{path} does not fit the model ({cause(error)}); name a factory that builds it with the trained sizes"
        ) from error


def _needed(own: Mapping[str, Any]) -> list[str]:
    """The names that a file must have. Old files lack the count of batches, and unaveraged ones that of models."""
    return [name for name in own if not name.endswith(("num_batches_tracked", "n_averaged"))]


def _faults(tensors: dict[str, Tensor], own: dict[str, Any]) -> tuple[list[str], list[str]]:
    """The names that the file lacks, and those that the model lacks."""
    # Files keep one name for weights that several layers share.
    given = {id(own[name]) for name in tensors.keys() & own.keys()}
    missing = [name for name in _needed(own) if id(own[name]) not in given]
    return missing, [name for name, tensor in tensors.items() if name not in own and not is_bookkeeping(name, tensor)]


def _renamings(tensors: dict[str, Tensor], own: dict[str, Any], path: Path) -> Iterator[dict[str, Tensor]]:
    """The tensors under the model's names, with more and more wrappers disregarded on both sides."""
    for wrappers in (frozenset[str](), PRIVATE_WRAPPERS, WRAPPERS):
        ours = {unwrapped(name, wrappers): name for name in own}
        theirs = {unwrapped(name, wrappers): tensor for name, tensor in tensors.items()}
        # If removing wrappers merges two names, `module` is a real submodule and not a wrapper.
        if len(ours) == len(own) and len(theirs) == len(tensors):
            shared = {name: id(own[real]) for name, real in ours.items()}
            yield {ours.get(name, name): tensor for name, tensor in _without_prefix(theirs, shared, path).items()}


def _without_prefix(tensors: dict[str, Tensor], own: dict[str, int], path: Path) -> dict[str, Tensor]:
    """The tensors under the model's names, where only a prefix on one side keeps them from matching.

    Args:
        own: for each of the model's names, a number that tied weights share.
    """
    needed = _needed(own)

    def fills(prefix: str) -> bool:
        return {own[name] for name in needed} <= {own[name] for name in own if prefix + name in tensors}

    if not needed or fills(""):
        return tensors
    firsts = [name for name in needed if own[name] == own[needed[0]]]
    prefixes = [name.removesuffix(first) for first in firsts for name in tensors if name.endswith(f".{first}")]
    prefixes = list(filter(fills, dict.fromkeys(prefixes)))
    if len(prefixes) > 1:
        raise several(path, copies_in(tensors) or [prefix.rstrip(".") for prefix in prefixes])
    if prefixes:
        renamed = {name.removeprefix(prefixes[0]): tensor for name, tensor in tensors.items()}
        return renamed if len(renamed) == len(tensors) else tensors
    weights = [name for name, tensor in tensors.items() if not is_bookkeeping(name, tensor)]
    for name in weights:
        prefix = needed[0].removesuffix(name)
        if prefix.endswith(".") and all(prefix + other in own for other in weights):
            return {prefix + other: tensor for other, tensor in tensors.items()}
    return tensors


def _some(names: list[str]) -> str:
    return ", ".join(names[:2]) + (f" and {len(names) - 2} more" if len(names) > 2 else "")
