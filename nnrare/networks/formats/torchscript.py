"""TorchScript archives, from torch.jit.save."""

from pathlib import Path

from torch import nn

from nnrare.networks.formats import require_trust
from nnrare.networks.scripted import restore
from nnrare.support.errors import InputError
from nnrare.support.text import cause


def holds(path: Path, members: list[str]) -> bool:
    return any(name.split("/")[1:] == ["constants.pkl"] for name in members)


def load(path: Path, trust: bool) -> nn.Module:
    require_trust(trust, f"{path} is TorchScript")
    try:
        return restore(path.read_bytes(), "cpu")
    except Exception as error:
        raise InputError(f"{path} cannot be loaded as TorchScript ({cause(error)}); export it again") from error
