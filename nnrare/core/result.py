"""The one result that every method returns."""

import html
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

import numpy as np

from nnrare.core.printing import report

Status = Literal["guaranteed", "checked", "estimated", "extrapolated", "unreliable"]

STATUS_MEANINGS: Mapping[str, str] = {
    "guaranteed": "the interval holds at this sample size, and no failure region can have been missed",
    "checked": "the diagnostics pass, a method of another family agrees, and a search found little risk elsewhere",
    "estimated": "the diagnostics pass, but not every check was made: not enough to sign off",
    "extrapolated": "read off a fitted tail: never enough to sign off",
    "unreliable": "a diagnostic failed, methods disagree or some failures were not measured: do not act on this number",
}

LN10 = math.log(10)


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """Signs of whether to trust an estimate. For a particle method, a weight is the share of one lineage.

    Attributes:
        effective_sample_size: how many equal weights would be as informative as the failures' weights.
        largest_weight_share: the share of the estimate that the heaviest sample carries.
        weight_tail_shape: the Pareto shape of the largest weights; above 0.7 their mean converges too slowly.
        missed_share: the share of independently found failures that lie where this method does not sample.
    """

    effective_sample_size: float | None = None
    largest_weight_share: float | None = None
    weight_tail_shape: float | None = None
    missed_share: float | None = None


@dataclass(frozen=True, kw_only=True)
class Examples:
    """Flat offsets from the clean input (for a `Problem`, its own vectors), each None where none was found.

    Attributes:
        nearest: the smallest change found that fails.
        typical: one draw of the noise, given that it fails.
        mean: the mean of the noise, given that it fails.
        sample: failing draws [n, dim], which an audit keeps only until it has described them.
    """

    nearest: np.ndarray | None = None
    typical: np.ndarray | None = None
    mean: np.ndarray | None = None
    sample: np.ndarray | None = None


@dataclass(frozen=True)
class StageEffect:
    """What one stage of the noise does in a typical failure, such as "turned by 31°".

    Attributes:
        share: in a chain, its part of the way from the clean input's margin to failure.
    """

    noise: str
    change: str
    share: float | None = None


@dataclass(frozen=True)
class Failure:
    """A typical failure in words: what each stage does to the input and, unless `classes` says it, the `outcome`."""

    stages: tuple[StageEffect, ...]
    outcome: str | None = None

    def to_dict(self) -> dict[str, Any]:
        return {"stages": [asdict(stage) for stage in self.stages], "outcome": self.outcome}

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> "Failure":
        stages = (StageEffect(stage["noise"], stage["change"], stage.get("share")) for stage in record["stages"])
        return cls(tuple(stages), record.get("outcome"))

    def __str__(self) -> str:
        return "; ".join([*(stage.change for stage in self.stages), *filter(None, [self.outcome])])


@dataclass(frozen=True)
class Piece:
    """One of the disjoint parts of the failure set, whose probabilities add up to the estimate.

    Attributes:
        found_by: what led to it, such as "margins" or "inflated noise".
        method: what measured it.
        share: its share of the estimate.
        classes: the share of its own failures that goes to each rival class.
    """

    found_by: str
    method: str
    share: float
    classes: Mapping[int, float] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "share": float(self.share), "classes": _keyed_by_text(self.classes)}

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> "Piece":
        return cls(record["found_by"], record["method"], record["share"], _keyed_by_number(record["classes"]))


@dataclass(frozen=True, kw_only=True, repr=False)
class Estimate:
    """A failure probability, its interval, and what that interval means.

    Attributes:
        log_probability, log_interval: natural logarithms, which survive where the probability underflows.
        status: a key of `STATUS_MEANINGS`.
        plain_bound: the exact upper bound that the run's plain draws give with no assumption; 1 if it made none.
        log_rough_probability: a guess beside a result that is only a bound. It is for ranking: no status covers it.
        pieces: the parts of the failure set that were measured one by one.
        log_rest_bound: the upper bound on the failures found outside the pieces, which the interval's upper end
            includes. It is -inf if that search met no failure, and None if none was finished or none is needed.
        samples: the size of the run that gave the interval; `evaluations` also counts searches, pilots and checks.
        classes: the share of the failures that goes to each rival class, largest first.
        class_names: those of its label, its prediction and its `classes`, where they are known.
        failure: what a typical failure looks like, unless the noise is only added to pixels and the classes say all.
        distance: the Euclidean distance to the nearest failure found; `distance_proven` if none can be nearer.
        confirmation: the independent run that `auto` compared with.
        details: facts that only this method has, as JSON values.
    """

    method: str
    log_probability: float
    log_interval: tuple[float, float]
    status: Status
    confidence: float = 0.95
    plain_bound: float = 1.0
    log_rough_probability: float | None = None
    pieces: tuple[Piece, ...] = ()
    log_rest_bound: float | None = None
    warnings: tuple[str, ...] = ()
    samples: int = 0
    hits: int = 0
    evaluations: int = 0
    seconds: float = field(default=0.0, compare=False)
    diagnostics: Diagnostics = Diagnostics()
    index: int | None = None
    label: int | None = None
    prediction: int | None = None
    wrong_without_noise: bool = False
    noise: str | None = None
    classes: Mapping[int, float] = field(default_factory=dict)
    class_names: Mapping[int, str] = field(default_factory=dict, compare=False)
    failure: Failure | None = None
    distance: float | None = None
    distance_proven: bool = False
    confirmation: "Estimate | None" = None
    details: Mapping[str, Any] = field(default_factory=dict)
    examples: Examples = field(default=Examples(), compare=False)

    def __post_init__(self) -> None:
        # An unbiased estimate of a probability near 1 can exceed it.
        low, middle, high = (
            min(float(x), 0.0) for x in (self.log_interval[0], self.log_probability, self.log_interval[1])
        )
        object.__setattr__(self, "log_probability", middle)
        object.__setattr__(self, "log_interval", (min(low, middle), max(high, middle)))
        if (rough := self.log_rough_probability) is not None:
            # A guess of 0 ranks nothing, and one above the bound would contradict it.
            rough = min(float(rough), self.log_interval[1]) if rough > -math.inf else None
            object.__setattr__(self, "log_rough_probability", rough)
        if self.log_rest_bound is not None:
            object.__setattr__(self, "log_rest_bound", min(float(self.log_rest_bound), 0.0))

    @property
    def probability(self) -> float:
        return math.exp(self.log_probability)

    @property
    def interval(self) -> tuple[float, float]:
        return plain_interval(self.log_interval)

    @property
    def rough_probability(self) -> float | None:
        return None if self.log_rough_probability is None else math.exp(self.log_rough_probability)

    @property
    def rest_bound(self) -> float | None:
        return None if self.log_rest_bound is None else _plain_top(self.log_rest_bound)

    @property
    def log10_probability(self) -> float | None:
        return to_log10(self.log_probability)

    @property
    def log10_interval(self) -> tuple[float | None, float | None]:
        return to_log10(self.log_interval[0]), to_log10(self.log_interval[1])

    @property
    def relative_half_width(self) -> float:
        """What `rtol` limits; infinite when the estimate is 0."""
        low, high = (bound - self.log_probability for bound in self.log_interval)
        return (math.exp(high) - math.exp(low)) / 2 if self.log_probability > -math.inf and high < 700 else math.inf

    def warned(self, *warnings: str) -> "Estimate":
        return replace(self, warnings=(*self.warnings, *warnings))

    def doubted(self, *warnings: str) -> "Estimate":
        """This estimate, marked unreliable if there is any warning to give."""
        return replace(self.warned(*warnings), status="unreliable") if warnings else self

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON values for everything but `examples` and `class_names`."""
        return {
            "index": self.index,
            "label": self.label,
            "noise": self.noise,
            "method": self.method,
            "probability": self.probability,
            "interval": list(self.interval),
            "log10_probability": self.log10_probability,
            "log10_interval": list(self.log10_interval),
            "status": self.status,
            "plain_bound": self.plain_bound,
            "rough_probability": self.rough_probability,
            "log10_rough_probability": to_log10(self.log_rough_probability),
            "pieces": [piece.to_dict() for piece in self.pieces],
            "rest_bound": self.rest_bound,
            "log10_rest_bound": to_log10(self.log_rest_bound),
            "warnings": list(self.warnings),
            "evaluations": self.evaluations,
            "seconds": self.seconds,
            "confidence": self.confidence,
            "samples": self.samples,
            "hits": self.hits,
            "prediction": self.prediction,
            "wrong_without_noise": self.wrong_without_noise,
            "classes": _keyed_by_text(self.classes),
            "failure": self.failure and self.failure.to_dict(),
            "distance": self.distance,
            "distance_proven": self.distance_proven,
            "diagnostics": asdict(self.diagnostics),
            "confirmation": self.confirmation and _briefly(self.confirmation),
            "details": dict(self.details),
        }

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> "Estimate":
        """Read what `to_dict` wrote."""
        low, high = map(from_log10, record["log10_interval"])
        diagnostics, other = record.get("diagnostics", {}), record.get("confirmation")
        if other and "confidence" in record:
            # Older files leave it out, where the two runs were made at one level.
            other = {"confidence": record["confidence"], **other}
        return cls(
            log_probability=from_log10(record["log10_probability"]),
            log_interval=(low, high),
            plain_bound=1.0 if record.get("plain_bound") is None else record["plain_bound"],
            log_rough_probability=from_log10(record.get("log10_rough_probability")),
            pieces=tuple(map(Piece.from_dict, record.get("pieces") or ())),
            log_rest_bound=None if record.get("rest_bound") is None else from_log10(record.get("log10_rest_bound")),
            warnings=tuple(record.get("warnings", ())),
            classes=_keyed_by_number(record.get("classes", {})),
            failure=Failure.from_dict(record["failure"]) if record.get("failure") else None,
            diagnostics=Diagnostics(**{name: diagnostics.get(name) for name in Diagnostics.__dataclass_fields__}),
            confirmation=cls.from_dict(other) if other else None,
            **{key: record[key] for key in _STORED_AS_IS if key in record},
        )

    def __repr__(self) -> str:
        low, high = map(scientific, self.log_interval)
        return f"Estimate({scientific(self.log_probability)} in [{low}, {high}], {self.status}, by {self.method})"

    def __str__(self) -> str:
        return report().describe(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


_BRIEF = ("method", "probability", "interval", "log10_probability", "log10_interval", "status", "samples", "confidence")
_STORED_AS_IS = (
    *("index", "label", "noise", "method", "status", "evaluations", "seconds", "confidence", "samples", "hits"),
    *("prediction", "wrong_without_noise", "distance", "distance_proven", "details"),
)


def _briefly(estimate: Estimate) -> dict[str, Any]:
    """`to_dict` without the fields that `from_dict` would fill in the same."""
    blank = Estimate(method="", log_probability=0, log_interval=(0, 0), status="unreliable").to_dict()
    return {key: value for key, value in estimate.to_dict().items() if key in _BRIEF or value != blank[key]}


def _keyed_by_text(classes: Mapping[int, float]) -> dict[str, float]:
    return {str(rival): share for rival, share in classes.items()}


def _keyed_by_number(classes: Mapping[str, float]) -> dict[int, float]:
    return {int(rival): share for rival, share in classes.items()}


def plain_interval(log_interval: tuple[float, float]) -> tuple[float, float]:
    """The ends as probabilities."""
    return math.exp(log_interval[0]), _plain_top(log_interval[1])


def _plain_top(log_bound: float) -> float:
    """An upper bound is 0 only where it is meant to be, never by underflow."""
    return max(math.exp(log_bound), math.ulp(0.0)) if log_bound > -math.inf else 0.0


def scientific(log_value: float, digits: int = 3) -> str:
    """exp(log_value) as text, such as 4.27e-07, also where a float cannot hold it."""
    if log_value == -math.inf:
        return "0"
    if math.log(0.01) <= log_value <= 0:
        return f"{math.exp(log_value):#.{digits}g}"
    exponent = math.floor(log_value / LN10)
    mantissa, carry = f"{math.exp(log_value - exponent * LN10):.{digits - 1}e}".split("e")
    return f"{mantissa}e{exponent + int(carry):+03d}"


def to_log10(log_value: float | None) -> float | None:
    """A natural logarithm as JSON holds it: to base 10, with None for the logarithm of 0."""
    return log_value / LN10 if log_value is not None and log_value > -math.inf else None


def from_log10(value: float | None) -> float:
    return -math.inf if value is None else value * LN10
