"""Choosing the reader for a model."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from weakref import WeakKeyDictionary

import torch
from torch import nn

from nnrare.networks.formats import checkpoint, exported, onnx, stored, torchscript, user_code
from nnrare.networks.formats.weights import load_weights_into, read_weights
from nnrare.networks.hubs import names as hubs
from nnrare.networks.hubs.pretrained import HubRequest
from nnrare.networks.runner import evaluating
from nnrare.support.bundled import DEFAULT_MODEL
from nnrare.support.errors import InputError
from nnrare.support.files import readable_file, unreadable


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


_CHECKPOINT = _Format(checkpoint.holds, checkpoint.load, stored.other_files)
_FORMATS = (
    _Format(exported.holds, exported.load),
    _Format(torchscript.holds, torchscript.load),
    _Format(onnx.holds, onnx.load, onnx.side_files),
    _CHECKPOINT,
)
_TITLES = WeakKeyDictionary[nn.Module, str]()


def load_model(
    source: str | Path | None = None, *, weights: str | Path | None = None, trust: bool = False
) -> nn.Module:
    """Read a classifier, on the CPU, in evaluation mode, for any batch size.

    Args:
        source: a model file, or `file.py:name` or `package.module:name` for a class, a factory or a module in the
            user's code, or `timm:NAME`, `hf:OWNER/NAME` or `torchvision:NAME` for a pretrained one. None is the
            bundled 784-20-20-10 network.
        weights: a state dict, a checkpoint, an index of shards or a Hugging Face folder, for a model that is given by
            name. Here and in `source`, `FILE#KEY` chooses among several sets of weights, as in `last.ckpt#ema`.
        trust: allow formats that can run code when they are loaded: .pt2, TorchScript, pickled objects and a hub's
            code. Also allow an ONNX model's weights, or an index's shards, to lie outside its folder.

    Raises:
        InputError: the model is missing, damaged, too large, untrusted or not determined by the file.
    """
    # Building a model initialises its layers, which draws from the global generator.
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.device("cpu"):
        torch.default_generator.manual_seed(0)
        model = evaluating(_built(source, weights, trust))
    is_bundled = source is None or str(source) == str(DEFAULT_MODEL)
    _TITLES[model] = (
        "the bundled 784-20-20-10 network" if is_bundled else f"{source}{f' with {weights}' * bool(weights)}"
    )
    return model


def model_title(model: nn.Module) -> str:
    """What a result's record calls it: what `load_model` read it from, or else its class and its size."""
    if title := _TITLES.get(model):
        return title
    count = sum(each.numel() for each in model.parameters() if not isinstance(each, nn.UninitializedParameter))
    return type(model).__name__ + f" of {count:,} parameters" * bool(count)


def _built(source: str | Path | None, weights: str | Path | None, trust: bool) -> nn.Module:
    is_named, reference = hubs.is_named(source), user_code.parse(source)
    if not is_named and reference is None:
        if weights is not None:
            raise InputError(
                "--weights goes with a model named in code, as in model.py:Net; or pass the file as the model"
            )
        path, key = _model_file(source, trust)
        found = _format_of(path)
        if key is not None and found is not _CHECKPOINT:
            raise InputError(f"{path} is one whole model, and no checkpoint to choose from; leave out #{key}")
        return found.load(path, trust) if key is None else checkpoint.load(path, trust, key)
    located = None if weights is None else _located(weights, trust)
    if is_named or reference is None:
        return hubs.load_named(HubRequest(str(source), trust, located and (read_weights(*located, trust), located[0])))
    model = user_code.build(reference, has_weights=located is not None)
    if located is not None:
        load_weights_into(model, read_weights(*located, trust), located[0])
    return model


def model_fingerprint(source: str | Path | None = None, weights: str | Path | None = None) -> str:
    """A SHA-256 of the files that define a model which has loaded. For one in code, not of the files it imports."""
    reference = user_code.parse(source)
    digest = hashlib.sha256(b"" if reference is None else reference.name.encode())
    files, key = [] if reference is None else user_code.source_files(reference), None
    if reference is None:
        path, key = _model_file(source, trust=True)
        files += [path, *_format_of(path).side_files(path)]
    if weights is not None:
        path, key = _located(weights, trust=True)
        files += [path, *stored.other_files(path)]
    for file in files:
        with file.open("rb") as opened:
            digest.update(hashlib.file_digest(opened, "sha256").digest())
    if key is not None:
        digest.update(f"#{key}".encode(errors="surrogateescape"))
    return digest.hexdigest()


def model_files(source: str | Path | None = None, weights: str | Path | None = None) -> list[Path]:
    """Every file that defines a model, as far as can be told before it has loaded. This never raises."""
    files = hubs.local_files(str(source)) if hubs.looks_named(source) else []
    reference = user_code.parse(source)
    if reference is not None:
        with suppress(Exception):
            files += user_code.source_files(reference)
    for named in [weights] if reference else [DEFAULT_MODEL if source is None else source, weights]:
        if named is not None:
            with suppress(Exception):
                path, _ = stored.locate(named, trust=True)
                files.append(path)
                files += stored.other_files(path)
                files += _format_of(readable_file(path)).side_files(path)
    return list(dict.fromkeys(files))


def _model_file(source: str | Path | None, trust: bool) -> tuple[Path, str | None]:
    path, key = _located(DEFAULT_MODEL if source is None else source, trust)
    if path.suffix == ".py":
        raise InputError(f"{path} is code; name the model in it, as in {path}:Net --weights FILE")
    return path, key


def _located(source: str | Path, trust: bool) -> tuple[Path, str | None]:
    path, key = stored.locate(source, trust)
    return stored.within_limits(path), key


def _format_of(path: Path) -> _Format:
    members = [each.filename for each in stored.members(path)]
    found = next((each for each in _FORMATS if each.holds(path, members)), None)
    if found is None:
        remedy = "save the model as ONNX, safetensors, a PyTorch state dict, .pt2 or TorchScript"
        raise unreadable(path, "a model that nnrare reads", remedy)
    return found
