import hashlib
from pathlib import Path
from torch import nn
from nnrare.bundled import DEFAULT_MODEL
from nnrare.errors import InputError
from nnrare.networks.formats.mlp import build_mlp
from nnrare.networks.formats.weights import read_weights


def load_model(
    source: str | Path | None = None, *, weights: str | Path | None = None, trust: bool = False
) -> nn.Module:
    path = Path(source or DEFAULT_MODEL)
    if not path.is_file():
        raise InputError(f"there is no model file {path}; check the path")
    return build_mlp(read_weights(path, trust), path).eval()


def model_fingerprint(source: str | Path | None, weights: str | Path | None = None) -> str:
    return hashlib.sha256(Path(source or DEFAULT_MODEL).read_bytes()).hexdigest()
