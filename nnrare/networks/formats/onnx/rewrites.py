"""Changes to a graph that keep its scores, made once so that millions of evaluations need not pay for them."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nnrare.networks.formats.onnx.graph import Graph, GraphNode, Unsupported
from nnrare.support import limits

Constants = dict[str, Tensor]
# Given a node and the only reader of its output, what should replace the two.
Fusion = Callable[[GraphNode, GraphNode, Constants], list[GraphNode] | None]

# These return a new tensor that their gradients do not need, so a ReLU may overwrite it.
_SAFE_TO_OVERWRITE = ("Conv", "Gemm", "MatMul", "Add", "BatchNormalization")
# Exporters leave weights to be transposed, scaled or cast, so this many copies of each do not count towards the limit.
_COPIES_OF_A_WEIGHT = 4
# The inputs, by position, that an operator reads as a list of Python numbers, and as a single one.
_LISTS: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("Reshape", "Squeeze", "Unsqueeze", "Expand", "Tile", "Split", "ReduceMean", "ReduceSum"), (1,)),
    "Slice": (1, 2, 3, 4),
    "Pad": (1, 3),
}
_SCALARS = {"Clip": (1, 2), "Pad": (2,), "Gather": (1,)}
# scikit-learn's operators keep their weights in attributes.
_WEIGHTS = {"LinearClassifier": ("coefficients", "intercepts"), "Scaler": ("offset", "scale")}


def simplified(graph: Graph) -> Graph:
    graph = _with_weights_as_constants(_pruned(graph))
    for node in graph.nodes:
        if fault := node.fault():
            raise Unsupported(fault)
    graph = _without_renormalising(_two_class_softmax(_folded(graph)))
    for fusion in (_convolution_bias, _convolution_norm, _pool_before_relu, _relu_in_place):
        graph = _fused(graph, fusion)
    return _channels_last(_pruned(_with_plain_numbers(graph)))


def with_free_batch(graph: Graph, rows: int) -> Graph:
    """Reads a constant shape that starts with `rows` as starting with the batch size. The result needs checking."""

    def freed(node: GraphNode) -> GraphNode:
        fixed = node.operator == "Reshape" and node.given.get(1, [])[:1] == [rows]
        return replace(node, attributes=node.attributes | {"keep_batch": True}) if fixed else node

    return replace(graph, nodes=[freed(node) for node in graph.nodes])


def _pruned(graph: Graph) -> Graph:
    needed, nodes = set(graph.kept), []
    for node in reversed(graph.nodes):
        if needed.intersection(node.outputs):
            nodes.append(node)
            needed.update(name for name in node.inputs if name)
    constants = {name: value for name, value in graph.constants.items() if name in needed}
    return replace(graph, nodes=nodes[::-1], constants=constants)


def _with_weights_as_constants(graph: Graph) -> Graph:
    """As constants they move to a device with the module, and are not built again in every pass."""
    constants, nodes = dict(graph.constants), []
    for node in graph.nodes:
        names = {key: f"{node.outputs[0]}/{key}" for key in _WEIGHTS.get(node.operator, ())}
        if not names.keys() <= node.attributes.keys():
            raise Unsupported(f"node '{node.name}' is a {node.operator} without {' and '.join(names)}")
        constants |= {name: torch.tensor(node.attributes[key], dtype=torch.float32) for key, name in names.items()}
        attributes = {key: value for key, value in node.attributes.items() if key not in names}
        nodes.append(replace(node, inputs=[*node.inputs, *names.values()], attributes=attributes))
    return replace(graph, nodes=nodes, constants=constants)


def _folded(graph: Graph) -> Graph:
    constants, nodes = dict(graph.constants), []
    added = -_COPIES_OF_A_WEIGHT * sum(value.nbytes for value in constants.values())
    for node in graph.nodes:
        if all(name in constants for name in node.inputs if name):
            node.run(constants, node.keywords())
            made = sum(value.nbytes for name in node.outputs if (value := constants.get(name)) is not None)
            added += -_COPIES_OF_A_WEIGHT * made if node.operator == "Constant" else made
            limits.MODEL_GROWTH.check(added, "computed constants add at least", "check the shapes that it declares")
        else:
            nodes.append(node)
    return replace(graph, nodes=nodes, constants=constants)


def _two_class_softmax(graph: Graph) -> Graph:
    """scikit-learn joins 1 - sigmoid(z) and sigmoid(z). As the softmax of (0, z), that is a head like any other."""
    makers = {name: node for node in graph.nodes for name in node.outputs}
    for position, node in enumerate(graph.nodes):
        if node.operator != "Concat" or len(node.inputs) != 2 or node.attributes["axis"] not in (1, -1):
            continue
        complement, sigmoid = (makers.get(name) for name in node.inputs)
        if not (complement and sigmoid and (complement.operator, sigmoid.operator) == ("Sub", "Sigmoid")):
            continue
        one = graph.constants.get(complement.inputs[0])
        if one is not None and one.flatten().tolist() == [1] and complement.inputs[1] == node.inputs[1]:
            spread, logits = f"{node.outputs[0]}/spread", f"{node.outputs[0]}/logits"
            pair = [
                replace(node, operator="MatMul", inputs=[sigmoid.inputs[0], spread], outputs=[logits], attributes={}),
                replace(node, operator="Softmax", inputs=[logits]),
            ]
            nodes = [*graph.nodes[:position], *pair, *graph.nodes[position + 1 :]]
            return _pruned(replace(graph, nodes=nodes, constants=graph.constants | {spread: one.new_tensor([[0, 1]])}))
    return graph


def _without_renormalising(graph: Graph) -> Graph:
    """scikit-learn divides a softmax by its sum, which changes nothing but hides the head."""
    summed = {
        node.outputs[0]
        for node in graph.nodes
        if node.operator == "Softmax" and node.attributes.get("axis", 1) in (1, -1)
    }
    nodes = [
        replace(node, operator="Identity", attributes={})
        if node.operator == "Normalizer" and node.attributes.get("norm") == "L1" and node.inputs[0] in summed
        else node
        for node in graph.nodes
    ]
    return replace(graph, nodes=nodes)


def _fused(graph: Graph, fusion: Fusion) -> Graph:
    readers = Counter([*graph.kept, *(name for node in graph.nodes for name in node.inputs)])
    constants = dict(graph.constants)
    nodes: dict[str, GraphNode] = {}
    for node in graph.nodes:
        maker = nodes.get(node.inputs[0]) if readers[node.inputs[0]] == 1 else None
        replacement = fusion(maker, node, constants) if maker else None
        if replacement:
            del nodes[node.inputs[0]]
        nodes.update({each.outputs[0]: each for each in replacement or [node]})
    return replace(graph, nodes=list(nodes.values()), constants=constants)


def _rescaled(
    convolution: GraphNode, after: GraphNode, scale: Tensor, shift: Tensor, constants: Constants
) -> list[GraphNode]:
    x, weight, bias = [*convolution.inputs, ""][:3]
    names = [f"{after.outputs[0]}/weight", f"{after.outputs[0]}/bias"]
    constants[names[0]] = constants[weight] * scale.reshape(-1, *[1] * (constants[weight].ndim - 1))
    constants[names[1]] = shift + scale * (constants[bias] if bias else 0)
    return [replace(convolution, inputs=[x, *names], outputs=after.outputs[:1])]


def _convolves_constants(first: GraphNode, second: GraphNode, constants: Constants) -> bool:
    return first.operator == "Conv" and all(name in constants for name in first.inputs[1:] + second.inputs[1:] if name)


def _convolution_bias(first: GraphNode, second: GraphNode, constants: Constants) -> list[GraphNode] | None:
    if second.operator != "Add" or not _convolves_constants(first, second, constants):
        return None
    weight, shift = constants[first.inputs[1]], constants[second.inputs[1]]
    per_channel = (len(weight), *[1] * (weight.ndim - 2))
    if shift.shape not in (per_channel, (1, *per_channel)):
        return None
    return _rescaled(first, second, torch.ones_like(shift.flatten()), shift.flatten(), constants)


def _convolution_norm(first: GraphNode, second: GraphNode, constants: Constants) -> list[GraphNode] | None:
    if second.operator != "BatchNormalization" or not _convolves_constants(first, second, constants):
        return None
    gain, offset, mean, variance = (constants[name] for name in second.inputs[1:])
    scale = gain / (variance + second.attributes.get("epsilon", 1e-5)).sqrt()
    return _rescaled(first, second, scale, offset - scale * mean, constants)


def _pool_before_relu(first: GraphNode, second: GraphNode, constants: Constants) -> list[GraphNode] | None:
    """The two commute, and the pooled tensor is the smaller."""
    if (first.operator, second.operator) != ("Relu", "MaxPool") or len(second.outputs) > 1:
        return None
    pool = replace(second, inputs=first.inputs, outputs=first.outputs)
    return [pool, replace(first, inputs=first.outputs, outputs=second.outputs)]


def _relu_in_place(first: GraphNode, second: GraphNode, constants: Constants) -> list[GraphNode] | None:
    if first.operator in _SAFE_TO_OVERWRITE and second.operator == "Relu":
        return [first, replace(second, attributes={"inplace": True})]
    return None


def _with_plain_numbers(graph: Graph) -> Graph:
    """Shapes, axes and bounds as Python numbers. As tensors they would be fetched from a GPU in every pass."""

    def plain(node: GraphNode) -> GraphNode:
        known = {at: graph.constants[name] for at, name in enumerate(node.inputs) if name in graph.constants}
        given: dict[int, Any] = {
            at: known[at].flatten().tolist() for at in _LISTS.get(node.operator, ()) if at in known
        }
        given |= {at: known[at].item() for at in _SCALARS.get(node.operator, ()) if at in known and not known[at].ndim}
        return replace(node, inputs=["" if at in given else name for at, name in enumerate(node.inputs)], given=given)

    return replace(graph, nodes=[plain(node) for node in graph.nodes])


def _channels_last(graph: Graph) -> Graph:
    """A convolution's result is laid out like its weights, and pooling is several times faster with channels last."""
    constants = dict(graph.constants)
    for node in graph.nodes:
        weight = constants.get(node.inputs[1]) if node.operator == "Conv" else None
        if weight is not None and weight.ndim == 4:
            constants[node.inputs[1]] = torch.empty_like(weight, memory_format=torch.channels_last).copy_(weight)
    return replace(graph, constants=constants)
