"""The two kinds of array in nnrare: tensors on the device for draws, and float64 NumPy arrays on the host."""

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

Array = NDArray[np.float64]
Indices = NDArray[np.int64]


def to_array(values: Tensor) -> Array:
    """Copy to float64 on the host. The cast comes last because MPS has no float64."""
    return values.detach().cpu().double().numpy()


def to_tensor(values: ArrayLike, device: torch.device, dtype: torch.dtype = torch.float32) -> Tensor:
    """Copy to the device, as float32 or float64."""
    kind = np.float64 if dtype == torch.float64 else np.float32
    return torch.from_numpy(np.array(values, dtype=kind, order="C")).to(device)


class DeviceArray:
    """Constants that are copied to each device, in each type, only once."""

    def __init__(self, values: ArrayLike) -> None:
        self.array = np.asarray(values, dtype=np.float64)
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def like(self, x: Tensor) -> Tensor:
        if (key := (x.device, x.dtype)) not in self._copies:
            self._copies[key] = to_tensor(self.array, *key)
        return self._copies[key]

    def __reduce__(self) -> tuple[type, tuple[Array]]:
        return DeviceArray, (self.array,)


def widest(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def exact_device(device: torch.device) -> torch.device:
    """This device if it has float64, or else the CPU."""
    return device if widest(device) == torch.float64 else torch.device("cpu")


def narrowed(margins: Tensor) -> Tensor:
    """As float32, with every sign kept: a margin just under 0 must not round to -0.0, which would fail."""
    if margins.dtype == torch.float32:
        return margins
    single = margins.to(torch.float32)
    return torch.where((margins < 0) & (single == 0), -torch.finfo(torch.float32).tiny, single)


def to_indices(values: ArrayLike, device: torch.device) -> Tensor:
    return torch.from_numpy(np.array(values, dtype=np.int64)).to(device)
