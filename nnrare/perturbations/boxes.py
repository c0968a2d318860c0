"""The input of a VNN-LIB property: uniform on a box, or on a union of boxes."""

from pathlib import Path

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from nnrare.datasets.notices import notify
from nnrare.laws import STANDARD_NORMAL, Law, Uniform
from nnrare.perturbations.base import Changes, Stage
from nnrare.perturbations.space import InputSpace
from nnrare.perturbations.wording import MOST_NAMED
from nnrare.stats.normal import normal_height
from nnrare.support.arrays import Array, DeviceArray
from nnrare.support.errors import InputError
from nnrare.support.limits import PROPERTY_CASES

# An input is named if most failures lie in this share of its range.
_NARROW = 0.4
_UNIT = Uniform(1.0)


class Boxes(Stage):
    """It takes the place of the input. The first draw chooses a box by its volume, and the others a place in it.

    Attributes:
        boxes: [boxes, 2, inputs], which do not overlap.
        centre: that of the least box round them all, which stands as the clean input.
    """

    def __init__(self, boxes: Array, path: Path) -> None:
        self.files, self._count = (path,), len(boxes)
        self.boxes = _disjoint(_of_most_dimensions(boxes, path), path)
        self._hull = np.stack([self.boxes[:, 0].min(0), self.boxes[:, 1].max(0)])
        self.centre, self.stepwise = self._hull.mean(0), len(self.boxes) > 1
        widths = self.boxes[:, 1] - self.boxes[:, 0]
        shares = softmax(np.log(np.where(widths > 0, widths, 1)).sum(1))
        beyond = np.minimum(shares[:0:-1].cumsum()[::-1], 1)
        self._edges = DeviceArray([normal_height(tail) for tail in np.log(np.maximum(beyond, 1e-300))])
        self._centres, self._halves = DeviceArray(self.boxes.mean(1)), DeviceArray(widths / 2)

    @property
    def spec(self) -> str:
        return f"uniform on {'the box' if self._count == 1 else f'{self._count:,} boxes'}"

    def draws(self, space: InputSpace) -> tuple[Law, int]:
        return STANDARD_NORMAL, 1 + space.size

    def apply(self, x: Tensor, draws: Tensor, space: InputSpace) -> Tensor:
        chosen = torch.bucketize(draws[:, 0].detach().contiguous(), self._edges.like(x))
        return self._centres.like(x)[chosen].addcmul(self._halves.like(x)[chosen], _UNIT.from_normal(draws[:, 1:]))

    def added(self, x: Array, space: InputSpace) -> Law | None:
        return Uniform(self._halves.array[0]) if len(self.boxes) == 1 and self._halves.array.any() else None

    def describe(self, changes: Changes, space: InputSpace) -> str:
        low, high = np.quantile(changes.x + changes.offsets, [0.05, 0.95], axis=0)
        whole = self._hull[1] - self._hull[0]
        shares = np.divide(high - low, whole, out=np.ones_like(whole), where=whole > 0)
        narrow = sorted(np.argsort(shares, kind="stable")[: min((shares < _NARROW).sum(), MOST_NAMED)])
        phrases = [f"{space.name(place)} from {low[place]:.4g} to {high[place]:.4g}" for place in narrow]
        return ", ".join(phrases) or "no input is confined to a small part of its range"

    def at(self, scale: float) -> Stage:
        raise InputError("a property's box has no scale; audit it as it is")


def _of_most_dimensions(boxes: Array, path: Path) -> Array:
    """A box in which more inputs are fixed has no volume beside the others."""
    free = (boxes[:, 1] > boxes[:, 0]).sum(1)
    if flat := int((free < free.max()).sum()):
        notify(f"{flat:,} of the boxes in {path.name} fix more inputs than the others do, so no draw falls in them")
    return boxes[free == free.max()]


def _disjoint(boxes: Array, path: Path) -> Array:
    """The same union, with each box less the earlier ones."""
    parts: list[Array] = []
    is_fixed = boxes[:, 0] == boxes[:, 1]
    for place, box in enumerate(boxes):
        own = [box]
        for earlier in boxes[:place][_overlap(box, boxes[:place]) & (is_fixed[:place] == is_fixed[place]).all(1)]:
            own = [piece for part in own for piece in _outside(part, earlier)]
            PROPERTY_CASES.check(len(parts) + len(own), f"the overlapping boxes of {path} make", "split it")
        parts += own
    return np.stack(parts)


def _overlap(box: Array, others: Array) -> np.ndarray:
    low, high = np.maximum(box[0], others[..., 0, :]), np.minimum(box[1], others[..., 1, :])
    return np.where(box[0] == box[1], low == high, low < high).all(-1)


def _outside(box: Array, other: Array) -> list[Array]:
    """The parts of a box that lie outside another."""
    if not _overlap(box, other):
        return [box]
    parts, left = [], box.copy()
    for side, place in np.argwhere([box[0] < other[0], box[1] > other[1]]):
        parts.append(left.copy())
        parts[-1][1 - side, place] = left[side, place] = other[side, place]
    return parts
