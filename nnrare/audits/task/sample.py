"""A model's answers on a fixed sample of clean inputs, and the tests that compare two sets of answers."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.special import bdtrc
from torch import Tensor

from nnrare.datasets.dataset import Dataset
from nnrare.datasets.preprocessing import Normalization, flat_normalization
from nnrare.networks import Network
from nnrare.perturbations import InputSpace
from nnrare.support.errors import InputError

#: About half a second of one core, for the accuracy, and as much again for all the other normalisations.
MULTIPLY_ADDS = 1e10
FEWEST_INPUTS, MOST_INPUTS = 8, 2000
#: A difference is clear at this many standard errors, or with a p-value under this.
CLEAR_ERRORS, CLEAR_CHANCE = 3.0, 0.002
#: Accuracy is near chance when it has covered less than this share of the way from chance to perfect.
NEAR_CHANCE = 0.2

# Decoding, clipping and normalising one value takes about as long as this many multiply-adds.
_READING_COST = 1000
# A change that helps fewer than this share of the inputs is not worth a warning.
_CLEAR_GAIN = 0.01


@dataclass(frozen=True)
class Sample:
    """Inputs that can be read and that the model scores.

    Attributes:
        x: [n, features], clipped but not normalised.
        labels: [n]; for data without labels, the model's own answers.
        highest, lowest: [n], the classes with the highest and the lowest score.
        last_scores: [n], the score of the last class. For a model with one output, that is the output.
        span: the least and the greatest value before clipping.
        normalization: the mean and the deviation of each feature.
    """

    network: Network
    dataset: Dataset
    x: Tensor
    labels: np.ndarray
    highest: np.ndarray
    lowest: np.ndarray
    last_scores: np.ndarray
    span: tuple[float, float]
    normalization: tuple[Tensor, Tensor]

    def __len__(self) -> int:
        return len(self.x)

    @cached_property
    def right(self) -> np.ndarray:
        return self.highest == self.labels

    @property
    def chance(self) -> float:
        return 1 / self.network.classes

    @property
    def near_chance(self) -> bool:
        return not well_above(self.right, self.chance)

    def beats_one_answer(self, right: np.ndarray) -> bool:
        """Whether accuracy on the first inputs is well above that of a model that always gives one class.

        Badly scaled inputs make a model do that, which can beat a poor accuracy without being right.
        """
        commonest = np.unique(self.labels[: len(right)], return_counts=True)[1].max() / len(right)
        return commonest < 1 and well_above(right, max(self.chance, commonest))

    def improves(self, right: np.ndarray) -> bool:
        """Whether a change, after which these inputs are right, raises the accuracy significantly."""
        # A handful of inputs is too few for the sign test, but can still rule out guessing.
        no_guess = self.near_chance and bdtrc(right.sum() - 1, len(right), self.chance) < CLEAR_CHANCE
        return no_guess or clearly_better(right, self.right)


def draw_sample(
    network: Network, dataset: Dataset, space: InputSpace, normalize: Normalization | None
) -> Sample | None:
    """As many inputs as the model's cost allows; None if there is no usable one."""
    affordable = int(MULTIPLY_ADDS / (network.cost + _READING_COST * math.prod(dataset.shape)))
    inputs = {}
    for index in dataset.spread(min(max(affordable, FEWEST_INPUTS), MOST_INPUTS)):
        with suppress(InputError):
            inputs[index] = dataset.exact(index).flatten()
    if not inputs:
        return None
    given = torch.stack(list(inputs.values()))
    x = space.clipped(given)
    mean, std = flat_normalization(normalize, dataset.shape)

    def answer(rows: Tensor) -> np.ndarray:
        scores = network.scores((x[rows] - mean) / std).double()
        ends = scores.nan_to_num(nan=-math.inf).argmax(1), scores.nan_to_num(nan=math.inf).argmin(1)
        return torch.stack([rows, *ends, scores[:, -1]]).numpy()

    batches = torch.arange(len(x), device="cpu").split(network.batch_size)
    answers = [part for rows in batches for part in _skipping_errors(answer, rows)]
    if not answers:
        return None
    *whole_numbers, last_scores = np.concatenate(answers, axis=1)
    kept, highest, lowest = (row.astype(np.int64) for row in whole_numbers)
    labels = np.array([dataset.label(index) for index in inputs])[kept] if dataset.labelled else highest
    span = float(given.min()), float(given.max())
    return Sample(network, dataset, x[kept], labels, highest, lowest, last_scores, span, (mean, std))


def _skipping_errors(answer: Callable[[Tensor], np.ndarray], rows: Tensor) -> list[np.ndarray]:
    """The answers without the inputs that the model raises an error on. Their own audits will report it."""
    try:
        return [answer(rows)]
    except Exception:
        return [part for half in rows.chunk(2) for part in _skipping_errors(answer, half)] if len(rows) > 1 else []


def well_above(right: np.ndarray, chance: float) -> bool:
    return bool(right.mean() >= chance + NEAR_CHANCE * (1 - chance))


def clearly_better(right: np.ndarray, before: np.ndarray) -> bool:
    """A sign test on which inputs are right, after a change and before it."""
    wins, losses = int((right & ~before).sum()), int((before & ~right).sum())
    return wins - losses > max(CLEAR_ERRORS * math.sqrt(wins + losses), _CLEAR_GAIN * len(right))


@dataclass(frozen=True)
class Cause:
    """An explanation of a low accuracy, with its remedy.

    Attributes:
        right: which of the sample's first inputs the model gets right after the remedy.
    """

    text: str
    right: np.ndarray
