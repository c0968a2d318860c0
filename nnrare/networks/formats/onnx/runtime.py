"""A model run by onnxruntime: the reference for a conversion, and the last resort without one."""

from typing import Any

import onnxruntime
import torch
from torch import Tensor, nn

_FATAL_ONLY = 4


class Runtime(nn.Module):
    """It has no gradients, and computes on the CPU wherever its input lies.

    Args:
        model: a serialised model with one input and one output.
        fast: optimise the graph and use torch's number of threads. A reference is run as written.
    """

    def __init__(self, model: bytes, input_name: str, fast: bool) -> None:
        super().__init__()
        self._arguments = (model, input_name, fast)
        options = onnxruntime.SessionOptions()
        options.log_severity_level = _FATAL_ONLY
        options.intra_op_num_threads = torch.get_num_threads() if fast else 1
        if not fast:
            options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        self._session = onnxruntime.InferenceSession(
            model, options, providers=["CPUExecutionProvider"], enable_fallback=False
        )

    def forward(self, x: Tensor) -> Tensor:
        (scores,) = self._session.run(None, {self._arguments[1]: x.detach().cpu().contiguous().numpy()})
        return torch.from_numpy(scores).to(x.device)

    def __reduce__(self) -> tuple[Any, ...]:
        return Runtime, self._arguments
