"""Normalisation, and a check that the model is being fed what it was trained on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from nnrare.datasets.dataset import WHITE, Dataset
from nnrare.errors import InputError

Normalization = tuple[float | Sequence[float], float | Sequence[float]]

# About half a second of one core, for the accuracy, and as much again for all the alternatives.
_MULTIPLY_ADDS = 1e10
# Decoding, clipping and normalising one value takes about as long as this many multiply-adds.
_READING_COST = 1000
_FEWEST_INPUTS, _MOST_INPUTS = 8, 2000
# Most alternatives are plainly worse, which this many inputs show.
_SCREENED = 100
# An alternative must win by this many standard errors of a sign test, and by this share of the inputs.
_CLEAR_ERRORS, _CLEAR_GAIN = 3.0, 0.01
# Accuracy is near chance when it has covered less than this share of the way from chance to perfect.
_NEAR_CHANCE = 0.2

_USUAL: dict[str, Normalization] = {
    "inputs in -1..1": (0.5, 0.5),
    "MNIST's mean and deviation": (0.1307, 0.3081),
    "inverted pixels": (1.0, -1.0),
    "inputs in 0..255": (0.0, 1 / WHITE),
    "inputs divided by 255": (0.0, WHITE),
    "CIFAR-10's mean and deviation": ((0.4914, 0.4822, 0.4465), (0.247, 0.2435, 0.2616)),
    "ImageNet's mean and deviation": ((0.485, 0.456, 0.406), (0.229, 0.224, 0.225)),
}


class Classifier(Protocol):
    @property
    def classes(self) -> int: ...

    @property
    def cost(self) -> float: ...

    def predict(self, x: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class CleanAccuracy:
    """The share of `count` labelled inputs that the model gets right without noise; None if there are none."""

    accuracy: float | None
    count: int
    warnings: list[str]


def flat_normalization(normalize: Normalization | None, input_shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The mean and the deviation of each feature, as float32 [features] on the CPU, in the data's order.

    Each may be given as one number, one for each channel, or one for each feature. None changes nothing.
    """
    try:
        given_mean, given_std = (0.0, 1.0) if normalize is None else normalize
        mean, std = (torch.as_tensor(part, dtype=torch.float32, device="cpu") for part in (given_mean, given_std))
    except (TypeError, ValueError) as error:
        raise InputError(f"normalize is {normalize!r}; give a mean and a deviation, as in 0.5,0.5") from error
    if not (mean.isfinite().all() and std.isfinite().all() and std.all()):
        raise InputError("normalize needs a finite mean and a finite deviation other than 0, as in 0.5,0.5")
    return _per_feature(mean, tuple(input_shape)), _per_feature(std, tuple(input_shape))


def _per_feature(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    values, features = values.detach().flatten(), math.prod(shape)
    if len(values) in (1, features):
        return values.expand(features).clone()
    if len(shape) > 1 and len(values) == shape[0]:
        return values.repeat_interleave(features // shape[0])
    if len(shape) > 1 and len(values) == shape[-1]:
        return values.repeat(features // shape[-1])
    raise InputError(
        f"normalize has {len(values)} values, which does not suit inputs of shape {'x'.join(map(str, shape))}; "
        "give one value, one for each channel of the first or last axis, or one for each feature"
    )


def check_preprocessing(
    network: Classifier,
    dataset: Dataset,
    *,
    clip: tuple[float, float] | None = None,
    normalize: Normalization | None = None,
) -> CleanAccuracy:
    """Measure clean accuracy on a fixed sample, and say what looks wrong with the preprocessing or the labels."""
    affordable = int(_MULTIPLY_ADDS / (network.cost + _READING_COST * math.prod(dataset.shape)))
    x, labels = _sample(dataset, min(max(affordable, _FEWEST_INPUTS), _MOST_INPUTS) if dataset.labelled else 0)
    if not len(labels):
        return CleanAccuracy(None, 0, [])
    found = []
    if clip is not None:
        if x.min() < clip[0] or x.max() > clip[1]:
            found.append(
                f"the data spans {x.min():.4g}..{x.max():.4g}, beyond --clip {clip[0]:g},{clip[1]:g}; "
                "clipping comes before --normalize, so give it in the data's units"
            )
        x = x.clamp(*clip)
    predicted = _predict(network, x, normalize, dataset.shape)
    right = predicted == labels
    accuracy = float(right.double().mean())
    compared = max(int(_MULTIPLY_ADDS / network.cost / len(_USUAL)), 1)
    chance = 1 / network.classes
    if _clearly_better(predicted == labels - 1, right):
        found.append("the model agrees far better with the labels less one; number the classes from 0")
    elif labels.max() >= network.classes:
        found.append(
            f"the data has the label {int(labels.max())}, but the model has only {network.classes} classes; "
            "check that they belong together, and that the classes are numbered from 0"
        )
    elif better := _better_preprocessing(network, dataset, x[:compared], labels[:compared], right[:compared]):
        found.append(better)
    elif accuracy < chance + _NEAR_CHANCE * (1 - chance) and len(labels) >= _FEWEST_INPUTS:
        found.append(
            f"the model gets {accuracy:.0%} of {len(labels)} clean inputs right, where chance is {chance:.2g}; "
            "check --normalize, --no-rescale, the order of the classes and the model's architecture"
        )
    return CleanAccuracy(accuracy, len(labels), found)


def _sample(dataset: Dataset, count: int) -> tuple[Tensor, Tensor]:
    inputs, labels = [], []
    for index in dataset.spread(count):
        try:
            inputs.append(dataset.input(index).flatten())
        except InputError:
            continue
        labels.append(dataset.label(index))
    return torch.stack(inputs) if inputs else torch.empty(0, device="cpu"), torch.tensor(labels, device="cpu")


def _predict(network: Classifier, x: Tensor, normalize: Normalization | None, shape: tuple[int, ...]) -> Tensor:
    mean, std = flat_normalization(normalize, shape)
    return network.predict((x - mean) / std)


def _clearly_better(right: Tensor, before: Tensor) -> bool:
    wins, losses = int((right & ~before).sum()), int((before & ~right).sum())
    return wins - losses > max(_CLEAR_ERRORS * math.sqrt(wins + losses), _CLEAR_GAIN * len(right))


def _better_preprocessing(network: Classifier, dataset: Dataset, x: Tensor, labels: Tensor, now: Tensor) -> str | None:
    if not _clearly_better(torch.ones_like(now), now):
        return None
    colour = len(dataset.shape) == 3 and 3 in (dataset.shape[0], dataset.shape[2])
    options: dict[str, Normalization | None] = {"no normalisation": None}
    options |= {name: pair for name, pair in _USUAL.items() if colour or isinstance(pair[0], float)}
    results = {}
    for name, option in options.items():
        try:
            first = _predict(network, x[:_SCREENED], option, dataset.shape) == labels[:_SCREENED]
            if not _clearly_better(now[:_SCREENED], first):
                results[name] = _predict(network, x, option, dataset.shape) == labels
        except (AssertionError, RuntimeError, ValueError):
            # A model that checks its range of inputs has ruled this one out.
            continue
    best = max(results, key=lambda name: int(results[name].sum()), default=None)
    chance = 1 / network.classes
    if best is None or not _clearly_better(results[best], now):
        return None
    accuracy = float(results[best].double().mean())
    # Inputs that swamp a model make it answer one class, which can beat a poor score without being right.
    if accuracy < max(chance, int(labels.bincount().max()) / len(labels)) + _NEAR_CHANCE * (1 - chance):
        return None
    return (
        f"the model gets {accuracy:.0%} of {len(x)} clean inputs right with {best}, against "
        f"{float(now.double().mean()):.0%} as they are now; {_remedy(options[best], dataset)}"
    )


def _remedy(option: Normalization | None, dataset: Dataset) -> str:
    if option is None:
        return "leave out --normalize"
    if dataset.rescaled and option == (0.0, 1 / WHITE):
        return "pass --no-rescale, and give the noise in those units"
    parts = ([part] if isinstance(part, int | float) else part for part in option)
    return "pass --normalize " + ",".join(f"{value:g}" for part in parts for value in part)
