"""Random numbers with exact tails, apart from every global generator."""

import hashlib
import math

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from nnrare.support.arrays import to_indices, to_tensor

# A float32 uniform cannot reach the far normal tail, so this share of the draws (beyond 4.0 sigma) is made in float64.
_TAIL_MASS = 2.0**-14
_TAIL_START = -float(ndtri(_TAIL_MASS / 2))
# Draws are made in blocks of this size, which stay in the cache. Small requests share one.
_BLOCK = 2**16


class Stream:
    """One reproducible source of randomness, named by a seed and any further keys.

    Attributes:
        device: where `normal` puts its tensors.
        numpy: the float64 generator, for weights, choices and conditional tails.
    """

    def __init__(self, *key: object, device: torch.device) -> None:
        digest = hashlib.sha256(repr(key).encode()).digest()
        self.device = device
        self.numpy = np.random.Generator(np.random.SFC64(int.from_bytes(digest, "little")))
        # torch's CPU generator keeps 32 bits of its seed and is slower, so it serves accelerators only.
        self._torch = None
        self._spare = to_tensor([], device)
        if device.type != "cpu":
            self._torch = torch.Generator(device).manual_seed(int.from_bytes(digest[:7], "little"))

    def normal(self, *shape: int) -> Tensor:
        """Standard normal draws, float32, right in the tails."""
        count = math.prod(shape)
        if count > _BLOCK // 2:
            return self._fresh_normal(count).view(shape)
        if count > len(self._spare):
            self._spare = self._fresh_normal(_BLOCK)
        draws, self._spare = self._spare[:count].clone(), self._spare[count:]
        return draws.view(shape)

    def _fresh_normal(self, count: int) -> Tensor:
        if self._torch is None:
            draws = self._body(count)
            # Placing the tail's draws at random gives the same law as finding them, and saves a pass over the rest.
            places = self.numpy.integers(count, size=self.numpy.poisson(-count * math.log1p(-_TAIL_MASS)))
            far = to_indices(np.unique(places), self.device)
        else:
            draws = torch.randn(count, generator=self._torch, device=self.device, dtype=torch.float32)
            far = (draws.abs() > _TAIL_START).nonzero()[:, 0]
        if len(far):
            heights = -ndtri(_TAIL_MASS / 2 * (1 - self.numpy.random(len(far))))
            draws[far] = to_tensor(heights, self.device).copysign(draws[far])
        return draws

    def _body(self, count: int) -> Tensor:
        """Normal draws short of the tail, on the CPU."""
        draws = torch.empty(count, dtype=torch.float32, device=self.device)
        for block in draws.split(_BLOCK):
            bits = self.numpy.bit_generator.random_raw((len(block) + 1) // 2).view(np.int32)[: len(block)]
            block.copy_(torch.from_numpy(bits)).mul_((1 - _TAIL_MASS) * 2.0**-31).erfinv_().mul_(math.sqrt(2))
        return draws

    def log_uniform(self, count: int) -> np.ndarray:
        """Logarithms of uniform draws, float64."""
        return -self.numpy.standard_exponential(count)
