"""Finding the logits in an ONNX model: the values before its head, the final softmax, sigmoid or the like.

A saturated softmax gives the same output for very different logits, so the output alone cannot show that a conversion
is right, nor steer an estimator.
"""

import onnx
from onnx import NodeProto, helper

# Heads that torch can apply to onnxruntime's logits, by their names in `heads.HEADS`.
_HEADS = {
    "Softmax": "softmax",
    "LogSoftmax": "log_softmax",
    "Sigmoid": "sigmoid",
    "Tanh": "tanh",
    "Relu": "relu",
    "Exp": "exp",
    "Log": "log",
}
_SATURATING = {*_HEADS, "Normalizer", "LpNormalization", "Clip", "HardSigmoid", "Softsign", "Softplus", "Erf"} - {"Log"}
_RESHAPES = {"Reshape", "Flatten", "Squeeze", "Unsqueeze", "Identity", "Dropout"}
# Operators that may lie between a head and the output. Scores enter by the first input, or by any input.
_ONE_INPUT = {*_HEADS, *_SATURATING, *_RESHAPES, "Cast", "Neg", "Reciprocal", "Slice", "Gather", "ReduceMean"}
_ANY_INPUT = {"Add", "Sub", "Mul", "Div", "Sum", "Mean", "Concat"}
_POST_TRANSFORMS = {b"SOFTMAX": "Softmax", b"LOGISTIC": "Sigmoid"}


def separate_heads(graph: onnx.GraphProto) -> None:
    """Give a node of its own to the head that scikit-learn's linear classifier has as an attribute."""
    for position, node in reversed(list(enumerate(graph.node))):
        attributes = {each.name: each for each in node.attribute}
        if node.op_type != "LinearClassifier" or not {"post_transform", "intercepts"} <= attributes.keys():
            continue
        head = _POST_TRANSFORMS.get(attributes["post_transform"].s)
        # onnxruntime has rules of its own for making two probabilities from one score.
        if head and len(attributes["intercepts"].floats) > 1 and len(node.output) == 2:
            scores, logits = node.output[1], f"{node.output[1]}/logits"
            attributes["post_transform"].s, node.output[1] = b"NONE", logits
            graph.node.insert(position + 1, helper.make_node(head, [logits], [scores]))


def logit_names(graph: onnx.GraphProto, input_name: str) -> list[str]:
    """The values that enter a saturating function after the last layer. An average of softmaxes has several."""
    variable = {input_name}
    for node in graph.node:
        # A subgraph reads values without listing them.
        nested = any(each.HasField("g") for each in node.attribute)
        if nested or (node.op_type not in ("Shape", "Size") and variable.intersection(node.input)):
            variable.update(node.output)
    reached, names = {graph.output[0].name}, []
    for node in reversed(graph.node):
        if reached.intersection(node.output):
            read = node.input if node.op_type in _ANY_INPUT else node.input[:1] if _passes_values(node) else []
            reached.update(variable.intersection(read))
            if node.op_type in _SATURATING and node.input[0] in variable - {input_name}:
                names.append(node.input[0])
    return list(dict.fromkeys(names))


def _passes_values(node: NodeProto) -> bool:
    keeps_batch_first = any(each.name == "perm" and each.ints[:1] == [0] for each in node.attribute)
    return node.op_type in _ONE_INPUT or (node.op_type == "Transpose" and keeps_batch_first)


def final_heads(graph: onnx.GraphProto, logits: list[str]) -> tuple[str, tuple[str, ...]]:
    """The earliest logits from which only heads and reshapes lead to the output, and those heads, first to last."""
    makers = {name: node for node in graph.node for name in node.output}
    value = graph.output[0].name
    heads: tuple[str, ...] = ()
    found = value, heads
    while (node := makers.get(value)) is not None:
        if node.op_type in _HEADS:
            heads = (_HEADS[node.op_type], *heads)
        elif node.op_type not in _RESHAPES and not _is_cast_to_float(node) and not _renormalises(node, makers):
            break
        value = node.input[0]
        if value in logits and heads:
            found = value, heads
    return found


def _is_cast_to_float(node: NodeProto) -> bool:
    wide = (onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE)
    return node.op_type == "Cast" and any(each.name == "to" and each.i in wide for each in node.attribute)


def _renormalises(node: NodeProto, makers: dict[str, NodeProto]) -> bool:
    by_sum = node.op_type == "Normalizer" and any(each.s == b"L1" for each in node.attribute)
    return by_sum and node.input[0] in makers and makers[node.input[0]].op_type == "Softmax"
