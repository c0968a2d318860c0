"""The two kinds of array in nnrare: float32 tensors on the device for draws, float64 NumPy arrays for weights."""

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


def widest(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def narrowed(margins: Tensor) -> Tensor:
    """As float32, with every sign kept: a margin just under 0 must not round to -0.0, which would fail."""
    if margins.dtype == torch.float32:
        return margins
    single = margins.to(torch.float32)
    return torch.where((margins < 0) & (single == 0), -torch.finfo(torch.float32).tiny, single)


def to_indices(values: ArrayLike, device: torch.device) -> Tensor:
    return torch.from_numpy(np.array(values, dtype=np.int64)).to(device)


def places_above(x: Tensor, floors: Tensor) -> tuple[Indices, Indices]:
    """The rows and columns where x [n, dim] reaches floors [dim]."""
    if x.device.type == "cpu":  # NumPy is several times faster at this
        return np.divmod(np.flatnonzero(x.numpy() >= floors.numpy()), x.shape[1])
    return np.divmod((x >= floors).flatten().nonzero()[:, 0].cpu().numpy(), x.shape[1])
