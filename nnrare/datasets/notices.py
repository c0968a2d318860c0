"""Telling the user what was guessed or left out while reading."""

import warnings
from collections.abc import Sequence

from nnrare.support.errors import NnrareWarning

_SHOWN = 4


def notify(message: str) -> None:
    warnings.warn(message, NnrareWarning, stacklevel=3)


def listed(items: Sequence[object]) -> str:
    """The first few items, and how many follow."""
    shown = ", ".join(map(str, items[:_SHOWN]))
    return shown if len(items) <= _SHOWN else f"{shown} and {len(items) - _SHOWN:,} more"
