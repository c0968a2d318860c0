"""Choosing the reader for a model."""

import hashlib
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import nn

from nnrare.bundled import DEFAULT_MODEL
from nnrare.errors import InputError
from nnrare.networks.formats import checkpoint, exported, onnx, torchscript, user_code
from nnrare.networks.formats.weights import load_weights_into
from nnrare.networks.runner import evaluating


@dataclass(frozen=True)
class _Format:
    """A kind of model file.

    Attributes:
        holds: tells the format by the file's path and, if it is a zip archive, the names of its members.
        load: takes the path and whether the file is trusted.
        side_files: other files that hold part of the model.
    """

    holds: Callable[[Path, list[str]], bool]
    load: Callable[[Path, bool], nn.Module]
    side_files: Callable[[Path], list[Path]] = lambda path: []


_FORMATS = (
    _Format(exported.holds, exported.load),
    _Format(torchscript.holds, torchscript.load),
    _Format(onnx.holds, onnx.load, onnx.side_files),
    _Format(checkpoint.holds, checkpoint.load),
)


def load_model(
    source: str | Path | None = None, *, weights: str | Path | None = None, trust: bool = False
) -> nn.Module:
    """Read a classifier, on the CPU, in evaluation mode, for any batch size.

    Args:
        source: a model file, or `file.py:name` or `package.module:name` for a class, a factory or a module in the
            user's code. None is the bundled 784-20-20-10 network.
        weights: a state dict or checkpoint for a model that is named in code.
        trust: allow formats that can run code when they are loaded: .pt2, TorchScript and pickled objects.

    Raises:
        InputError: the model is missing, damaged, untrusted or not determined by the file.
    """
    reference = user_code.parse(source)
    if reference is None and weights is not None:
        raise InputError("--weights goes with a model named in code, as in model.py:Net; or pass the file as the model")
    # Building a model initialises its layers, which draws from the global generator.
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.device("cpu"):
        torch.default_generator.manual_seed(0)
        if reference is None:
            path = _model_file(source)
            return evaluating(_format_of(path).load(path, trust))
        weights_file = None if weights is None else _existing(weights)
        model = user_code.build(reference, has_weights=weights_file is not None)
        if weights_file is not None:
            load_weights_into(model, weights_file, trust)
        return evaluating(model)


def model_fingerprint(source: str | Path | None = None, weights: str | Path | None = None) -> str:
    """A SHA-256 of the files that define a model. For one named in code, not of the other files that it imports."""
    reference = user_code.parse(source)
    digest = hashlib.sha256(b"" if reference is None else reference.name.encode())
    if reference is None:
        path = _model_file(source)
        files = [path, *_format_of(path).side_files(path)]
    else:
        files = user_code.source_files(reference)
    for file in files + ([] if weights is None else [_existing(weights)]):
        with _existing(file).open("rb") as opened:
            digest.update(hashlib.file_digest(opened, "sha256").digest())
    return digest.hexdigest()


def _model_file(source: str | Path | None) -> Path:
    path = _existing(DEFAULT_MODEL if source is None else source)
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty; save or copy it again")
    if path.suffix == ".py":
        raise InputError(f"{path} is code; name the model in it, as in {path}:Net --weights FILE")
    return path


def _existing(source: str | Path) -> Path:
    path = Path(source).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder; pass the model file in it")
    try:
        with path.open("rb") as file:
            start = file.read(64)
    except FileNotFoundError:
        raise InputError(f"there is no file {path}; check the path") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path and its permissions") from error
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is only a Git LFS pointer; fetch the file itself with git lfs pull")
    return path


def _format_of(path: Path) -> _Format:
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
    except (zipfile.BadZipFile, OSError):
        members = []
    found = next((each for each in _FORMATS if each.holds(path, members)), None)
    if found is None:
        raise InputError(
            f"{path} is damaged, or in no format that nnrare reads; "
            "save the model as ONNX, safetensors, a PyTorch state dict, .pt2 or TorchScript"
        )
    return found
