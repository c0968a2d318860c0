"""Telling the user what was guessed or left out while reading."""

import warnings
from collections.abc import Sequence

from nnrare.support.errors import NnrareWarning


def notify(message: str) -> None:
    warnings.warn(message, NnrareWarning, stacklevel=3)


def listed(items: Sequence[object], most: int = 4) -> str:
    """The first few items, and how many follow."""
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"
