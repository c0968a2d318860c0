"""The mixture that annealing starts from."""

import numpy as np
import torch
from torch import Tensor

from nnrare.support.arrays import Array, Indices, to_array, to_indices, to_tensor
from nnrare.support.stream import Stream

# A direction is kept if the shifts' mean square along it is this large. The rest is each gradient's own noise.
_LEAST_SPREAD = 0.12


class Shifts:
    """A mixture of unit Gaussians, whose centres [k, dim] are projected on the few directions that they share."""

    def __init__(self, centres: Array, shares: Array, exact: Array, device: torch.device) -> None:
        """`exact` [j, dim] names directions that are kept whole."""
        _, spreads, directions = np.linalg.svd(centres * np.sqrt(shares)[:, None], full_matrices=False)
        _, sizes, basis = np.linalg.svd(
            np.concatenate([exact, directions[:1], directions[spreads**2 >= _LEAST_SPREAD]]), full_matrices=False
        )
        basis = basis[sizes > 1e-6]
        projected = centres @ basis.T
        lengths, left = (np.linalg.norm(part, axis=1, keepdims=True) for part in (centres, projected))
        projected *= lengths / np.maximum(left, lengths / 2 + 1e-30)
        self._shares, self._basis, self._centres = shares, to_tensor(basis, device), to_tensor(projected, device)
        self._offsets = to_tensor(np.log(shares) - np.square(projected).sum(1) / 2, device)

    def choose(self, count: int, stream: Stream) -> Indices:
        return stream.numpy.choice(len(self._shares), count, p=self._shares)

    def shift(self, z: Tensor, to: Indices, back: Indices | None = None, kept: float = 1.0) -> Tensor:
        """Add the centres `to`, less `kept` times the centres `back`, in place."""
        change = self._centres[to_indices(to, z.device)]
        if back is not None:
            change -= kept * self._centres[to_indices(back, z.device)]
        return z.addmm_(change, self._basis)

    def log_weights(self, z: Tensor) -> Array:
        """The log of the standard normal's density over the mixture's."""
        return -to_array(self._log_ratios(z).logsumexp(1))

    def _log_ratios(self, z: Tensor) -> Tensor:
        """The log of each shift's share of the mixture's density, over the standard normal's, [n, k]."""
        return torch.addmm(self._offsets, z @ self._basis.T, self._centres.T)

    def sources(self, z: Tensor, stream: Stream) -> Indices:
        """A draw of the shift that each state came from."""
        sums = self._log_ratios(z).softmax(1).cumsum(1)
        positions = to_tensor(stream.numpy.random((len(z), 1)), z.device) * sums[:, -1:]
        return torch.searchsorted(sums, positions).cpu().numpy()[:, 0]
