"""What a user may ask of any method, checked once."""

import sys
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from nnrare.support.checks import whole
from nnrare.support.counts import (
    LEAST_CONFIDENCE,
    LEAST_RTOL,
    LEAST_RTOL_WITH_BUDGET,
    MOST_BATCH_VALUES,
    MOST_EVALUATIONS,
    MOST_SAMPLES,
)
from nnrare.support.errors import InputError

DEFAULT_RTOL = 0.05

_MOST = {"samples": MOST_SAMPLES, "max_evaluations": MOST_EVALUATIONS, "batch_size": MOST_BATCH_VALUES}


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
        for name, top in (("rtol", 1), ("confidence", 1), ("limit", 1), ("max_seconds", sys.float_info.max)):
            value: Any = getattr(self, name)
            real = isinstance(value, Real)
            if (value is not None or name == "confidence") and not (real and 0 < value < top):
                limit = "between 0 and 1" if top == 1 else "above 0"
                raise InputError(f"{name} must be a number {limit}, not {value!r}")
            if real:
                object.__setattr__(self, name, float(value))  # a NumPy number would not go into JSON
        for name, most in _MOST.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole(name, value, most))
        if self.confidence < LEAST_CONFIDENCE:
            raise InputError(f"confidence must be at least {LEAST_CONFIDENCE}, such as 0.95, not {self.confidence!r}")
        budgeted = self.max_evaluations or self.max_seconds
        if self.rtol is not None and self.rtol < (LEAST_RTOL_WITH_BUDGET if budgeted else LEAST_RTOL):
            raise InputError(
                f"no run can reach an rtol of {self.rtol:g}; give at least {LEAST_RTOL:g}, or at least "
                f"{LEAST_RTOL_WITH_BUDGET:g} to spend all of a max_evaluations or max_seconds"
            )
        for name in ("proof", "scout"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}")
        if not isinstance(self.seed, Integral):
            raise InputError(f"seed must be a whole number, not {self.seed!r}")
        object.__setattr__(self, "seed", int(self.seed))

    def check_batch(self, values: int) -> None:
        """Refuse a `batch_size` that is too large for inputs of this many values."""
        if self.batch_size and self.batch_size * values > MOST_BATCH_VALUES:
            raise InputError(
                f"a batch of {self.batch_size:,} inputs of {values:,} values is over the limit of "
                f"{MOST_BATCH_VALUES:,} values; give a batch_size of at most {MOST_BATCH_VALUES // values:,}"
            )


def make_settings(options: dict[str, Any]) -> Settings:
    known = list(Settings.__dataclass_fields__)
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"there is no option {unknown[0]!r}; the settings are {', '.join(known)}")
    return Settings(**options)
