"""What a user may ask of any method, checked once."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import torch

from nnrare.errors import InputError

DEFAULT_RTOL = 0.05


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of one estimate.

    Attributes:
        rtol: the interval's half-width over the estimate; None means `DEFAULT_RTOL`, unless `samples` is given.
        samples: the size of the final run, instead of `rtol`.
        max_evaluations: the budget; None lets the problem's cost set it.
        limit: a probability far below which `auto` may give just an upper bound, which costs less.
        proof: whether the exact search may run.
        scout: whether importance sampling looks for failure regions that its proposal misses.
        batch_size: the most inputs sent through the model at once.
    """

    rtol: float | None = None
    samples: int | None = None
    confidence: float = 0.95
    max_seconds: float | None = None
    max_evaluations: int | None = None
    limit: float | None = None
    proof: bool = True
    scout: bool = True
    seed: int = 0
    device: str = "auto"
    batch_size: int | None = None

    def __post_init__(self) -> None:
        if self.rtol is not None and self.samples is not None:
            raise InputError("rtol and samples each set the size of the run; give only one of them")
        for name, top in (("rtol", 1), ("confidence", 1), ("limit", 1), ("max_seconds", math.inf)):
            value = getattr(self, name)
            if (value is not None or name == "confidence") and not (isinstance(value, Real) and 0 < float(value) < top):
                limit = "between 0 and 1" if top == 1 else "above 0"
                raise InputError(f"{name} must be a number {limit}, not {value!r}")
        for name in ("samples", "max_evaluations", "batch_size"):
            value = getattr(self, name)
            if value is None:
                continue
            if not (isinstance(value, Real) and 1 <= float(value) < math.inf and float(value).is_integer()):
                raise InputError(f"{name} must be a whole number, 1 or more, not {value!r}")
            object.__setattr__(self, name, int(float(value)))
        if not isinstance(self.seed, Integral):
            raise InputError(f"seed must be a whole number, not {self.seed!r}")
        object.__setattr__(self, "seed", int(self.seed))


def find_device(name: str | torch.device) -> torch.device:
    """The device that `auto`, `cpu`, `cuda`, `cuda:1` or `mps` stands for on this machine."""
    present = ["cpu", *(f"cuda:{number}" for number in range(torch.cuda.device_count()))]
    present += ["mps"] * torch.backends.mps.is_available()
    if name == "auto":
        return torch.device(present[min(1, len(present) - 1)])
    wanted = {"cuda": "cuda:0", "mps:0": "mps", "cpu:0": "cpu"}.get(str(name), str(name))
    if wanted not in present:
        raise InputError(f"this machine has no device {str(name)!r}; use auto or {' or '.join(present)}")
    return torch.device(wanted)
