"""An ONNX graph as plain data, and the module that runs one."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from nnrare.networks.formats.onnx.operators import ANY, DISPENSABLE, OPERATORS
from nnrare.networks.formats.onnx.operators.windows import PLACEMENT


class Unsupported(Exception):
    """A node that cannot be run in torch. The message names it."""


@dataclass(frozen=True, eq=False)
class GraphNode:
    """An input with an empty name is either omitted or a plain number or list, which `given` holds by position."""

    operator: str
    inputs: list[str]
    outputs: list[str]
    attributes: dict[str, Any]
    name: str
    opset: int
    given: dict[int, Any] = field(default_factory=dict)

    def keywords(self) -> dict[str, Any]:
        """The attributes, and what else the operator's function asks to know about its node."""
        asked = inspect.signature(OPERATORS[self.operator]).parameters
        known = {"opset": self.opset, "outputs": len(self.outputs)}
        spare = DISPENSABLE.get(self.operator, {})
        needed = {
            key: value for key, value in self.attributes.items() if key not in spare or spare[key] not in (ANY, value)
        }
        if "placement" in asked:
            needed["placement"] = {key: needed.pop(key) for key in PLACEMENT if key in needed}
        return needed | {name: value for name, value in known.items() if name in asked}

    def fault(self) -> str | None:
        if self.operator not in OPERATORS:
            return f"node '{self.name}' is an unsupported {self.operator}"
        try:
            inspect.signature(OPERATORS[self.operator]).bind(*self.inputs, **self.keywords())
        except TypeError as error:
            return f"node '{self.name}' is an unsupported form of {self.operator}: {error}"
        return None

    def run(self, values: dict[str, Tensor], keywords: dict[str, Any]) -> None:
        """Add this node's outputs to the values."""
        try:
            inputs = [values[name] if name else self.given.get(at) for at, name in enumerate(self.inputs)]
            result = OPERATORS[self.operator](*inputs, **keywords)
        except (NotImplementedError, KeyError) as error:
            raise Unsupported(f"node '{self.name}' is a {self.operator} that needs {error}") from error
        values.update(zip(self.outputs, result if isinstance(result, tuple) else (result,), strict=False))


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes in an order in which they can run.

    Attributes:
        logits: values that a rewrite must keep, like the output, since they are compared with the original's.
    """

    nodes: list[GraphNode]
    constants: dict[str, Tensor]
    input: str
    output: str
    logits: Sequence[str] = ()

    @property
    def kept(self) -> list[str]:
        return [self.output, *self.logits]


class GraphModule(nn.Module):
    """Runs a graph as far as its output, or as far as the logits that `output` names."""

    def __init__(self, graph: Graph, output: str | None = None) -> None:
        super().__init__()
        self._input, self._output = graph.input, output or graph.output
        # ONNX names may hold dots, which buffers' names may not.
        self._constants = {f"constant{number}": name for number, name in enumerate(graph.constants)}
        for buffer, name in self._constants.items():
            self.register_buffer(buffer, graph.constants[name])
        last_reader = {name: node for node in graph.nodes for name in node.inputs if name not in ("", *graph.kept)}
        self._steps = [
            (node, node.keywords(), [name for name in set(node.inputs) if last_reader.get(name) is node])
            for node in graph.nodes
        ]

    def forward(self, x: Tensor) -> Tensor:
        return self.values([self._output], x)[0]

    def values(self, names: Sequence[str], x: Tensor) -> list[Tensor]:
        """Any of the graph's output and its logits."""
        values = {name: getattr(self, buffer) for buffer, name in self._constants.items()}
        values[self._input] = x
        for node, keywords, finished in self._steps:
            if all(name in values for name in names):
                break
            node.run(values, keywords)
            for name in finished:
                del values[name]
        return [values[name] for name in names]
