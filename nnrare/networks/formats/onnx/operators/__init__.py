"""ONNX operators as torch functions.

A function takes its node's inputs by position and its attributes by name, so one signature serves the opsets in
which an argument is an attribute and those in which it is an input. It may also ask for `opset`, for `outputs`, their
number, and for `placement`, the strides, dilations and padding of a sliding window.

Nothing is ignored. A function names only what it implements, and a node with anything else is declined, unless
`DISPENSABLE` lists it. A value that a function does not cover raises NotImplementedError.
"""

from collections.abc import Callable
from typing import Any

from nnrare.networks.formats.onnx.operators import arithmetic, layers, shapes, windows

OPERATORS: dict[str, Callable[..., Any]] = (
    arithmetic.OPERATORS | layers.OPERATORS | shapes.OPERATORS | windows.OPERATORS
)

ANY = object()
# Attributes that are dropped before the call: if they have the value given here, or always if no score depends on them.
DISPENSABLE: dict[str, dict[str, Any]] = {
    "Attention": {"softcap": 0.0, "qk_matmul_output_mode": ANY},  # the mode is that of an output that is not made
    "BatchNormalization": {"momentum": ANY, "spatial": 1, "training_mode": 0},
    "Cast": {"saturate": ANY, "round_mode": ANY},  # they are for 8-bit floats, which are not converted
    "CastLike": {"saturate": ANY, "round_mode": ANY},
    "Conv": {"kernel_shape": ANY},  # it repeats the weight's shape
    "Dropout": {"ratio": ANY, "seed": ANY},
    "GroupNormalization": {"stash_type": 1},
    "LayerNormalization": {"stash_type": 1},
    "LinearClassifier": {
        "post_transform": "NONE",
        "multi_class": ANY,
        "classlabels_ints": ANY,
        "classlabels_strings": ANY,
    },
    "MaxPool": {"storage_order": ANY},  # that of the indices, which are not made
    "RMSNormalization": {"stash_type": 1},
    "Resize": {"extrapolation_value": ANY, "keep_aspect_ratio_policy": "stretch"},  # only a crop extrapolates
}
