"""Named tensors from safetensors files, state dicts and training checkpoints."""

import argparse
import pathlib
import pickle
import re
import warnings
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor, nn

from nnrare.errors import InputError, NnrareWarning
from nnrare.networks.messages import cause

# Where training scripts keep the model, in order of preference.
_USUAL_KEYS = ("state_dict", "model_state_dict", "model", "model_state", "net", "network", "module", "weights")
# Lightning saves the class weights of a loss along with the model.
LOSS_WEIGHTS = re.compile(r"(^|\.)(criterion|loss\w*)\.(pos_)?weight$")
_TRAINING_STATE = re.compile(r"optim|sched|scaler|callbacks|loops|rng")


@dataclass(frozen=True)
class Weights:
    """A state dict.

    Attributes:
        ordered: the names are in the order in which the model defined them. safetensors sorts them instead.
    """

    tensors: dict[str, Tensor]
    ordered: bool = True
    metadata: dict[str, str] = field(default_factory=dict)


def is_safetensors(path: Path) -> bool:
    with path.open("rb") as file:
        # An eight-byte length, far below 4 GB, and then a JSON header.
        return file.read(9)[4:] == b"\0\0\0\0{" or path.suffix == ".safetensors"


def load_weights_into(model: nn.Module, path: Path, trust: bool) -> None:
    """Fill every one of the model's tensors from a file, whose names may carry a wrapper's prefix."""
    tensors = (read_safetensors(path) if is_safetensors(path) else weights_in(read_pickle(path, trust), path)).tensors
    tensors = {name.replace("_orig_mod.", ""): tensor for name, tensor in tensors.items()}
    own = model.state_dict(keep_vars=True)
    tensors = _renamed(tensors, list(own), path)
    # Files keep one name for weights that several layers share, and old ones have no count of batches.
    given = {id(own[name]) for name in tensors.keys() & own.keys()}
    missing = [name for name in own if id(own[name]) not in given and not name.endswith("num_batches_tracked")]
    unused = [name for name in tensors if name not in own and not LOSS_WEIGHTS.search(name)]
    if missing or unused:
        lists = (("the file lacks", missing), ("the model lacks", unused))
        faults = ", and ".join(f"{who} {_some(names)}" for who, names in lists if names)
        raise InputError(f"{path} does not fit the model: {faults}; name the class that these weights were saved from")
    try:
        model.load_state_dict(tensors, strict=False)
    except RuntimeError as error:
        raise InputError(
            f"{path} does not fit the model ({cause(error)}); name a factory that builds it with the trained sizes"
        ) from error


def _renamed(tensors: dict[str, Tensor], own: list[str], path: Path) -> dict[str, Tensor]:
    """The tensors under the model's names, where only a prefix on one side keeps them from matching."""
    needed = [name for name in own if not name.endswith("num_batches_tracked")]
    if not needed or all(name in tensors for name in needed):
        return tensors
    prefixes = [name.removesuffix(needed[0]) for name in tensors if name.endswith(f".{needed[0]}")]
    prefixes = [prefix for prefix in prefixes if all(prefix + name in tensors for name in needed)]
    if len(prefixes) > 1:
        raise InputError(f"{path} holds the model more than once ({_some(prefixes)}); save the one to audit by itself")
    if prefixes:
        return {name.removeprefix(prefixes[0]): tensor for name, tensor in tensors.items()}
    for name in tensors:
        prefix = needed[0].removesuffix(name)
        if prefix.endswith(".") and all(prefix + other in own for other in tensors):
            return {prefix + other: tensor for other, tensor in tensors.items()}
    return tensors


def _some(names: list[str]) -> str:
    return ", ".join(names[:2]) + (f" and {len(names) - 2} more" if len(names) > 2 else "")


def read_safetensors(path: Path) -> Weights:
    try:
        with safe_open(path, framework="pt", device="cpu") as file:
            # Cloned, since the tensors would otherwise change along with the file.
            tensors = {name: file.get_tensor(name).clone() for name in list(file.keys())}
            return Weights(tensors, ordered=False, metadata=file.metadata() or {})
    except SafetensorError as error:
        raise InputError(f"{path} is a damaged safetensors file ({cause(error)}); save or copy it again") from error


def read_pickle(path: Path, trust: bool) -> Any:
    """Whatever torch.save wrote. Without trust, only tensors and plain data."""
    try:
        with torch.serialization.safe_globals(_plain_data()), warnings.catch_warnings(action="ignore"):
            return torch.load(path, map_location="cpu", weights_only=not trust)
    except Exception as error:
        needs = re.search(r"GLOBAL (\S+)", str(error))
        if isinstance(error, pickle.UnpicklingError) and needs:
            raise InputError(
                f"{path} holds Python objects ({needs[1]}), and loading them can run code; "
                "pass --trust if you trust the file, or save model.state_dict() instead"
            ) from error
        if isinstance(error, ImportError | AttributeError):
            raise InputError(
                f"{path} needs code that is not importable ({cause(error)}); "
                "save model.state_dict() instead, and pass file.py:ClassName with --weights"
            ) from error
        raise InputError(f"{path} is damaged, or is not a PyTorch checkpoint; save or copy it again") from error


def weights_in(saved: Any, path: Path) -> Weights:
    """The model's state dict, wherever a checkpoint keeps it."""
    found = _state_dicts(saved, ())
    if not found:
        raise InputError(f"{path} holds no model weights; save them with torch.save(model.state_dict(), path)")
    places = list(found)
    if len(places) > 1:
        usual = [place for key in _USUAL_KEYS for place in places if place[-1:] == (key,)]
        names = ", ".join("/".join(place) for place in places)
        if not usual:
            raise InputError(f"{path} holds several sets of weights ({names}); save the one to audit by itself")
        places = usual
        if sum(any(name.endswith("weight") for name in tensors) for tensors in found.values()) > 1:
            message = f"{path.name} holds several sets of weights ({names}); using {'/'.join(places[0])}"
            warnings.warn(message, NnrareWarning, stacklevel=2)
    return Weights(found[places[0]])


def _state_dicts(saved: Any, place: tuple[str, ...]) -> dict[tuple[str, ...], dict[str, Tensor]]:
    if isinstance(saved, nn.Module):
        saved = saved.state_dict()
    if isinstance(saved, list | tuple):
        saved = dict(enumerate(saved))
    if not isinstance(saved, Mapping):
        return {}
    found = {}
    for key, value in saved.items():
        if not _TRAINING_STATE.search(str(key)):
            found.update(_state_dicts(value, (*place, str(key))))
    tensors = {key: value.detach() for key, value in saved.items() if isinstance(key, str) and torch.is_tensor(value)}
    # Tensors that lie beside a nested state dict are records of the training, such as the last loss.
    return found or ({place: tensors} if any(tensor.ndim for tensor in tensors.values()) else {})


def _plain_data() -> list[Any]:
    """Harmless types that checkpoints keep their settings and scores in."""
    scalar, array = np.float64(0).__reduce__()[0], np.zeros(0).__reduce__()[0]
    numbers = (np.float16, np.float32, np.float64, np.int32, np.int64, np.uint8, np.uint32, np.bool_)
    lightning = (
        "pytorch_lightning.utilities.parsing",
        "lightning.fabric.utilities.data",
        "lightning_fabric.utilities.data",
    )
    return [
        argparse.Namespace,
        *((pathlib.PurePath, f"pathlib.{name}") for name in ("PosixPath", "WindowsPath")),
        np.dtype,
        np.ndarray,
        *(type(np.dtype(number)) for number in numbers),
        *((scalar, f"numpy.{core}.multiarray.scalar") for core in ("core", "_core")),
        *((array, f"numpy.{core}.multiarray._reconstruct") for core in ("core", "_core")),
        *((OrderedDict, f"{module}.AttributeDict") for module in lightning),
    ]
