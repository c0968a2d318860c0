"""Whether the model does better with one of the usual normalisations, or with its rows read in another order."""

import math
from contextlib import suppress

import numpy as np

from nnrare.audits.task.sample import MULTIPLY_ADDS, Cause, Sample, clearly_better
from nnrare.datasets.dataset import Dataset
from nnrare.datasets.preprocessing import Normalization, flat_normalization
from nnrare.datasets.source import WHITE, is_picture_size

# Most alternatives are plainly worse, which this many inputs show.
_SCREENED = 100

_USUAL: dict[str, Normalization] = {
    "inputs in -1..1": (0.5, 0.5),
    "MNIST's mean and deviation": (0.1307, 0.3081),
    "inverted pixels": (1.0, -1.0),
    "inputs in 0..255": (0.0, 1 / WHITE),
    "inputs divided by 255": (0.0, WHITE),
    "CIFAR-10's mean and deviation": ((0.4914, 0.4822, 0.4465), (0.247, 0.2435, 0.2616)),
    "ImageNet's mean and deviation": ((0.485, 0.456, 0.406), (0.229, 0.224, 0.225)),
}


def better_scaling(sample: Sample) -> Cause | None:
    shape = sample.dataset.shape
    now = sample.right[: max(int(MULTIPLY_ADDS / sample.network.cost / len(_USUAL)), 1)]
    if not clearly_better(np.ones_like(now), now):
        return None
    colour = len(shape) == 3 and 3 in (shape[0], shape[2])
    options: dict[str, Normalization | None] = {"no normalisation": None}
    options |= {name: pair for name, pair in _USUAL.items() if colour or isinstance(pair[0], float)}
    results, first = {}, now[:_SCREENED]
    for name, option in options.items():
        # A model that checks its range of inputs rules some out by raising an error.
        with suppress(Exception):
            if not clearly_better(first, _right_with(option, sample, len(first))):
                results[name] = _right_with(option, sample, len(now))
    best = max(results, key=lambda name: results[name].sum(), default=None)
    if best is None or not (clearly_better(results[best], now) and sample.beats_one_answer(results[best])):
        return None
    return Cause(
        f"the model gets {results[best].mean():.0%} of {len(now)} clean inputs right with {best}, against "
        f"{now.mean():.0%} as they are now; {_remedy(options[best], sample.dataset)}",
        results[best],
    )


def channels_last(sample: Sample) -> Cause | None:
    """Flat rows of colour images are read in the model's own order, which the data may not have."""
    shape, side = sample.dataset.shape, math.isqrt(sample.x.shape[1] // 3)
    if shape != (3 * side**2,) or not is_picture_size(shape[0]) or not sample.near_chance:
        return None
    rows = sample.x.view(-1, side**2, 3).transpose(1, 2).flatten(1)
    right = sample.network.predict((rows - sample.normalization[0]) / sample.normalization[1]).numpy() == sample.labels
    if not (sample.improves(right) and sample.beats_one_answer(right)):
        return None
    return Cause(
        f"the model gets {right.mean():.0%} of {len(right)} clean inputs right if each row has its channels last, "
        f"against {sample.right.mean():.0%} now; pass --shape {side}x{side}x3",
        right,
    )


def _right_with(option: Normalization | None, sample: Sample, count: int) -> np.ndarray:
    mean, std = flat_normalization(option, sample.dataset.shape)
    return sample.network.predict((sample.x[:count] - mean) / std).numpy() == sample.labels[:count]


def _remedy(option: Normalization | None, dataset: Dataset) -> str:
    if option is None:
        return "leave out --normalize"
    if dataset.rescaled and option == (0.0, 1 / WHITE):
        return "pass --no-rescale, and give the noise in those units"
    parts = ([part] if isinstance(part, int | float) else part for part in option)
    return "pass --normalize " + ",".join(f"{value:g}" for part in parts for value in part)
