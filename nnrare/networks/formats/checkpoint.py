"""safetensors files and whatever torch.save writes: state dicts, training checkpoints and whole modules."""

from collections.abc import Mapping
from pathlib import Path

from torch import nn

from nnrare.networks.formats.mlp import build_mlp
from nnrare.networks.formats.weights import is_safetensors, read_pickle, read_safetensors, weights_in

_SUFFIXES = (".pt", ".pth", ".ckpt")
_PICKLE = b"\x80"


def holds(path: Path, members: list[str]) -> bool:
    with path.open("rb") as file:
        pickled = file.read(1) == _PICKLE
    return pickled or path.suffix in _SUFFIXES or is_safetensors(path) or any("data.pkl" in name for name in members)


def load(path: Path, trust: bool) -> nn.Module:
    if is_safetensors(path):
        return build_mlp(read_safetensors(path), path)
    saved = read_pickle(path, trust)
    whole = saved.get("model") if isinstance(saved, Mapping) else saved
    return whole if isinstance(whole, nn.Module) else build_mlp(weights_in(saved, path), path)
