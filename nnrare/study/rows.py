"""One input at one noise level, in the form that is stored, sent between processes and summed."""

import json
import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from nnrare.core import Estimate
from nnrare.core.result import from_log10

#: The statuses that can support a sign-off.
SIGNABLE = ("guaranteed", "checked")
#: A row's standing is its status, or "error". Best first.
STANDINGS = (*SIGNABLE, "estimated", "extrapolated", "unreliable", "error")
#: Each result of an audit whose header has doubts says this. The header gives the cause once.
TASK_IN_DOUBT = "the model, the data and the labels do not seem to fit together, so this may answer the wrong question"


@dataclass(frozen=True, slots=True)
class Row:
    """A result's JSON text, and the few facts that summaries need. Far smaller than an `Estimate`.

    Attributes:
        name: the input's file name, where the data has names.
        error: why there is no estimate. The probability is then NaN, and the interval is 0 to 1.
        log_rough_probability: the guess beside a result that is only a bound, or -inf.
        round: the last round of the audit that worked on it.
    """

    index: int
    noise: str
    name: str | None
    label: int | None
    status: str
    error: str | None
    wrong_without_noise: bool
    log_probability: float = field(compare=False)
    log_interval: tuple[float, float]
    log_rough_probability: float
    round: int
    text: str = field(repr=False)

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> "Row":
        low, high = record["log10_interval"]
        return cls(
            index=int(record["index"]),
            noise=sys.intern(record["noise"]),
            name=record.get("name"),
            label=record["label"],
            status=sys.intern(record["status"]),
            error=record.get("error"),
            wrong_without_noise=bool(record.get("wrong_without_noise")),
            log_probability=math.nan if record.get("error") else from_log10(record["log10_probability"]),
            log_interval=(from_log10(low), from_log10(high)),
            log_rough_probability=from_log10(record.get("log10_rough_probability")),
            round=record.get("round") or 1,
            text=json.dumps(record, allow_nan=False, separators=(",", ":")),
        )

    def to_dict(self) -> dict[str, Any]:
        return json.loads(self.text)

    def doubted(self) -> "Row":
        """This row for an audit whose task is in doubt."""
        record = self.to_dict()
        if self.error or TASK_IN_DOUBT in record["warnings"]:
            return self
        return Row.from_dict({**record, "status": "unreliable", "warnings": [*record["warnings"], TASK_IN_DOUBT]})

    @property
    def estimate(self) -> Estimate | None:
        """The whole result, or None after an error."""
        return None if self.error else Estimate.from_dict(self.to_dict())

    @property
    def probability(self) -> float:
        return math.exp(self.log_probability)

    @property
    def interval(self) -> tuple[float, float]:
        low, high = self.to_dict()["interval"]
        return low, high

    @property
    def standing(self) -> str:
        return "error" if self.error else self.status

    @property
    def signable(self) -> bool:
        return self.standing in SIGNABLE

    @property
    def known(self) -> bool:
        """Whether the interval says anything that can be used."""
        return self.standing not in ("unreliable", "error")

    @property
    def log_plain_bound(self) -> float:
        """What its plain draws prove whatever its status, unless the task itself is in doubt."""
        record = self.to_dict()
        return 0.0 if TASK_IN_DOUBT in record["warnings"] else math.log(record.get("plain_bound") or 1)

    @property
    def is_rough(self) -> bool:
        """Whether this is only a bound, with a rough value to rank it by."""
        return self.log_probability == -math.inf < self.log_rough_probability

    @property
    def log_risk(self) -> float:
        """What rows are ranked by: the estimate; or where there is only an upper bound, its rough value or itself."""
        if self.log_probability > -math.inf:
            return self.log_probability
        return self.log_rough_probability if self.is_rough else self.log_interval[1]


def worst_first(row: Row) -> tuple[float, int]:
    return -row.log_risk, row.index


def error_record(index: int, noise: str, label: int | None, method: str, message: str) -> dict[str, Any]:
    """A result that has no estimate. Its probability is null, since 0 would read as safe."""
    blank = Estimate(method=method, log_probability=-math.inf, log_interval=(-math.inf, 0.0), status="unreliable")
    facts = {"index": index, "noise": noise, "label": label, "warnings": [message], "error": message}
    return {**blank.to_dict(), **facts, "probability": None}
