"""What the results at one noise level add up to. All but `population` describes just these inputs."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from nnrare.study.mean import Mean
from nnrare.study.population import PopulationMean
from nnrare.study.rows import STANDINGS, Row, worst_first

THRESHOLDS = (1e-3, 1e-6, 1e-9)
#: How many inputs are listed as the worst, and so how many keep their pictures.
WORST = 12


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
        population: the failure probability on a new input.
        mean: over all the inputs.
        mean_right: without those that are wrong without noise, which usually swamp the rest.
        mean_known: also without those that are unreliable or ended in an error.
        worst: the likeliest to fail among those that are right without noise.
    """

    noise: str
    count: int
    population: PopulationMean | None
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
        means["population"] = self.population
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


def summarize(noise: str, rows: Sequence[Row], population: PopulationMean | None = None) -> Summary:
    right = [row for row in rows if not row.wrong_without_noise]
    by_label = defaultdict(list)
    for row in rows:
        if row.label is not None:
            by_label[row.label].append(row)
    standings = Counter(row.standing for row in rows)
    return Summary(
        noise=noise,
        count=len(rows),
        population=population,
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
