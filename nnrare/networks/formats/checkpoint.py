"""safetensors files and whatever torch.save writes: state dicts, training checkpoints and whole modules."""

import pickle
from pathlib import Path

from torch import nn

from nnrare.networks.formats.mlp import build_mlp
from nnrare.networks.formats.stored import is_index
from nnrare.networks.formats.weights import is_safetensors, read_weights
from nnrare.support.files import start_of

_SUFFIXES = (".pt", ".pth", ".ckpt")


def holds(path: Path, members: list[str]) -> bool:
    pickled = start_of(path).startswith(pickle.PROTO) or any("data.pkl" in name for name in members)
    return pickled or path.suffix in _SUFFIXES or is_safetensors(path) or is_index(path)


def load(path: Path, trust: bool, key: str | None = None) -> nn.Module:
    weights = read_weights(path, key, trust)
    return build_mlp(weights, path, key) if weights.module is None else weights.module
