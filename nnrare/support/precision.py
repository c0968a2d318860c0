"""Control of torch's arithmetic: full precision whatever the caller has set, and float64 to measure rounding by."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map

from nnrare.support.arrays import Array, to_array, to_tensor


class _ProcessSettings:
    """torch's precision flags belong to the process: the first thread in sets them, and the last out restores."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._saved: list[tuple[Any, str]] = []

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users > 1:
                return
            backends: Any = torch.backends
            cudnn, mkldnn = backends.cudnn, backends.mkldnn
            kernels = (backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn)
            self._saved = [(each, each.fp32_precision) for each in kernels if each.fp32_precision in ("tf32", "bf16")]
            for each, _ in self._saved:
                each.fp32_precision = "ieee"

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            for each, precision in self._saved * (not self._users):
                each.fp32_precision = precision


_PROCESS_SETTINGS = _ProcessSettings()


@contextmanager
def plain_torch() -> Iterator[None]:
    """Suspend the caller's settings that would change an answer.

    TF32 and autocast keep ten bits of each factor or fewer, which moves the decision boundary. Inference mode forbids
    gradients, and anomaly detection raises on a NaN, which here is just a failure.
    """
    with ExitStack() as stack:
        stack.enter_context(_PROCESS_SETTINGS)
        stack.enter_context(torch.inference_mode(False))
        if torch.is_anomaly_enabled():
            stack.enter_context(torch.autograd.set_detect_anomaly(False))
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps")):
            torch.set_autocast_enabled(kind, False)
            stack.callback(torch.set_autocast_enabled, kind, True)
        yield


def in_float64(function: Callable[[Tensor], Tensor], x: Array, device: torch.device) -> Array | None:
    """The function of each row of x alone, with every torch operation done in float64. None if it cannot be run so."""
    try:
        rows = to_tensor(x, device, torch.float64).split(1)
        with torch.no_grad(), _Float64():
            return np.concatenate([to_array(function(row)) for row in rows])
    except Exception:
        return None


def half_step(values: Array, dtype: torch.dtype) -> Array:
    """The most that rounding to this type changes each value. It is infinite where the type overflows."""
    kind, sizes = torch.finfo(dtype), np.abs(values)
    steps = np.ldexp(kind.eps / 4, np.frexp(np.maximum(sizes, kind.tiny))[1])
    return np.where(sizes <= kind.max, steps, np.inf)


def type_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


class _Float64(TorchDispatchMode):
    """It works below Python, so it also reaches constants in closures, casts in `forward`, and TorchScript."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Otherwise the first call imports torch's compiler, which takes over a second.
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func.is_view:
            if any(isinstance(argument, torch.dtype) for argument in args):
                raise TypeError("the bits of a float are read")
            return func(*args, **kwargs)
        if func._schema.is_mutable:
            return func(args[0], *tree_map(_widened, args[1:]), **kwargs)
        return tree_map(_widened, func(*tree_map(_widened, args), **tree_map(_widened, kwargs)))


def _widened(value: Any) -> Any:
    if isinstance(value, torch.dtype) and value.is_floating_point:
        return torch.float64
    return value.double() if isinstance(value, Tensor) and value.is_floating_point() else value
