"""A model or a data set, with its name and its hash, whether it came as a file or as an object."""

import hashlib
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from nnrare.audits.pairing import paired_data
from nnrare.datasets import Dataset
from nnrare.datasets.class_names import read_class_names
from nnrare.datasets.in_python import from_array, is_torch_dataset
from nnrare.datasets.loading import read_data
from nnrare.events import Criterion
from nnrare.networks import load_model, model_fingerprint, model_title
from nnrare.networks.formats import user_code
from nnrare.networks.hubs.names import looks_named
from nnrare.networks.hubs.pretrained import Pretrained
from nnrare.perturbations import Chain
from nnrare.support.bundled import DEFAULT_MODEL
from nnrare.support.errors import InputError


@dataclass(frozen=True)
class Model:
    """A loaded model.

    Attributes:
        source, weights, trust: what `load_model` was given; `source` is None for a module that the caller built.
    """

    module: nn.Module
    source: str | None = None
    weights: str | None = None
    trust: bool = False

    @classmethod
    def read(cls, source: str | Path | None, weights: str | None = None, trust: bool = False) -> "Model":
        source = str(DEFAULT_MODEL if source is None else source)
        return cls(load_model(source, weights=weights, trust=trust), source, weights, trust)

    @property
    def name(self) -> str:
        return model_title(self.module)

    def fingerprint(self) -> str:
        """Of its files; or of its tensors, and the layers of one that the caller built."""
        is_pretrained = isinstance(self.module, Pretrained)
        if self.source is not None and not is_pretrained:
            return model_fingerprint(self.source, self.weights)
        digest = hashlib.sha256()
        for name, module in () if is_pretrained else self.module.named_modules():
            digest.update(f"{name} {type(module).__qualname__} {module.extra_repr()}".encode())
        for name, tensor in (*self.module.named_parameters(), *self.module.named_buffers()):
            digest.update(name.encode() + tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data)
        return digest.hexdigest()

    def loader(self, shared_files: bool) -> Callable[[], nn.Module]:
        """A function that gives this model in another process, which may be unable to see this one's files.

        Reading the files again is preferred, since that also finds the modules that lie beside a user's code.
        """
        if self.source is not None and shared_files:
            return partial(load_model, self.source, weights=self.weights, trust=self.trust)
        return lambda: self.module


def as_model(model: Any) -> Model:
    if isinstance(model, nn.Module):
        return Model(model)
    if isinstance(model, str | Path):
        return Model.read(model)
    raise InputError(f"model must be a torch.nn.Module or a path, not a {type(model).__name__}")


def as_data(data: Any, labels: Any, targets: bool, model: nn.Module, class_names: Any) -> Dataset:
    """From a `Dataset`, a path, a torch `Dataset`, or an array with one input a row, fitted to the model."""
    is_loaded, is_path = isinstance(data, Dataset), isinstance(data, str | Path)
    if labels is not None and (is_loaded or is_torch_dataset(data)):
        raise InputError("labels go with an array or a path; this data set has its own")
    if is_path and not isinstance(labels, str | Path | None):
        raise InputError("with data in a file, give the labels as a file too")
    if is_path or is_torch_dataset(data):
        data = read_data(data, labels=labels, targets=targets)
    elif not is_loaded:
        source = from_array(data, labels, targets)
        data = Dataset(source, rescale=False, title=f"an array of {len(source):,} inputs")
    names = read_class_names(class_names)
    data = paired_data(model, data.named(names) if names else data)
    return data if is_loaded else data.announce_order()


def clip_file(clip: Any) -> dict[str, str]:
    return {"the file of --clip": clip[1:]} if isinstance(clip, str) and clip.startswith("@") else {}


def defining_files(noises: Iterable[Chain], criterion: Criterion) -> dict[str, Path]:
    """The files that the noises and the event were read from, by role."""
    files = dict.fromkeys([*(file for noise in noises for file in noise.files), *criterion.files])
    return {f"file {number} of the noise and the event": file for number, file in enumerate(files, 1)}


def files_digest(files: Iterable[Path]) -> str | None:
    """A SHA-256 of these files in any order, if there are any."""
    digests = sorted(hashlib.sha256(file.read_bytes()).digest() for file in files)
    return hashlib.sha256(b"".join(digests)).hexdigest() if digests else None


def full_paths(names: Mapping[str, Any]) -> dict[str, str]:
    """Those of these values that name files, in a form that holds in any working folder."""
    paths = {}
    for role, name in names.items():
        if isinstance(name, str | Path):
            importable = looks_named(name) or ((reference := user_code.parse(name)) and reference.file is None)
            paths[role] = str(name) if importable else str(Path(os.path.expanduser(name)).absolute())
    return paths
