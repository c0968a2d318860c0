"""Checking an ONNX model's size and node types, and reading the weights that it keeps in separate (side) files."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import onnx
from google.protobuf.message import Message
from onnx import NodeProto, SparseTensorProto, TensorProto, helper

from nnrare.support import limits
from nnrare.support.errors import InputError
from nnrare.support.files import Home, readable_file

# Where onnxruntime was built with them, these load a compiled engine from a path, or call into Python.
_RUN_CODE = ("EPContext", "PythonOp", "ATen")
SMALLER = "pass the PyTorch model instead, as in model.py:Net --weights FILE"


def side_files(model: onnx.ModelProto, path: Path) -> list[Path]:
    return sorted({_location(tensor, path)[0] for tensor in _external(model)})


def embed_side_files(model: onnx.ModelProto, path: Path, trust: bool) -> None:
    """Move every weight into the model, so that onnxruntime is left no path to follow.

    onnx's own loader overlooks sparse tensors, and refuses the links that download caches are made of.
    """
    home, tensors = Home(path, trust), _external(model)
    for file in side_files(model, path):
        if not home.admit(file).exists():
            raise InputError(f"{path} keeps its weights in {file.name}, which is missing; put it beside the model")
        readable_file(file)
    pieces = []
    for tensor in tensors:
        file, offset, length = _location(tensor, path)
        available = file.stat().st_size - offset
        if not 0 <= (length := min(available, _bytes(tensor)) if length is None else length) <= available:
            raise InputError(f"the weights in {file} cannot be read, since it is truncated; copy it again")
        pieces.append((tensor, file, offset, length))
    limits.ONNX_BYTES.check(path.stat().st_size + sum(piece[-1] for piece in pieces), f"{path} takes", SMALLER)
    for tensor, file, offset, length in pieces:
        with file.open("rb") as opened:
            opened.seek(offset)
            tensor.raw_data = opened.read(length)
        tensor.ClearField("external_data")
        tensor.ClearField("data_location")


def check_contents(model: onnx.ModelProto, path: Path, trust: bool) -> None:
    """Refuse a model that declares too much, or that could run code."""
    limits.ONNX_NODES.check(len(model.graph.node), f"{path} has", SMALLER)
    parts = list(_parts(model))
    tensors = [part for part in parts if isinstance(part, TensorProto | SparseTensorProto)]
    limits.ONNX_BYTES.check(sum(map(_bytes, tensors)), f"the weights that {path} declares take", SMALLER)
    for node in parts:
        if isinstance(node, NodeProto) and node.op_type in _RUN_CODE and not trust:
            raise InputError(
                f"{path} has a node of type {node.op_type}, which can run code; "
                "export it with standard operators, or pass --trust if you trust the file"
            )
    nodes, added = _inlined_size(model, path)
    limits.ONNX_NODES.check(nodes, f"with its functions and subgraphs, {path} has", SMALLER)
    limits.MODEL_GROWTH.check(added, f"writing out its functions adds to {path}", SMALLER)


def operators_in(model: onnx.ModelProto) -> set[str]:
    return {part.op_type for part in _parts(model) if isinstance(part, NodeProto)}


def _parts(message: Message) -> Iterator[Message]:
    """All the messages within one. Going by the schema leaves out no subgraph, attribute or function."""
    for field in message.DESCRIPTOR.fields:
        if field.message_type is not None:
            value = getattr(message, field.name)
            for part in ([value] if message.HasField(field.name) else []) if isinstance(value, Message) else value:
                yield part
                yield from _parts(part)


def _external(model: onnx.ModelProto) -> list[TensorProto]:
    tensors = (part for part in _parts(model) if isinstance(part, TensorProto))
    return [tensor for tensor in tensors if tensor.data_location == TensorProto.EXTERNAL]


def _location(tensor: TensorProto, path: Path) -> tuple[Path, int, int | None]:
    """The file, the offset, and the length if it is stated."""
    entries = {entry.key: str(entry.value) for entry in tensor.external_data}
    name, offset, length = entries.get("location", ""), entries.get("offset", "0"), entries.get("length")
    if not name or "\0" in name or not all(each.isdecimal() and len(each) < 20 for each in (offset, length or "0")):
        raise InputError(f"{path} is damaged where it says which file holds its weights; export it again")
    return path.parent / name, int(offset), int(length) if length else None


def _bytes(tensor: TensorProto | SparseTensorProto) -> int:
    """A lower bound on the bytes that the declared shape takes."""
    kind = (tensor.values if isinstance(tensor, SparseTensorProto) else tensor).data_type
    known = kind in helper.get_all_tensor_dtypes()
    return abs(math.prod(tensor.dims)) * (np.dtype(helper.tensor_dtype_to_np_dtype(kind)).itemsize if known else 1)


def _inlined_size(model: onnx.ModelProto, path: Path) -> tuple[int, int]:
    """The nodes, and the bytes gained, once each call is replaced by its function. Nested calls multiply both."""
    functions = {(each.domain, each.name, each.overload): each for each in model.functions}
    known: dict[tuple[str, str, str], tuple[int, int]] = {}

    def measure(parts: Iterable[Message]) -> tuple[int, int]:
        nodes = added = 0
        for node in (part for part in parts if isinstance(part, NodeProto)):
            key = (node.domain, node.op_type, node.overload)
            if key in functions and key not in known:
                inner_nodes, inner_bytes = measure(_parts(functions[key]))
                known[key] = inner_nodes, inner_bytes + functions[key].ByteSize()
            more_nodes, more_bytes = known.get(key, (1, 0))
            nodes, added = nodes + more_nodes, added + more_bytes
        return nodes, added

    try:
        return measure(_parts(model.graph))
    except RecursionError:
        raise InputError(f"{path} has functions that call themselves; export it again without them") from None
