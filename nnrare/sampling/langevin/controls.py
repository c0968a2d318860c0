"""A quantity of mean 0 that follows a chain's height, so that taking it away leaves less noise and less lag.

It has two parts. For any fixed vector a, `a·z - force a·gradient` has mean 0 (Stein's identity). With the mean gradient
as a, that is the part of the height that is linear in the noise: about half of a deep network's. And the noise that
refreshes the momentum has mean 0 along any vector that was known before it. Along the rest of the gradient, it
foretells some of what the other half will do.
"""

import numpy as np
import torch
from torch import Tensor

from nnrare.core import Run
from nnrare.sampling.langevin.chains import LangevinChains
from nnrare.sampling.langevin.step import Spring
from nnrare.support.arrays import to_tensor

# The mean gradient forgets this share of itself at each step.
_FORGETTING = 0.1
# An impulse moves a quadratic's running sum by half as much as a linear function's with the same gradient.
_QUADRATIC_RESPONSE = 0.5


class ControlVariate:
    """`teams` [n] says which chains follow the same height."""

    def __init__(self, teams: np.ndarray, run: Run) -> None:
        # A chain's own past gradients depend on its state, so its mean gradient comes from the others alone.
        others = (teams[:, None] == teams) & ~np.eye(len(teams), dtype=bool)
        self._others = to_tensor(others / others.sum(1, keepdims=True), run.device)
        self._past: tuple[Tensor, Tensor, Tensor] | None = None

    def __call__(self, chains: LangevinChains, spring: Spring) -> Tensor:
        """Its value [n], to be asked for after every step."""
        z, _, height, gradient = chains.position
        means, rest, fits = self._past or (gradient, gradient, torch.zeros(2, len(z), device=z.device))
        mean = self._others @ means
        along = torch.linalg.vecdot(mean, gradient)
        # The mean is shrunk by how well it has foretold the gradients, which is not at all if it is only noise.
        share = (fits[0] / fits[1]).nan_to_num(0).clamp(0, 1)
        linear = share * (torch.linalg.vecdot(mean, z) - spring.force(height) * along)
        value = linear + _QUADRATIC_RESPONSE * torch.linalg.vecdot(chains.impulse, rest)
        fit = torch.stack([along, torch.linalg.vecdot(mean, mean)]) @ self._others.T * (self._past is not None)
        self._past = (
            means.lerp(gradient, _FORGETTING),
            gradient.addcmul(mean, -share[:, None]),
            fits.lerp(fit, 2 * _FORGETTING),
        )
        return value
