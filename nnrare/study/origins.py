"""A model or a data set, with its name and its hash, whether it came as a file or as an object."""

import hashlib
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nnrare.datasets import Dataset, load_data
from nnrare.datasets.dataset import ArraySource
from nnrare.datasets.labels import attach_labels
from nnrare.events import Criterion
from nnrare.networks import load_model, model_fingerprint
from nnrare.networks.formats import user_code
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
        if self.source is None:
            return type(self.module).__name__
        if self.source == str(DEFAULT_MODEL):
            return "the bundled 784-20-20-10 network"
        return self.source + (f" with {self.weights}" if self.weights else "")

    def fingerprint(self) -> str:
        if self.source is not None:
            return model_fingerprint(self.source, self.weights)
        digest = hashlib.sha256()
        for name, module in self.module.named_modules():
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


def as_data(data: Any, labels: Any, targets: bool = False) -> tuple[Dataset, str]:
    """A data set and its name, from a `Dataset`, a path, or an array with one input a row."""
    if isinstance(data, Dataset):
        if labels is not None:
            raise InputError("labels go with an array or a path; this data set has its own")
        return data, f"{len(data):,} inputs"
    if isinstance(data, str | Path):
        if not isinstance(labels, str | Path | None):
            raise InputError("with data in a file, give the labels as a file too")
        return load_data(data, labels=labels, targets=targets), str(data)
    try:
        source = ArraySource(_array(data), Path("data"))
        source.labels = None if labels is None else _array(labels)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"data must be an array with one input a row, a path, or load_data's result: {error}"
        ) from None
    if source.labels is not None and targets:
        attach_labels(source, source.labels, Path("labels"), targets)
    if source.labels is not None and (source.labels.shape != (len(source),) or source.labels.dtype.kind not in "iu"):
        raise InputError(
            f"labels must be {len(source)} whole numbers, the class of each input; for a regressor's targets, "
            "pass fails='error:T'"
        )
    if source.labels is not None and set(np.unique(source.labels)) == {-1, 1}:
        attach_labels(source, source.labels, Path("labels"))
    return Dataset(source, rescale=False), f"an array of {len(source):,} inputs"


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
            importable = (reference := user_code.parse(name)) and reference.file is None
            paths[role] = str(name) if importable else str(Path(os.path.expanduser(name)).absolute())
    return paths


def _array(values: Any) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)
