"""safetensors files and whatever torch.save writes: state dicts, training checkpoints and whole modules."""

import pickle
from collections.abc import Mapping
from pathlib import Path

from torch import nn

from nnrare.files import start_of
from nnrare.networks.formats.mlp import build_mlp
from nnrare.networks.formats.stored import is_index
from nnrare.networks.formats.weights import is_safetensors, read_pickle, read_safetensors, weights_in

_SUFFIXES = (".pt", ".pth", ".ckpt")


def holds(path: Path, members: list[str]) -> bool:
    pickled = start_of(path).startswith(pickle.PROTO)
    return (
        is_index(path)
        or pickled
        or path.suffix in _SUFFIXES
        or is_safetensors(path)
        or any("data.pkl" in name for name in members)
    )


def load(path: Path, trust: bool) -> nn.Module:
    if is_safetensors(path):
        return build_mlp(read_safetensors(path), path)
    saved = read_pickle(path, trust)
    whole = saved.get("model") if isinstance(saved, Mapping) else saved
    return whole if isinstance(whole, nn.Module) else build_mlp(weights_in(saved, path), path)
