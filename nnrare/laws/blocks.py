"""Several laws side by side, each on a block of the columns. It can be tilted if they all can."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from nnrare.laws.base import Law, Tiltable, TiltedDraws
from nnrare.support.arrays import Array
from nnrare.support.stream import Stream


class Blocks(Tiltable):
    def __init__(self, parts: Sequence[tuple[Law, int]]) -> None:
        ends = itertools.accumulate((size for _, size in parts), initial=0)
        self._parts = [(law, slice(*pair)) for (law, _), pair in zip(parts, itertools.pairwise(ends), strict=True)]
        self.discrete = any(law.discrete for law, _ in parts)

    @property
    def spec(self) -> str:
        return ", ".join(law.spec for law, _ in self._parts)

    def from_normal(self, z: Tensor) -> Tensor:
        return torch.cat([law.from_normal(z[:, columns]) for law, columns in self._parts], 1)

    def support(self) -> tuple[Array | float, Array | float]:
        return self._each(lambda law: law.support()[0]), self._each(lambda law: law.support()[1])

    def tail_fault(self, log_tail: float) -> str | None:
        return next(filter(None, (law.tail_fault(log_tail) for law, _ in self._parts)), None)

    @property
    def tiltable(self) -> Tiltable | None:
        return self if len(self._tiltable) == len(self._parts) else None

    @property
    def spread(self) -> Array:
        return self._each(lambda law: law.tiltable.spread if law.tiltable else 1.0)

    def allowed(self, tilts: Array) -> Array:
        return np.concatenate([law.allowed(tilts[..., columns]) for law, columns in self._tiltable], -1)

    def log_mgf(self, tilts: Array) -> Array:
        return np.concatenate([law.log_mgf(tilts[..., columns]) for law, columns in self._tiltable], -1)

    def tilted_moments(self, tilts: Array) -> tuple[Array, Array]:
        means, variances = zip(*(law.tilted_moments(tilts[..., part]) for law, part in self._tiltable), strict=True)
        return np.concatenate(means, -1), np.concatenate(variances, -1)

    def tilted(self, tilts: Array, stream: Stream) -> TiltedDraws:
        samplers = [law.tilted(tilts[:, columns], stream) for law, columns in self._tiltable]
        return lambda which: torch.cat([draw(which) for draw in samplers], 1)

    @property
    def _tiltable(self) -> list[tuple[Tiltable, slice]]:
        return [(law.tiltable, columns) for law, columns in self._parts if law.tiltable]

    def _each(self, value: Callable[[Law], Array | float]) -> Array:
        return np.concatenate([np.broadcast_to(value(law), part.stop - part.start) for law, part in self._parts])
