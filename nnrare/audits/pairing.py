"""Fit data and options to a model: a pretrained one brings its own resize, crop, range, normalisation and names."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nnrare.datasets import Dataset
from nnrare.datasets.class_names import IMAGENET_CLASSES, ClassNames, are_synsets, imagenet
from nnrare.datasets.in_python import from_array
from nnrare.datasets.notices import notify
from nnrare.networks import Network, prepare
from nnrare.networks.hubs.pretrained import PIXEL_RANGE, Preset, Pretrained
from nnrare.support.errors import InputError

# Few classifiers are trained on images with a longer side than this.
_USUAL_SIDE = 256


def preprocessing(model: nn.Module, clip: Any, normalize: Any) -> tuple[Any, Any]:
    """`clip` and `normalize`, each as given or else the model's own."""
    if not isinstance(model, Pretrained):
        return clip, normalize
    own = model.preset.mean, model.preset.std
    return PIXEL_RANGE if clip is None else clip, own if normalize is None else normalize


def own_class_names(model: nn.Module) -> ClassNames | None:
    if not isinstance(model, Pretrained) or not model.preset.class_names:
        return None
    return ClassNames.of(model.preset.class_names, model.preset.synsets)


def paired_data(model: nn.Module, data: Dataset) -> Dataset:
    """The data as this model takes it, with its classes numbered as the model has them."""
    if isinstance(model, Pretrained):
        data = _framed(data, model.preset)
    if not data.has_model_names and (names := own_class_names(model) or _by_synsets(model, data)):
        try:
            data = data.named(names)
        except InputError as error:  # an event without classes does not care, and the task's check speaks for the rest
            notify(str(error))
    return data


def paired_input(model: nn.Module, x: Any) -> Any:
    """One image, at a pretrained model's size."""
    if not isinstance(model, Pretrained):
        return x
    rows = x[None] if isinstance(x, Tensor) else np.asarray(x)[None]
    data = Dataset(from_array(rows, None, targets=False), rescale=hasattr(x, "getbands"))
    return torch.as_tensor(_framed(data, model.preset, is_photograph=hasattr(x, "getbands")).exact(0))


def bare(model: nn.Module) -> nn.Module:
    """Without any preset, for inputs and options that have been paired already."""
    return model.network if isinstance(model, Pretrained) else model


def announce_size(network: Network, data: Dataset) -> None:
    """A model that takes any size does not refuse a photograph that is far larger than those it was trained on."""
    if data.are_photographs and not data.framing and max(data.shape) > _USUAL_SIDE and network.takes_other_sizes():
        notify(
            f"the images go to the model at their own size, {data.shape[2]}x{data.shape[1]}, and it takes any; "
            "if it was trained on another, pass that, as in --resize 256 --crop 224"
        )


def _framed(data: Dataset, preset: Preset, is_photograph: bool = False) -> Dataset:
    """An array of the model's own size is taken to be prepared already."""
    own = preset.framing
    if data.framing:
        return data.framed(replace(data.framing, interpolation=own.interpolation, channels=own.channels))
    sides = (own.channels, *(own.size or ()))
    if not (is_photograph or data.are_photographs) and data.shape in (sides, (*sides[1:], sides[0])):
        return data
    notify(f"the images are {own}, as the model's library does it")
    return data.framed(own)


def _by_synsets(model: nn.Module, data: Dataset) -> ClassNames | None:
    """ImageNet's, unless the model was trained on just the data's few synsets."""
    if not data.class_names or not are_synsets(data.class_names):
        return None
    with warnings.catch_warnings(action="ignore"):
        classes = prepare(model, data.shape, "cpu", data.exact_dtype).classes
    return imagenet() if classes == IMAGENET_CLASSES else None
