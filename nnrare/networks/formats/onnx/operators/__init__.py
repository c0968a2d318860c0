"""ONNX operators as torch functions.

A function takes its node's inputs by position and its attributes by name, so one signature serves the opsets in
which an argument is an attribute and those in which it is an input. It may also ask for `opset`, and for `outputs`,
their number. A form that it does not cover raises NotImplementedError.
"""

from collections.abc import Callable
from typing import Any

from nnrare.networks.formats.onnx.operators import arithmetic, layers, shapes, windows
from nnrare.networks.formats.onnx.operators.shapes import DTYPES

OPERATORS: dict[str, Callable[..., Any]] = (
    arithmetic.OPERATORS | layers.OPERATORS | shapes.OPERATORS | windows.OPERATORS
)

__all__ = ["DTYPES", "OPERATORS"]
