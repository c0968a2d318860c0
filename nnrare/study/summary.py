"""What the results at one noise level add up to. Every figure describes these inputs, not a population."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from nnrare.core.result import plain_interval
from nnrare.study.rows import STANDINGS, Row, worst_first

THRESHOLDS = (1e-3, 1e-6, 1e-9)
#: How many inputs are listed as the worst, and so how many keep their pictures.
WORST = 12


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


@dataclass(frozen=True, kw_only=True)
class Above:
    """How many inputs are above a threshold: by their estimates, and at least and at most by their intervals."""

    threshold: float
    count: int
    least: int
    most: int

    @classmethod
    def of(cls, rows: Sequence[Row], threshold: float) -> "Above":
        level = math.log(threshold)
        return cls(
            threshold=threshold,
            count=sum(row.log_probability > level for row in rows),
            least=sum(row.known and row.log_interval[0] > level for row in rows),
            most=sum(not row.known or row.log_interval[1] > level for row in rows),
        )


@dataclass(frozen=True, kw_only=True)
class ClassFigures:
    """The inputs with one label. `mean` and `worst` are over those that are right without noise."""

    label: int
    count: int
    wrong: int
    mean: Mean | None
    worst: Row | None

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "mean": self.mean and self.mean.to_dict(), "worst": self.worst and self.worst.index}


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The figures for one noise level.

    Attributes:
        mean: over all the inputs.
        mean_right: without those that are wrong without noise, which usually swamp the rest.
        mean_known: also without those that are unreliable or ended in an error.
        worst: the likeliest to fail among those that are right without noise.
    """

    noise: str
    count: int
    mean: Mean | None
    mean_right: Mean | None
    mean_known: Mean | None
    above: tuple[Above, ...]
    classes: tuple[ClassFigures, ...]
    worst: tuple[Row, ...]
    wrong: tuple[Row, ...]
    errors: tuple[Row, ...]
    statuses: dict[str, int]

    def to_dict(self) -> dict[str, Any]:
        means = {"mean": self.mean, "mean_right": self.mean_right, "mean_known": self.mean_known}
        lists = {"worst": self.worst, "wrong_without_noise": self.wrong, "errors": self.errors}
        return {
            "noise": self.noise,
            "count": self.count,
            **{name: mean and mean.to_dict() for name, mean in means.items()},
            "above": [{**vars(above), "share": above.count / max(self.count, 1)} for above in self.above],
            "classes": [figures.to_dict() for figures in self.classes],
            **{name: [row.index for row in rows] for name, rows in lists.items()},
            "statuses": self.statuses,
        }


def summarize(noise: str, rows: Sequence[Row]) -> Summary:
    right = [row for row in rows if not row.wrong_without_noise]
    by_label = defaultdict(list)
    for row in rows:
        if row.label is not None:
            by_label[row.label].append(row)
    standings = Counter(row.standing for row in rows)
    return Summary(
        noise=noise,
        count=len(rows),
        mean=Mean.of(rows),
        mean_right=Mean.of(right),
        mean_known=Mean.of([row for row in right if row.known]),
        above=tuple(Above.of(rows, threshold) for threshold in THRESHOLDS),
        classes=tuple(_class_figures(label, by_label[label]) for label in sorted(by_label)),
        worst=tuple(sorted(filter(at_risk, rows), key=worst_first)[:WORST]),
        wrong=tuple(row for row in rows if row.wrong_without_noise),
        errors=tuple(row for row in rows if row.error),
        statuses={standing: standings[standing] for standing in STANDINGS if standings[standing]},
    )


def at_risk(row: Row) -> bool:
    """Whether this row can be listed among the worst."""
    return not (row.wrong_without_noise or row.error)


def _class_figures(label: int, rows: Sequence[Row]) -> ClassFigures:
    right = [row for row in rows if not row.wrong_without_noise]
    worst = min(filter(at_risk, rows), key=worst_first, default=None)
    return ClassFigures(label=label, count=len(rows), wrong=len(rows) - len(right), mean=Mean.of(right), worst=worst)


def _log_mean(logs: Sequence[float]) -> float:
    # fsum is exact, so the order of the rows cannot change the last digit.
    top = max(logs)
    return top if top == -math.inf else top + math.log(math.fsum(math.exp(log - top) for log in logs) / len(logs))
