"""The failure probability on a new input that is drawn as the audited ones were.

Each audited input is one draw of a probability between 0 and 1, and a few of them may carry nearly all of the mean. So
the interval assumes nothing about their law. Each of its ends is taken from the inputs' own ends on that side.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from typing import Any, NamedTuple

import numpy as np

from nnrare.stats.bounded import lower_limit, upper_limit
from nnrare.stats.weights import log_sum, safe_log
from nnrare.study.mean import Mean
from nnrare.study.rows import Row
from nnrare.support.arrays import Array

# A tighter claim keeps these shares of what the choice of inputs adds to the upper end.
_TIGHTER = (0.5, 0.1)


class Claim(NamedTuple):
    """About how many inputs like these would show the probability to be `under` a number."""

    under: float
    inputs: int


@dataclass(frozen=True, kw_only=True)
class PopulationMean(Mean):
    """The estimate takes an input that has only a bound at that bound, and one that lacks even that (`unknown`) at 1.

    Attributes:
        bounded: the inputs that have only a bound.
        random_sample: whether the inputs are a random sample of the data, or all of it.
    """

    bounded: int
    random_sample: bool
    tighter: tuple[Claim, ...]

    @classmethod
    def behind(
        cls, rows: Sequence[Row], missing: int, confidence: float, random_sample: bool
    ) -> "PopulationMean | None":
        """The `missing` inputs have no result yet, and may be the hard ones."""
        if (mean := Mean.of(rows)) is None:
            return None
        figures = [_figures(row) for row in rows] + [(-math.inf, -math.inf, 0.0)] * missing
        unknown, error = sum(middle == -math.inf and high == 0 for middle, _, high in figures), (1 - confidence) / 2
        middles, lows, highs = np.array(sorted(figures)).T
        is_bound = (middles == -math.inf) & (highs > -math.inf)
        # The lower limit scales with the values, so it survives where they would underflow.
        scale = max(lows.max(), -1e300)
        log_low, high = (
            scale + safe_log(lower_limit(np.exp(lows - scale), 0, error)),
            upper_limit(np.exp(highs), 1, error),
        )
        return cls(
            count=len(figures),
            unknown=unknown,
            log_probability=log_sum(np.asarray(np.where(is_bound, highs, middles))) - math.log(len(figures)),
            log_interval=(log_low, math.log(high)),
            status=mean.status,
            bounded=int(is_bound.sum()) - unknown,
            random_sample=random_sample,
            tighter=_claims(np.exp(highs), high, error),
        )

    def to_dict(self) -> dict[str, Any]:
        tighter = [claim._asdict() for claim in self.tighter]
        return {**super().to_dict(), "bounded": self.bounded, "random_sample": self.random_sample, "tighter": tighter}


def _figures(row: Row) -> tuple[float, float, float]:
    """Its log estimate and ends. Of a result that is not usable, only what its plain draws prove is taken."""
    return (row.log_probability, *row.log_interval) if row.known else (-math.inf, -math.inf, row.log_plain_bound)


def _claims(highs: Array, limit: float, error: float) -> tuple[Claim, ...]:
    """None can go below the mean of the upper ends, which only tighter results would lower."""
    claims, floor = list[Claim](), float(highs.mean())
    values, counts = np.unique(highs, return_counts=True)
    for share in _TIGHTER:
        under = float(Context(3, ROUND_CEILING).create_decimal(floor + share * (limit - floor)))
        if under >= (claims[-1].under if claims else limit):
            continue
        few, many = 0.0, math.log(4 / share**2)
        while many - few > 0.03:
            middle = (few + many) / 2
            is_enough = upper_limit(values, 1, error, math.exp(middle) * counts.astype(float)) <= under
            few, many = (few, middle) if is_enough else (middle, many)
        claims.append(Claim(under, int(float(f"{len(highs) * math.exp(many):.2g}"))))
    return tuple(claims)
