"""What every input law offers, and what a law with a moment generating function offers besides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from nnrare.support.arrays import Array, exact_device, to_array
from nnrare.support.errors import InputError
from nnrare.support.stream import Stream

#: Given indices [n] of tilts, draws [n, dim], each row under its own.
TiltedDraws = Callable[[Tensor], Tensor]


class Law(ABC):
    """A law on vectors, given as a map from independent standard normals.

    That map is all that the general estimators need: they move about in the standard normal space.
    """

    #: Whether the elements are independent, alike, and fail by one big jump rather than by all moving a little.
    heavy_tailed = False
    #: Whether some elements take only a few values, so that no gradient in the normal space leads to the others.
    discrete = False

    @property
    @abstractmethod
    def spec(self) -> str:
        """A short text that names this law and its parameters."""

    @abstractmethod
    def from_normal(self, z: Tensor) -> Tensor:
        """Map standard normal [n, dim] to this law's [n, dim], differentiably where possible.

        The result has z's type, or float64 where the values may lie far from 0 beside their spread.
        """

    def draw(self, stream: Stream, count: int, dim: int) -> Tensor:
        return self.from_normal(stream.normal(count, dim))

    def support(self) -> tuple[Array | float, Array | float]:
        """The least and greatest value of each element."""
        return -math.inf, math.inf

    @property
    def size(self) -> int:
        """How many elements it describes as one part of a list of laws."""
        return 1

    def movable(self, directions: Array) -> Array:
        """Project [k, dim] on the directions in which this law's values vary."""
        return directions

    def tail_fault(self, log_tail: float) -> str | None:
        """Why an element's quantiles cannot be trusted down to this log tail probability, if they cannot."""
        return None

    def check(self, dim: int) -> None:  # noqa: B027  (most laws fit any dimension)
        """Raise `InputError` unless this law can describe `dim` elements."""

    @property
    def tiltable(self) -> "Tiltable | None":
        """This law, if its elements are independent and can be tilted exponentially."""
        return None

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.spec}>"


class Tiltable(Law):
    """Independent elements, whose density can be multiplied by exp(tilt * x - log_mgf(tilt)) and sampled."""

    @property
    def tiltable(self) -> "Tiltable | None":
        return self

    @property
    @abstractmethod
    def spread(self) -> Array | float:
        """The order of size of an element, which sets the step of numerical derivatives."""

    @abstractmethod
    def log_mgf(self, tilts: Array) -> Array:
        """log E exp(tilt * x), element by element, for tilts [..., dim]."""

    @abstractmethod
    def tilted(self, tilts: Array, stream: Stream) -> TiltedDraws:
        """A sampler for the tilts [k, dim], with its constants placed on the stream's device."""

    def tilted_pairs(self, tilts: Tensor, stream: Stream) -> tuple[Tensor, Array]:
        """Two draws [2, n, dim] under each of the tilts [n, dim], and the log moment generating function of each."""
        exact, rows = to_array(tilts), torch.arange(len(tilts), device=tilts.device)
        draw = self.tilted(exact, stream)
        return torch.stack([draw(rows), draw(rows)]), self.log_mgf(exact).sum(1)

    def allowed(self, tilts: Array) -> Array:
        """The nearest tilts that can be sampled accurately."""
        return tilts

    def tilted_moments(self, tilts: Array) -> tuple[Array, Array]:
        """Each element's mean and variance under the tilts."""
        step = 1e-3 / self.spread
        below, at, above = (self.log_mgf(tilts + side * step) for side in (-1, 0, 1))
        return (above - below) / (2 * step), np.maximum(above - 2 * at + below, 0) / step**2

    def rate(self, tilts: Array) -> Array:
        """The large-deviation rate of the tilted mean, summed over the last axis."""
        return np.maximum((tilts * self.tilted_moments(tilts)[0] - self.log_mgf(tilts)).sum(-1), 0)


def positive(name: str, value: object) -> float:
    """`value` as a float, or an error that names the parameter."""
    try:
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{name} must be a finite number above 0, not {value!r}")
    return number


def number_text(value: float) -> str:
    """The shortest text that reads back as this number."""
    return repr(value).removesuffix(".0")


def by_inversion(stream: Stream, quantiles: Callable[..., Tensor], *tables: Array) -> Callable[[Tensor | None], Tensor]:
    """Draws from float64 `quantiles(uniform, *rows)`, which may overwrite the first, given rows of tables [k, dim].

    Without indices, it makes one draw for each row.
    """
    place = exact_device(stream.device)
    count, dim = np.broadcast_shapes(*(np.shape(table) for table in tables))
    placed = [torch.from_numpy(np.require(np.atleast_2d(table), np.float64, ("W", "C"))).to(place) for table in tables]

    def draw(which: Tensor | None) -> Tensor:
        rows = (
            table if which is None or len(table) == 1 else table.index_select(0, which.to(place)) for table in placed
        )
        return (
            quantiles(stream.exact_uniform(count if which is None else len(which), dim), *rows)
            .float()
            .to(stream.device)
        )

    return draw
