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

_SIGNS = {torch.ops.aten.add.Tensor: 1, torch.ops.aten.sub.Tensor: -1}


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


def beside_float64(function: Callable[[Tensor], Tensor], x: Tensor, exact: Array) -> tuple[Array, Array] | None:
    """The function of x, and of its `exact` values with every torch operation in float64, if that can be run."""
    try:
        mode = _Float64()
        mode.shadow(x := x.clone()).copy_(to_tensor(exact, x.device, torch.float64))
        with torch.no_grad(), mode:
            result = function(x)
        return to_array(result), to_array(mode.shadow(result))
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
    """Repeats each operation on float64 shadows of its tensors.

    It works below Python, so it also reaches constants in closures, casts in `forward`, and TorchScript. The function
    sees only its own tensors, so it cannot keep a float64 one.
    """

    def __init__(self) -> None:
        super().__init__()
        # By the address of the memory, so that views share a shadow. Holding the tensor keeps its address unique.
        self._shadows: dict[int, tuple[Tensor, Tensor]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Otherwise the first call imports torch's compiler, which takes over a second.
        return False

    def shadow(self, value: Any) -> Any:
        if isinstance(value, torch.dtype) and value.is_floating_point:
            return torch.float64
        if not (isinstance(value, Tensor) and value.is_floating_point()):
            return value
        with torch._C.DisableTorchFunction():
            memory = value.untyped_storage()
            if memory.data_ptr() not in self._shadows:
                whole = value.as_strided((memory.nbytes() // value.element_size(),), (1,), 0)
                self._shadows[memory.data_ptr()] = value, whole.to(torch.float64, copy=True)
            return self._shadows[memory.data_ptr()][1].as_strided(value.shape, value.stride(), value.storage_offset())

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func.is_view or {torch.Tag.inplace_view, torch.Tag.nondeterministic_seeded} & {*func.tags}:
            return func(*args, **kwargs)
        exact = func(*tree_map(self.shadow, args), **tree_map(self.shadow, kwargs))
        if func in _SIGNS and exact.is_floating_point() and not kwargs:
            # Nothing is wider than float64, so a sum that it rounds is moved by one more step, to show what that does.
            first, second = map(self.shadow, args[:2])
            rounded = (exact - first != _SIGNS[func] * second) | (exact - _SIGNS[func] * second != first)
            exact = torch.where(rounded, exact.nextafter(2 * exact), exact)
        if not func._schema.is_mutable:
            return tree_map(self._paired, func(*args, **kwargs), exact)
        # Integers have no shadow, so they have been changed already.
        return func(*args, **kwargs) if exact is not args[0] else exact

    def _paired(self, own: Any, exact: Any) -> Any:
        """Comparisons and indices follow the exact values."""
        if not (isinstance(own, Tensor) and own.is_floating_point()):
            return exact
        self.shadow(own).copy_(exact)
        return own
