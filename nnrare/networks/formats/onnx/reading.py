"""From an ONNX file to its one input, its one output of scores, and plain nodes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from google.protobuf.message import DecodeError
from onnx import TensorProto, external_data_helper, helper, numpy_helper
from torch import Tensor

from nnrare.errors import InputError
from nnrare.networks.formats.onnx.graph import Node
from nnrare.networks.formats.onnx.operators import DTYPES
from nnrare.networks.layout import OpenShape
from nnrare.networks.messages import cause

_FLOATS = (TensorProto.FLOAT, TensorProto.DOUBLE, TensorProto.FLOAT16)
_STANDARD_DOMAINS = ("", "ai.onnx", "ai.onnx.ml")
_SCORE_NAMES = ("logits", "scores", "probabilities")


def parse(path: Path) -> onnx.ModelProto:
    """The model without its side files."""
    try:
        model = onnx.load(path, format="protobuf", load_external_data=False)
    except DecodeError as error:
        raise InputError(f"{path} is damaged, or is not an ONNX model; export or copy it again") from error
    if not model.graph.node or not model.opset_import:
        raise InputError(f"{path} is damaged, or is not an ONNX model; export or copy it again")
    return model


def external_files(model: onnx.ModelProto, path: Path) -> list[Path]:
    tensors = [*model.graph.initializer, *(each.t for node in model.graph.node for each in node.attribute)]
    names = {entry.value for tensor in tensors for entry in tensor.external_data if entry.key == "location"}
    files = [path.parent / name for name in sorted(names)]
    for file in files:
        if not file.is_file():
            raise InputError(f"{path} keeps its weights in {file.name}, which is missing; put it beside the model")
    return files


def read_model(path: Path) -> onnx.ModelProto:
    """The whole model, with the scores as its only output."""
    model = parse(path)
    if external_files(model, path):
        try:
            external_data_helper.load_external_data_for_model(model, str(path.parent))
        except (onnx.checker.ValidationError, ValueError, OSError) as error:
            raise InputError(f"the weights beside {path} cannot be read ({cause(error)}); copy them again") from error
    if model.functions:
        from onnx import inliner

        model = inliner.inline_local_functions(model)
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
        kind = TensorProto.DataType.Name(tensor.elem_type).lower()
        raise InputError(f"{path} takes {kind} inputs, to which noise cannot be added; export it with a float input")
    if not tensor.shape.dim:
        raise InputError(f"{path} does not state its input's shape; export it with an example input")
    shape = tuple(axis.dim_value if axis.dim_value > 0 else None for axis in tensor.shape.dim)
    return inputs[0].name, shape, DTYPES[tensor.elem_type]


def read_nodes(model: onnx.ModelProto) -> Iterator[Node]:
    opset = next(entry.version for entry in model.opset_import if entry.domain in _STANDARD_DOMAINS[:2])
    for node in model.graph.node:
        operator = node.op_type if node.domain in _STANDARD_DOMAINS else f"{node.domain}.{node.op_type}"
        attributes = {each.name: _plain(helper.get_attribute_value(each)) for each in node.attribute}
        yield Node(operator, list(node.input), list(node.output), attributes, node.name or node.output[0], opset)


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
    zipped = {node.output[0]: node.input[0] for node in graph.node if node.op_type == "ZipMap"}
    outputs = [
        helper.make_tensor_value_info(zipped[value.name], TensorProto.FLOAT, None) if value.name in zipped else value
        for value in graph.output
    ]
    scores = [value for value in outputs if value.type.tensor_type.elem_type in _FLOATS]
    for name in _SCORE_NAMES:
        scores = [value for value in scores if value.name.lower() == name] or scores
    scores = [value for value in scores if len(value.type.tensor_type.shape.dim) <= 2] or scores
    if len(scores) != 1:
        raise InputError(
            f"{path} has {len(scores)} outputs that could be the scores ({', '.join(v.name for v in outputs[:4])}); "
            "export it with floating-point scores as its only output, or name that output logits"
        )
    kept = helper.make_tensor_value_info(scores[0].name, scores[0].type.tensor_type.elem_type, None)
    del graph.output[:]
    graph.output.append(kept)
