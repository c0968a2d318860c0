"""Whether a new model is more robust than an old one, from their audits of the same inputs.

A mean is carried by the few inputs that fail often, and says nothing of the rest, so the inputs are also counted.
Either model is shown to be worse on any of three grounds:

- mean: its failure probability on a new input is higher, by an interval on the paired differences;
- count: more inputs got worse under it than got better, by a sign test;
- these inputs: their mean is higher, and none of them is safer. This serves a set too small for the other two.
"""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtr, bdtrc

from nnrare.core.printing import report
from nnrare.core.result import to_log10
from nnrare.events import MISCLASSIFIED
from nnrare.stats.bounded import lower_limit, upper_limit
from nnrare.stats.weights import log_sum
from nnrare.study.files.reading import read_results
from nnrare.study.header import Header
from nnrare.study.mean import Mean
from nnrare.study.results import Results
from nnrare.study.rows import Row, error_record
from nnrare.support.arrays import Array
from nnrare.support.errors import InputError

FORMAT = 1
BETTER, ALIKE, MIXED, WORSE, NOT_SHOWN = "better", "no clear difference", "mixed", "worse", "not shown"
#: The verdicts that meet each requirement.
REQUIREMENTS = {"no-worse": (BETTER, ALIKE), "better": (BETTER,)}


class Pair(NamedTuple):
    """One input's results under the two models."""

    old: Row
    new: Row

    @property
    def known(self) -> bool:
        return self.old.known and self.new.known

    @property
    def log_ratio(self) -> float:
        """New over old, as they are ranked."""
        return 0.0 if self.new.log_risk == self.old.log_risk else self.new.log_risk - self.old.log_risk

    def to_dict(self) -> dict[str, Any]:
        names, records = ("probability", "interval", "rough_probability", "status"), (row.to_dict() for row in self)
        old, new = ({name: record.get(name) for name in names} for record in records)
        return {"index": self.old.index, "name": self.old.name, "old": old, "new": new}


class Signed(NamedTuple):
    """A figure that may be below 0."""

    estimate: float
    interval: tuple[float, float]

    def to_dict(self) -> dict[str, Any]:
        return {"estimate": self.estimate, "interval": list(self.interval)}


@dataclass(frozen=True, kw_only=True)
class Change:
    """The two audits at one noise level.

    Attributes:
        difference, population: the new mean less the old, on these inputs and on a new one.
        log_ratio: of the median input's new probability to its old one; None if no input has two estimates.
        worse, better: the inputs whose two intervals do not overlap, the likeliest to fail first.
        lost: those with a usable result for the old model only. They count against the new one.
        against, in_favour: the grounds on which the new model is shown to be worse, and better.
    """

    noise: str
    pairs: tuple[Pair, ...]
    old: Mean
    new: Mean
    difference: Signed
    population: Signed
    log_ratio: Signed | None
    worse: tuple[Pair, ...]
    better: tuple[Pair, ...]
    lost: tuple[Pair, ...]
    against: tuple[str, ...]
    in_favour: tuple[str, ...]
    verdict: str

    def to_dict(self) -> dict[str, Any]:
        ratio = self.log_ratio and [
            to_log10(each) if math.isfinite(each) else None for each in np.hstack(self.log_ratio)
        ]
        return {
            "noise": self.noise,
            "verdict": self.verdict,
            "against": list(self.against),
            "in_favour": list(self.in_favour),
            "count": len(self.pairs),
            **{name: getattr(self, name).to_dict() for name in ("old", "new", "difference", "population")},
            "log10_median_ratio": ratio and {"estimate": ratio[0], "interval": ratio[1:]},
            **{name: [pair.to_dict() for pair in getattr(self, name)] for name in ("worse", "better", "lost")},
        }


@dataclass(frozen=True, kw_only=True, repr=False)
class Difference:
    """What `diff` returns: a `Change` for each noise level that both audits have."""

    old: Results
    new: Results
    changes: tuple[Change, ...]
    confidence: float
    require: str
    warnings: tuple[str, ...]

    @property
    def verdict(self) -> str:
        """Over all the noise levels."""
        found = {change.verdict for change in self.changes}
        if MIXED in found or found >= {WORSE, BETTER}:
            return MIXED
        return next(verdict for verdict in (WORSE, NOT_SHOWN, BETTER, ALIKE) if verdict in found)

    @property
    def passed(self) -> bool:
        return self.verdict in REQUIREMENTS[self.require]

    @property
    def sources(self) -> list[tuple[str, str]]:
        return [*self.old.sources, *self.new.sources]

    def to_dict(self) -> dict[str, Any]:
        """The document that `nnrare diff --json` prints."""
        return {
            "format": FORMAT,
            **{name: getattr(self, name) for name in ("verdict", "require", "passed", "confidence")},
            "old": self.old.header.model,
            "new": self.new.header.model,
            "warnings": list(self.warnings),
            "noises": [change.to_dict() for change in self.changes],
        }

    def __repr__(self) -> str:
        return f"Difference({self.verdict})"

    def __str__(self) -> str:
        return report().describe_difference(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def diff(old: Results | str | Path, new: Results | str | Path, *, require: str = "no-worse") -> Difference:
    """Is the new model more robust than the old one, on the inputs and noise levels that both audits have?

    Args:
        old, new: result files, or what `audit_dataset` returned.
        require: "no-worse" passes unless the new model is shown to be worse; "better" only if it is shown to be better.
    """
    if require not in REQUIREMENTS:
        raise InputError(f"require must be {' or '.join(REQUIREMENTS)}, not {require!r}")
    first, second = _results(old), _results(new)
    _require_comparable(first.header, second.header)
    indices = sorted(set(first.indices) & set(second.indices))
    if not (noises := [noise for noise in second.noises if noise in first.noises]):
        lists = " and ".join(", ".join(each.noises) for each in (first, second))
        raise InputError(f"the audits have no noise in common ({lists}); give both the same --noise")
    if not indices:
        raise InputError("the audits have no input in common; give both the same --index and --seed")
    confidence = min(each.header.settings["confidence"] for each in (first, second))
    pairs = {noise: [Pair(_row(first, each, noise), _row(second, each, noise)) for each in indices] for noise in noises}
    return Difference(
        old=first,
        new=second,
        changes=tuple(_change(noise, pairs[noise], (1 - confidence) / 2) for noise in noises),
        confidence=confidence,
        require=require,
        warnings=_warnings(first, second, pairs),
    )


def _results(given: Any) -> Results:
    if not isinstance(given, Results | str | Path):
        raise InputError(f"diff takes result files, or what audit_dataset returns, not a {type(given).__name__}")
    return given if isinstance(given, Results) else read_results(given)


def _require_comparable(old: Header, new: Header) -> None:
    if old.data["sha256"] != new.data["sha256"]:
        raise InputError(
            f"the audits are of different data ({old.data['name']} and {new.data['name']}); "
            "give both the same --data, labels and --no-rescale"
        )
    specs = [(each.event or {}).get("spec", MISCLASSIFIED.spec).removesuffix(", lowest wins") for each in (old, new)]
    if specs[0] != specs[1]:
        raise InputError(f"the audits count different failures ({' and '.join(specs)}); give both the same --fails")
    if old.definitions != new.definitions:
        raise InputError("the audits read their noise or event from different files; give both the same ones")


def _row(results: Results, index: int, noise: str) -> Row:
    return results.row(index, noise) or Row.from_dict(error_record(index, noise, None, "none", "it is not yet audited"))


def _warnings(old: Results, new: Results, pairs: dict[str, list[Pair]]) -> tuple[str, ...]:
    first, found = next(iter(pairs.values())), []
    for name, each in (("old", old), ("new", new)):
        header, others = each.header, [noise for noise in each.noises if noise not in pairs]
        spare = len(each.indices) - len(first)
        found += [f"the {name} audit's task is in doubt: {doubt}" for doubt in header.doubts]
        found += [f"the {name} audit is unfinished, and lacks {each.missing:,} of its results"] * bool(each.missing)
        found += [f"{spare:,} of the {name} audit's inputs are not in the other, and are left out"] * bool(spare)
        found += [f"only the {name} audit has {', '.join(others)}, which is left out"] * bool(others)
        found += [f"the {name} audit is a gate's, whose bounds may hide a change"] * bool(header.gate)
    if not (old.is_random and new.is_random):
        found.append("the inputs are not a random sample, so they may not speak for new ones; use --index random:N")
    if old.header.settings.get("clip") != new.header.settings.get("clip"):
        found.append("the audits clip the noisy inputs differently, so their noise is not quite the same")
    if old.header.data.get("framing") != new.header.data.get("framing"):
        found.append("each model's images are resized or cropped in its own way, and the noise comes after that")
    if not new.header.data["labelled"] and (count := sum(p.known and p.old.label != p.new.label for p in first)):
        found.append(f"the data has no labels, and on {count:,} inputs the two models' own answers differ")
    return tuple(found)


def _change(noise: str, pairs: Sequence[Pair], error: float) -> Change:
    usable = [pair for pair in pairs if pair.known]
    lost = [pair for pair in pairs if pair.old.known and not pair.new.known]
    old, new = (_log_ends([pair[side] for pair in usable]) for side in (0, 1))
    against = _grounds(old, new, error)
    # At worst, each lost input fails always.
    old_too, at_worst = (
        np.vstack([old, _log_ends([pair.old for pair in lost])]),
        np.vstack([new, np.zeros((len(lost), 2))]),
    )
    in_favour, may_be_worse = _grounds(at_worst, old_too, error), _grounds(old_too, at_worst, error)
    if against:
        verdict = MIXED if in_favour else WORSE
    else:
        verdict = NOT_SHOWN if may_be_worse or not usable else BETTER if in_favour else ALIKE

    lows, highs = _differences(*(_log_ends([pair[side] for pair in pairs]) for side in (0, 1)))
    estimate = math.fsum(pair.new.probability - pair.old.probability for pair in usable) / max(len(usable), 1)
    means = [Mean.of([pair[side] for pair in pairs]) for side in (0, 1)]
    assert means[0] is not None
    assert means[1] is not None
    worse = (pair for pair in usable if pair.new.log_interval[0] > pair.old.log_interval[1])
    better = (pair for pair in usable if pair.old.log_interval[0] > pair.new.log_interval[1])
    return Change(
        noise=noise,
        pairs=tuple(pairs),
        old=means[0],
        new=means[1],
        difference=Signed(estimate, (float(lows.mean()), float(highs.mean()))),
        population=Signed(estimate, (lower_limit(lows, -1, error), upper_limit(highs, 1, error))),
        log_ratio=_median_ratio(usable, old, new, error),
        worse=tuple(sorted(worse, key=lambda pair: -pair.new.log_risk)),
        better=tuple(sorted(better, key=lambda pair: -pair.old.log_risk)),
        lost=tuple(lost),
        against=against,
        in_favour=in_favour,
        verdict=verdict,
    )


def _log_ends(rows: Sequence[Row]) -> Array:
    return np.array([row.log_interval if row.known else (-math.inf, 0.0) for row in rows]).reshape(-1, 2)


def _differences(first: Array, second: Array) -> tuple[Array, Array]:
    """The least and the most by which each second probability exceeds the first."""
    return np.exp(second[:, 0]) - np.exp(first[:, 1]), np.exp(second[:, 1]) - np.exp(first[:, 0])


def _grounds(first: Array, second: Array, error: float) -> tuple[str, ...]:
    """Those on which the second model is shown to fail more, from each input's log interval [n, 2] under each."""
    ups, downs = int((second[:, 0] > first[:, 1]).sum()), int((first[:, 0] > second[:, 1]).sum())
    if not ups:
        return ()
    holds = {
        "mean": lower_limit(_differences(first, second)[0], -1, error) > 0,
        "count": bdtrc(ups - 1, ups + downs, 0.5) <= error,
        "these inputs": not downs and log_sum(second[:, 0]) > log_sum(first[:, 1]),
    }
    return tuple(ground for ground, found in holds.items() if found)


def _median_ratio(usable: Sequence[Pair], old: Array, new: Array, error: float) -> Signed | None:
    """Its interval is a pair of order statistics, which holds for any law of the ratios."""
    middle = float(np.median(np.clip([pair.log_ratio for pair in usable], -1e300, 1e300))) if usable else math.inf
    if abs(middle) > 1e200 or not any(pair.old.probability and pair.new.probability for pair in usable):
        return None
    with np.errstate(invalid="ignore"):  # two impossible failures have a ratio of 1
        ends = new - old[:, ::-1]
    lows, highs = np.sort(np.where(np.isnan(ends), 0, ends), axis=0).T
    outside = int((bdtr(np.arange(len(lows)), len(lows), 0.5) <= error).sum())
    return Signed(middle, (lows[outside - 1], highs[-outside]) if outside else (-math.inf, math.inf))
