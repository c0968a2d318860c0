"""Converting an ONNX model in the fastest way that agrees with onnxruntime."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import onnx
import torch
from torch import nn

from nnrare.networks.batching import Exported, Grouped, first_faithful, reference_outputs
from nnrare.networks.formats.onnx import logits, rewrites
from nnrare.networks.formats.onnx.contents import operators_in
from nnrare.networks.formats.onnx.graph import Graph, GraphModule
from nnrare.networks.formats.onnx.original import Original
from nnrare.networks.formats.onnx.reading import model_input, read_constants, read_model, read_nodes
from nnrare.networks.formats.onnx.runtime import Runtime, Session, TooCostly
from nnrare.networks.layout import OpenShape, Shape
from nnrare.support import limits
from nnrare.support.errors import InputError, NnrareWarning
from nnrare.support.text import cause

# Sizes to try on the axes that a model leaves free.
_TRIAL_SIZES = (32, 28, 224, 3, 1)
# Multiply-adds assumed for each weight of a model that cannot be traced: between a dense and a convolutional one's.
_USES_OF_A_WEIGHT = 30
# Integer kernels round in ways of their own, which a conversion would only approximate.
_QUANTISED = re.compile(r"[qQ]uantize|^QLinear|^QGemm|Integer|NBits")


def convert(path: Path, trust: bool) -> nn.Module:
    model = read_model(path, trust)
    name, shape, dtype = model_input(model, path)
    original, shape = _original(model, path, name, shape, dtype)
    if any(_QUANTISED.search(operator) for operator in operators_in(model)):
        reason, remedy = "is quantised", "audit the model from before quantisation too"
    else:
        try:
            return Exported(_converted(model, name, original), shape, dtype, reference=original)
        except InputError as error:
            raise InputError(f"in {path}, {error}") from error
        except Exception as error:
            reason = f"cannot be converted to torch ({cause(error)})"
            remedy = "pass the PyTorch model or export it without that operator"
    try:
        graph = original.graph()
    except ValueError as error:
        raise InputError(f"{path} gives different scores for the same input; export it in evaluation mode") from error
    except Exception as error:
        raise InputError(f"onnxruntime cannot optimise {path} ({cause(error)}); export it again") from error
    warnings.warn(
        f"{path.name} {reason}, so onnxruntime's default session runs it on the CPU, "
        f"{'one input at a time and ' * original.alone}without gradients; for faster methods, {remedy}",
        NnrareWarning,
        stacklevel=2,
    )
    return Exported(graph, shape, dtype, original.multiply_adds)


def _original(
    model: onnx.ModelProto, path: Path, name: str, shape: OpenShape, dtype: torch.dtype
) -> tuple[Original, OpenShape]:
    """The model in onnxruntime, once it has run within the limits, and the shape of one input."""
    try:
        logits.separate_heads(model.graph)
        scores, logit_names = model.graph.output[0].name, logits.logit_names(model.graph, name)
        model.graph.output.extend(onnx.ValueInfoProto(name=each) for each in logit_names)
        serialised = model.SerializeToString()
        guarded = Runtime(Session(serialised, name, dtype, guarded=True), scores)
        rows, shape, trial = _find_batch(guarded, shape, dtype)
        probes, _ = reference_outputs(Grouped(guarded, rows, vectorised=False), trial, dtype)
    except TooCostly as limit:
        raise InputError(
            f"one pass through {path} takes more than the limit of {limit}; "
            "check its shapes and loops, and export it with a batch of one"
        ) from limit
    except Exception as error:
        raise InputError(
            f"onnxruntime cannot run {path} ({cause(error).rpartition(' : ')[2]}){_unsupported(model)}; "
            "export it again with standard operators, at opset 7 or later"
        ) from error
    stored = sum(math.prod(tensor.dims) for tensor in model.graph.initializer)
    original = Original(
        Session(serialised, name, dtype),
        outputs=[scores, *logit_names],
        rows=rows,
        logits_and_heads=logits.final_heads(model.graph, logit_names),
        # These operators take their scale from the range of the whole batch.
        alone=any(operator.startswith("DynamicQuantize") for operator in operators_in(model)),
        probes=probes,
        multiply_adds=_USES_OF_A_WEIGHT * max(stored, len(serialised) // 4),
    )
    return original, shape


def _find_batch(reference: Runtime, shape: OpenShape, dtype: torch.dtype) -> tuple[int | None, OpenShape, Shape]:
    """A batch size that the model takes (None if it has no batch axis), one input's shape, and a shape that runs."""
    for size in _TRIAL_SIZES:
        first = shape[0] or 1
        trial = (first, *(axis or size for axis in shape[1:]))
        try:
            # Several free axes multiply.
            limits.check_input_size(math.prod(trial[1:]), "the model")
            output = reference(torch.zeros(trial, dtype=dtype))
        except Exception as error:
            if size == _TRIAL_SIZES[-1] or isinstance(error, TooCostly):
                raise
        else:
            break
    if len(shape) > 1 and (first == 1 or output.shape[:1] == (first,)):
        return first, shape[1:], trial[1:]
    return None, shape, trial


def _converted(model: onnx.ModelProto, name: str, original: Original) -> nn.Module:
    """The first conversion that agrees with the original, both in a batch and for a single input."""
    scores, *logit_names = original.outputs
    graph = rewrites.simplified(Graph(list(read_nodes(model)), read_constants(model), name, scores, logit_names))
    batches = original.probes, original.probes[:1]
    return first_faithful(_conversions(graph, original), lambda each: all(original.agrees(each, x) for x in batches))


def _conversions(graph: Graph, original: Original) -> Iterator[nn.Module]:
    rows = original.rows
    yield GraphModule(graph)
    if rows is not None:
        yield GraphModule(rewrites.with_free_batch(graph, rows))
    yield original.with_head_apart(lambda output: Grouped(GraphModule(graph, output), rows, vectorised=True))


def _unsupported(model: onnx.ModelProto) -> str:
    with suppress(Exception):
        faults = [fault for node in read_nodes(model) if (fault := node.fault())]
        return f", and {faults[0]}" if faults else ""
    return ""
