"""A model run by onnxruntime: the reference for a conversion, and the last resort without one."""

import re
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import onnxruntime
import torch
from torch import Tensor, nn

from nnrare.support import limits

_FATAL_ONLY = 4
# The memory pool grows by what is asked for, instead of doubling.
_AS_REQUESTED = 1
# How onnxruntime says that it was refused memory, and that it was stopped.
_OUT_OF_MEMORY = re.compile(
    r"Available memory of|Failed to allocate|would require more|bad_alloc|overflow", re.IGNORECASE
)
_STOPPED = "terminate flag"


class TooCostly(Exception):
    """One pass of a reference is past a limit. The message says which."""


class Session:
    """A serialised model with one input. It computes on the CPU and in its own type, whatever it is given.

    Args:
        guarded: run the graph as written, within the limits on a pass. Otherwise it is optimised as by default,
            and uses torch's number of threads.
    """

    def __init__(self, model: bytes, input_name: str, dtype: torch.dtype, guarded: bool = False) -> None:
        self._model, self._input, self.dtype, self._guarded = model, input_name, dtype, guarded
        self._session: Any = None
        self._threads, self._pooled = 0, False

    def __deepcopy__(self, memo: dict[int, Any]) -> "Session":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Session, (self._model, self._input, self.dtype, self._guarded)

    def run(self, names: Sequence[str], x: Tensor) -> list[Tensor]:
        threads = 1 if self._guarded else torch.get_num_threads()
        if threads != self._threads:
            self._session, self._threads = self._open(threads), threads
        feed = {self._input: x.detach().cpu().to(self.dtype).contiguous().numpy()}
        outputs = self._run_within_limits(names, feed) if self._guarded else self._session.run(names, feed)
        return [torch.from_numpy(output) for output in outputs]

    def _open(self, threads: int) -> Any:
        options = onnxruntime.SessionOptions()
        options.log_severity_level = _FATAL_ONLY
        options.intra_op_num_threads = threads
        # Otherwise four bytes of the model could send it to the reader of another format, past every check.
        options.add_session_config_entry("session.load_model_format", "ONNX")
        arguments = {"providers": ["CPUExecutionProvider"], "enable_fallback": False}
        if self._guarded:
            # The weights take room too, once as stored and once as packed for the processor.
            self._pooled = _cap_memory(options, limits.ONNX_PASS_BYTES.most + 2 * len(self._model))
        else:
            # A graph that the optimiser rejects can only be deployed as written.
            with suppress(Exception):
                return onnxruntime.InferenceSession(self._model, options, **arguments)
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        return onnxruntime.InferenceSession(self._model, options, **arguments)

    def _run_within_limits(self, names: Sequence[str], feed: dict[str, Any]) -> list[Any]:
        options = onnxruntime.RunOptions()
        options.log_severity_level = _FATAL_ONLY
        if self._pooled:
            options.add_run_config_entry("memory.enable_memory_arena_shrinkage", "cpu:0")
        timer = threading.Timer(limits.ONNX_PASS_SECONDS, setattr, (options, "terminate", True))
        timer.start()
        try:
            # Copied, since they would keep their part of the pool from being returned.
            return [output.copy() for output in self._session.run(names, feed, options)]
        except Exception as error:
            if _STOPPED in str(error):
                raise TooCostly(f"{limits.ONNX_PASS_SECONDS} seconds") from error
            if _OUT_OF_MEMORY.search(str(error)):
                raise TooCostly(f"{limits.ONNX_PASS_BYTES.most:,} bytes") from error
            raise
        finally:
            timer.cancel()


class Runtime(nn.Module):
    """One output of a session, as a module without gradients."""

    def __init__(self, session: Session, output: str) -> None:
        super().__init__()
        self._session, self._output = session, output

    def forward(self, x: Tensor) -> Tensor:
        (scores,) = self.values([self._output], x)
        return scores.to(x.device, scores.dtype if x.dtype == self._session.dtype else x.dtype)

    def values(self, names: Sequence[str], x: Tensor) -> list[Tensor]:
        return self._session.run(names, x)


def _cap_memory(options: onnxruntime.SessionOptions, most: int) -> bool:
    """Make the session draw on a pool of this many bytes, and say whether a new one was made.

    A graph can compute its tensors' shapes, so only the allocator sees them all in time. onnxruntime has no cap for one
    session alone: the pool is the process's, but serves only sessions that ask for it.
    """
    place = onnxruntime.OrtMemoryInfo(
        "Cpu", onnxruntime.OrtAllocatorType.ORT_ARENA_ALLOCATOR, 0, onnxruntime.OrtMemType.DEFAULT
    )
    pool = onnxruntime.OrtArenaCfg({"max_mem": most, "arena_extend_strategy": _AS_REQUESTED})
    options.add_session_config_entry("session.use_env_allocators", "1")
    try:
        onnxruntime.create_and_register_allocator(place, pool)
    except Exception:  # some releases keep the first pool and refuse another, and some builds have none
        return False
    return True
