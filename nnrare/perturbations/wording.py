"""Phrases for what a stage does in typical failures. Each is read off a few dozen of them."""

import re
from collections.abc import Callable

import numpy as np

from nnrare.perturbations.base import Changes
from nnrare.perturbations.space import InputSpace
from nnrare.support.arrays import Array

#: A direction is named if this share of the failures take it.
COMMON = 0.2
#: So many elements are named at most.
MOST_NAMED = 3
# An element stands out if most failures move it this many times as far as plain draws do on average.
_UNUSUAL = 2.0


def amount(value: float) -> str:
    """Two digits, and all those before the point."""
    return f"{value:,.0f}" if 9.95 <= abs(value) < 1e9 else f"{value:#.2g}"


def both_ways(values: Array, up: Callable[[float], str], down: Callable[[float], str]) -> str:
    """The phrase for the median of each sign that is common, the commoner first."""
    sides = sorted([(values[values > 0], up), (values[values < 0], down)], key=lambda side: -len(side[0]))
    common = [side for side in sides if len(side[0]) >= max(COMMON * np.count_nonzero(values), 1)]
    return " or ".join(phrase(float(np.median(side))) for side, phrase in common) or up(0.0)


def unusual_elements(changes: Changes, space: InputSpace) -> str | None:
    """Such as "sugar 1.0 too high", for the elements that most failures move unusually far."""
    moves, usual = np.median(np.abs(changes.offsets), 0), np.abs(changes.usual).mean(0)
    ratios = moves / np.maximum(usual, 1e-6 * moves.max() or 1)
    unusual = np.argsort(-ratios, kind="stable")[: (ratios > _UNUSUAL).sum()]
    # Among thousands of elements, some stand out by chance.
    if not len(unusual) or (space.image and not space.columns and len(unusual) > MOST_NAMED):
        return None
    phrases = [
        re.sub(r"(?<=\d)$", " is", space.name(element))
        + " "
        + both_ways(changes.offsets[:, element], lambda v: f"{amount(v)} too high", lambda v: f"{amount(-v)} too low")
        for element in unusual[:MOST_NAMED]
    ]
    return ", ".join(phrases) + f", and {len(unusual) - MOST_NAMED:,} more" * (len(unusual) > MOST_NAMED)


def elementwise(changes: Changes, space: InputSpace) -> str:
    """For noise that every element has."""
    if named := unusual_elements(changes, space):
        return named
    if space.columns and not space.image:
        return "errors of the usual size in each column, which add up"
    size, largest = np.sqrt(np.median(np.square(changes.offsets).mean(1))), np.median(np.abs(changes.offsets).max(1))
    return f"values off by {amount(size)} in root mean square, and by {amount(largest)} at most"
