"""TorchScript modules, in a form that can be copied and that keeps full precision."""

import io
import warnings
from typing import Any

import torch
from torch import Tensor, nn


class Scripted(nn.Module):
    """A TorchScript module that can be pickled."""

    def __init__(self, script: nn.Module) -> None:
        super().__init__()
        self.script = script

    def forward(self, x: Tensor) -> Any:
        return self.script(x)

    def __reduce__(self) -> tuple[Any, ...]:
        archive = io.BytesIO()
        with warnings.catch_warnings(action="ignore"):
            torch.jit.save(self.script, archive)
        return restore, (archive.getvalue(),)


def restore(archive: bytes, device: str | None = None) -> Scripted:
    # torch warns that the format is deprecated, which the owner of a finished file cannot act on.
    with warnings.catch_warnings(action="ignore"):
        script = torch.jit.load(io.BytesIO(archive), map_location=device)
    for module in script.modules():
        for method in module._c._method_names():
            _forbid_tf32(module._c._get_method(method).graph)
    return Scripted(script)


def _forbid_tf32(graph: Any) -> None:
    """Tracing fixes the TF32 flag as each convolution's last argument, and torch's settings cannot override it."""
    for node in graph.findAllNodes("aten::_convolution"):
        if node.schema().partition(") ->")[0].endswith("allow_tf32"):
            never = graph.insertConstant(False)
            never.node().moveBefore(node)
            node.replaceInput(node.inputsSize() - 1, never)
