"""The mean failure probability of the audited inputs themselves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from nnrare.core.result import plain_interval
from nnrare.study.rows import STANDINGS, Row


@dataclass(frozen=True, kw_only=True)
class Mean:
    """The mean failure probability of `count` inputs, as natural logarithms.

    The interval's ends are the means of the inputs' own ends, as if every error pointed the same way. The errors are
    independent, so it is wider than it need be, and it also absorbs inputs that have only an upper bound.

    Attributes:
        unknown: inputs that are unreliable or ended in an error. The interval lets each lie anywhere from 0 to 1,
            and the estimate passes over the errors.
        status: the weakest among the inputs.
    """

    count: int
    unknown: int
    log_probability: float
    log_interval: tuple[float, float]
    status: str

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Mean | None":
        if not rows:
            return None
        ends = [row.log_interval if row.known else (-math.inf, 0.0) for row in rows]
        weakest = max((row.status for row in rows), key=STANDINGS.index)
        return cls(
            count=len(rows),
            unknown=sum(not row.known for row in rows),
            log_probability=_log_mean([row.log_probability for row in rows if not row.error] or [-math.inf]),
            log_interval=(_log_mean([low for low, _ in ends]), _log_mean([high for _, high in ends])),
            status=weakest,
        )

    @property
    def probability(self) -> float:
        return math.exp(self.log_probability)

    @property
    def interval(self) -> tuple[float, float]:
        return plain_interval(self.log_interval)

    def to_dict(self) -> dict[str, Any]:
        figures = {"probability": self.probability, "interval": list(self.interval), "status": self.status}
        return {"count": self.count, "unknown": self.unknown, **figures}


def _log_mean(logs: Sequence[float]) -> float:
    # fsum is exact, so the order of the rows cannot change the last digit.
    top = max(logs)
    return top if top == -math.inf else top + math.log(math.fsum(math.exp(log - top) for log in logs) / len(logs))
