"""Choosing the reader for a model."""

import hashlib
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import nn

from nnrare import limits
from nnrare.bundled import DEFAULT_MODEL
from nnrare.errors import InputError
from nnrare.files import PYTORCH, readable_file, start_of, unreadable
from nnrare.networks.formats import checkpoint, exported, onnx, stored, torchscript, user_code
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
    _Format(checkpoint.holds, checkpoint.load, stored.other_files),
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
            Also allow an ONNX model's weights to lie outside its folder.

    Raises:
        InputError: the model is missing, damaged, too large, untrusted or not determined by the file.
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
        weights_file = None if weights is None else _within_limits(weights)
        model = user_code.build(reference, has_weights=weights_file is not None)
        if weights_file is not None:
            load_weights_into(model, weights_file, trust)
        return evaluating(model)


def model_fingerprint(source: str | Path | None = None, weights: str | Path | None = None) -> str:
    """A SHA-256 of the files that define a model which has loaded. For one in code, not of the files it imports."""
    reference = user_code.parse(source)
    digest = hashlib.sha256(b"" if reference is None else reference.name.encode())
    if reference is None:
        path = _model_file(source)
        files = [path, *_format_of(path).side_files(path)]
    else:
        files = user_code.source_files(reference)
    for file in files + ([] if weights is None else [readable_file(weights)]):
        with file.open("rb") as opened:
            digest.update(hashlib.file_digest(opened, "sha256").digest())
    return digest.hexdigest()


def model_files(source: str | Path | None = None, weights: str | Path | None = None) -> list[Path]:
    """Every file that defines a model, as far as can be told before it has loaded. This never raises."""
    files: list[Path] = []
    reference = user_code.parse(source)
    if reference is not None:
        with suppress(Exception):
            files += user_code.source_files(reference)
    for named in [weights] if reference else [DEFAULT_MODEL if source is None else source, weights]:
        if named is not None:
            with suppress(Exception):
                path, _ = stored.locate(named)
                files.append(path)
                files += _format_of(readable_file(path)).side_files(path)
    return list(dict.fromkeys(files))


def _model_file(source: str | Path | None) -> Path:
    path = _within_limits(DEFAULT_MODEL if source is None else source)
    if path.suffix == ".py":
        raise InputError(f"{path} is code; name the model in it, as in {path}:Net --weights FILE")
    return path


def _within_limits(source: str | Path) -> Path:
    path, remedy = readable_file(source), "save the model's weights by themselves, uncompressed"
    size = path.stat().st_size
    limits.MODEL_BYTES.check(size, f"{path} holds", remedy)
    limits.MODEL_GROWTH.check(
        sum(each.file_size for each in _members(path)) - size, f"unpacking adds to {path}", remedy
    )
    return path


def _members(path: Path) -> list[zipfile.ZipInfo]:
    """The files in a zip archive, and none for any other file."""
    if not start_of(path).startswith(b"PK\x03\x04"):
        return []
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.infolist()
    except Exception as error:  # torch's reader forgives more, and would unpack what has not been measured
        raise unreadable(path, PYTORCH) from error


def _format_of(path: Path) -> _Format:
    members = [each.filename for each in _members(path)]
    found = next((each for each in _FORMATS if each.holds(path, members)), None)
    if found is None:
        remedy = "save the model as ONNX, safetensors, a PyTorch state dict, .pt2 or TorchScript"
        raise unreadable(path, "a model that nnrare reads", remedy)
    return found
