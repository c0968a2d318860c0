"""What an estimator is."""

from enum import Enum
from typing import ClassVar, Protocol

from nnrare.core import Estimate, Problem, Run
from nnrare.support.errors import InputError, NotApplicable


class Family(Enum):
    """Methods of one family share their blind spots, so only another family can confirm them."""

    IMPORTANCE = "importance sampling"
    CONDITIONAL = "conditional sampling"
    SPLITTING = "splitting by levels"
    TEMPERING = "tempering"
    DISTORTION = "splitting by the distortion of the noise"
    INFLATION = "independent draws of inflated noise"
    ASCENT = "chains that climb away from failures"


class Estimator(Protocol):
    """A frozen dataclass of keyword-only options. It raises `NotApplicable` for a problem that it cannot serve."""

    name: ClassVar[str]

    def __call__(self, problem: Problem, run: Run) -> Estimate: ...


def require_gradients(method: str, problem: Problem) -> None:
    if not problem.differentiable:
        raise NotApplicable(f"{method} needs gradients, which this model or score does not give; use subset or auto")


def require_choice(option: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{option} must be one of {', '.join(choices)}, not {value!r}")


def require_between(option: str, value: float | None, low: float, high: float = float("inf")) -> None:
    """Refuse a value outside [low, high]. None, an option left unset, passes."""
    if value is not None and not low <= value <= high:
        allowed = f"{low} or more" if high == float("inf") else f"from {low} to {high}"
        raise InputError(f"{option} must be {allowed}, not {value}")
