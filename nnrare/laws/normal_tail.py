"""The logarithm of the normal's upper tail, on any device, at any height.

float32's erfc underflows far out, and on some accelerators it is 1 - erf, which is 0 from 5.5 sigmas on. Laplace's
continued fraction takes over before either happens.
"""

import math

import torch
from torch import Tensor

# The tail at the first height, 1e-36, is about the least that float32 holds. At the second 1 - erf has four digits.
_CPU_REACH, _ACCELERATOR_REACH = 12.5, 3.5
# From 3.5 sigmas on, this many terms are right to 2e-7.
_TERMS = 10
# The tail is log-concave, so Newton's method falls to the root from above, within float32's rounding in this many.
_NEWTON_STEPS = 5


def log_normal_tail(z: Tensor) -> Tensor:
    """log P(Z > z), to an absolute error of a few roundings."""
    return log_twice_tail(z) - math.log(2)


def log_twice_tail(z: Tensor) -> Tensor:
    """log(2 P(Z > z)), as a new tensor. It saves a pass for a caller that can fold in the factor."""
    on_cpu = z.device.type == "cpu"
    reach = _CPU_REACH if on_cpu else _ACCELERATOR_REACH
    # Asking an accelerator whether any value is that high would stall it.
    if on_cpu and not (z.numel() and z.max() > reach):
        return _by_erfc(z)
    far = fraction = z.clamp(min=reach)
    for term in range(_TERMS, 0, -1):
        fraction = far + term / fraction
    by_fraction = -(far**2) / 2 - fraction.log() - math.log(math.pi / 2) / 2
    return torch.where(z > reach, by_fraction, _by_erfc(z.clamp(max=reach)))


def _by_erfc(z: Tensor) -> Tensor:
    return (z * math.sqrt(0.5)).erfc_().log_()


def normal_heights(log_tails: Tensor) -> Tensor:
    """The heights that have these log tail probabilities, of log(1/2) or less."""
    if log_tails.dtype == torch.float64:
        return -torch.special.ndtri(log_tails.exp())
    z = (-2 * log_tails).sqrt()
    for _ in range(_NEWTON_STEPS):
        found = log_normal_tail(z)
        z = z + (found - log_tails) * (found + z**2 / 2).exp() * math.sqrt(2 * math.pi)
    return z
