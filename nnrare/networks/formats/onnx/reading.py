"""From an ONNX file to its one input, its one output of scores, and plain nodes."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from google.protobuf.message import DecodeError
from onnx import TensorProto, helper, numpy_helper
from torch import Tensor

from nnrare.networks.formats.onnx.contents import SMALLER, check_contents, embed_side_files
from nnrare.networks.formats.onnx.graph import GraphNode
from nnrare.networks.formats.onnx.operators.shapes import DTYPES
from nnrare.networks.layout import OpenShape
from nnrare.support import limits
from nnrare.support.errors import InputError
from nnrare.support.files import unreadable
from nnrare.support.text import cause

_FLOATS = (TensorProto.FLOAT, TensorProto.DOUBLE, TensorProto.FLOAT16)
_STANDARD_DOMAINS = ("", "ai.onnx", "ai.onnx.ml")
_SCORE_NAMES = ("logits", "scores", "probabilities")


def parse(path: Path) -> onnx.ModelProto:
    """The model without its side files."""
    limits.ONNX_BYTES.check(path.stat().st_size, f"{path} holds", SMALLER)
    model = onnx.ModelProto()
    try:
        model.ParseFromString(path.read_bytes())
        # protobuf gives a name as bytes if it is not text.
        named = all(isinstance(v.name, str) and v.name.isprintable() for v in (*model.graph.input, *model.graph.output))
        whole = named and model.graph.node and model.opset_import
    except DecodeError:
        whole = False
    if not whole:
        raise unreadable(path, "an ONNX model")
    return model


def read_model(path: Path, trust: bool) -> onnx.ModelProto:
    """The whole model, with the scores as its only output."""
    model = parse(path)
    check_contents(model, path, trust)
    embed_side_files(model, path, trust)
    if model.functions:
        from onnx import inliner

        try:
            model = inliner.inline_local_functions(model)
        except Exception as error:
            raise InputError(f"the functions in {path} are damaged ({cause(error)}); export it again") from error
    _keep_scores(model.graph, path)
    return model


def model_input(model: onnx.ModelProto, path: Path) -> tuple[str, OpenShape, torch.dtype]:
    """The name, the shape with its batch axis, and the type."""
    # Old exporters list the weights as inputs too.
    weights = {tensor.name for tensor in model.graph.initializer}
    inputs = [value for value in model.graph.input if value.name not in weights]
    if len(inputs) != 1:
        names = ", ".join(value.name for value in inputs[:4])
        raise InputError(f"{path} takes {len(inputs)} inputs ({names}); export a model that takes one batch")
    tensor = inputs[0].type.tensor_type
    if tensor.elem_type not in _FLOATS:
        kind = {number: name.lower() for name, number in TensorProto.DataType.items()}.get(tensor.elem_type, "unknown")
        raise InputError(f"{path} takes {kind} inputs, to which noise cannot be added; export it with a float input")
    if not tensor.shape.dim:
        raise InputError(f"{path} does not state its input's shape; export it with an example input")
    shape = tuple(axis.dim_value if axis.dim_value > 0 else None for axis in tensor.shape.dim)
    # The first axis may be a batch of a fixed size, which runs whole, and so counts under the limit on a pass.
    limits.check_input_size(math.prod(size or 1 for size in shape[1:] or shape), str(path))
    batch = math.prod(size or 1 for size in shape) * DTYPES[tensor.elem_type].itemsize
    limits.ONNX_PASS_BYTES.check(batch, f"one batch of {path} takes", "export it with a batch of one")
    return inputs[0].name, shape, DTYPES[tensor.elem_type]


def read_nodes(model: onnx.ModelProto) -> Iterator[GraphNode]:
    opset = next(entry.version for entry in model.opset_import if entry.domain in _STANDARD_DOMAINS[:2])
    for node in model.graph.node:
        operator = node.op_type if node.domain in _STANDARD_DOMAINS else f"{node.domain}.{node.op_type}"
        attributes = {each.name: _plain(helper.get_attribute_value(each)) for each in node.attribute}
        yield GraphNode(operator, list(node.input), list(node.output), attributes, node.name or node.output[0], opset)


def read_constants(model: onnx.ModelProto) -> dict[str, Tensor]:
    return {tensor.name: _plain(tensor) for tensor in model.graph.initializer}


def _plain(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, TensorProto):
        # Only a list of class names is text, and no score depends on it.
        array = np.zeros(0) if value.data_type == TensorProto.STRING else numpy_helper.to_array(value)
        return torch.from_numpy(array.copy())
    return value


def _keep_scores(graph: onnx.GraphProto, path: Path) -> None:
    # scikit-learn's converter turns the probabilities into a dictionary for each row.
    zipped = {
        made: read
        for node in graph.node
        if node.op_type == "ZipMap"
        for made, read in zip(node.output, node.input, strict=False)
    }
    outputs = [
        helper.make_tensor_value_info(zipped[value.name], TensorProto.FLOAT, None) if value.name in zipped else value
        for value in graph.output
    ]
    scores = [value for value in outputs if value.type.tensor_type.elem_type in _FLOATS]
    for name in _SCORE_NAMES:
        scores = [value for value in scores if value.name.lower() == name] or scores
    scores = [value for value in scores if len(value.type.tensor_type.shape.dim) <= 2] or scores
    if len(scores) != 1:
        names = ", ".join(value.name for value in outputs[:4])
        raise InputError(
            f"{path} has {len(scores)} outputs that could be the scores ({names}); "
            "export it with floating-point scores as its only output, or name that output logits"
        )
    kept = helper.make_tensor_value_info(scores[0].name, scores[0].type.tensor_type.elem_type, None)
    del graph.output[:]
    graph.output.append(kept)
