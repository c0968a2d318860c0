"""The inverse question: how much noise can an input take before it fails more often than a given probability?

The search brackets the scale, then narrows the bracket. A scale counts as under or over the limit only when its whole
interval is, and each of at most `_PROBES` estimates has an equal share of the chance of error. So at the stated
confidence the probability is under the limit at the bracket's lower end and over it at the upper. That the tolerance
lies between them assumes that the probability crosses the limit only once as the noise grows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from torch import nn

from nnrare.api import make_settings, make_subject
from nnrare.errors import InputError
from nnrare.estimators import Estimator, parse_method
from nnrare.laws import Gaussian, Law, Pareto, Uniform, as_law
from nnrare.problems.classifier import Subject
from nnrare.result import Estimate
from nnrare.run import Progress
from nnrare.settings import Settings
from nnrare.study.probing import Prober
from nnrare.study.rows import STANDINGS

DEFAULT_RTOL = 0.02

_PROBES = 30
# This many estimates that settle nothing mean that the method or its budget cannot do better.
_MOST_UNSETTLED = 6
# Where a search starts when only the noise's family is named: a tenth of an image's range.
_START = 0.1
# The bracket is sought within this factor of the start, either way.
_REACH = 1e6
_LOOSEST, _TIGHTEST = 0.5, 0.005


@dataclass(frozen=True, kw_only=True)
class Tolerance:
    """The largest noise scale at which an input fails with probability under `probability`.

    Attributes:
        noise: the family, with the scale as a word, such as "gaussian:SCALE".
        scale: the estimate; None when the limit was shown on only one side, or on neither.
        interval: the largest scale shown to be under the limit (0 if none), and the smallest shown to be over it
            (infinite if none). Rely on the lower end.
        status: the weaker of the statuses at those two ends.
        probes: every estimate made, by scale.
    """

    noise: str
    probability: float
    scale: float | None
    interval: tuple[float, float]
    status: str
    confidence: float
    label: int
    index: int | None = None
    warnings: tuple[str, ...] = ()
    evaluations: int = 0
    seconds: float = field(default=0.0, compare=False)
    probes: dict[float, Estimate] = field(default_factory=dict, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON values; an infinite end is null."""
        probes = [
            {"scale": scale, "probability": probe.probability, "interval": list(probe.interval), "status": probe.status}
            for scale, probe in self.probes.items()
        ]
        ends = [end if end < math.inf else None for end in self.interval]
        return {**vars(self), "interval": ends, "warnings": list(self.warnings), "probes": probes}

    def __str__(self) -> str:
        from nnrare.report.tolerance_text import describe_tolerance

        return describe_tolerance(self)


@dataclass(frozen=True)
class Family:
    """Noise laws that differ only in scale, and the scale to start from."""

    name: str
    at: Callable[[float], Law]
    start: float

    @classmethod
    def of(cls, noise: Any) -> "Family":
        bare = isinstance(noise, str) and noise.strip().lower() in ("gaussian", "uniform")
        law = as_law(f"{noise}:{_START}" if bare else noise)
        if isinstance(law, Gaussian) and law.isotropic:
            return cls("gaussian:SCALE", Gaussian, float(law.sigma))
        if isinstance(law, Uniform):
            return cls("uniform:SCALE", Uniform, law.half_width)
        if isinstance(law, Pareto) and law.centred:
            return cls(f"pareto:SCALE,{law.shape:g}", lambda scale: Pareto(scale, law.shape), law.scale)
        raise InputError(f"the noise {law.spec} has no single scale; use Gaussian(sigma), Uniform or Pareto")


def tolerance(
    model: nn.Module,
    x: Any,
    noise: Any = "gaussian",
    *,
    probability: float = 1e-6,
    label: int | None = None,
    clip: tuple[float, float] | None = None,
    normalize: Any = None,
    method: str | Estimator = "auto",
    progress: Progress | None = None,
    **settings: Any,
) -> Tolerance:
    """The largest noise scale at which this input is misclassified with less than this probability.

    Args:
        noise: "gaussian", "uniform", or a noise whose scale the search starts from, such as `Pareto(0.01, 3)`.
        **settings: as for `audit`, but `rtol` (0.02) is the half-width of the scale's interval, and `max_seconds` and
            `max_evaluations` cover the whole search.
    """
    options, estimator, family = make_settings(settings), parse_method(method), Family.of(noise)
    subject = make_subject(model, x, options.device, label=label, clip=clip, normalize=normalize)
    return find_tolerance(subject, family, probability, estimator, options, progress=progress)


def find_tolerance(
    subject: Subject,
    family: Family,
    limit: float,
    estimator: Estimator,
    settings: Settings,
    *,
    index: int | None = None,
    progress: Progress | None = None,
) -> Tolerance:
    if not (isinstance(limit, Real) and 0 < limit < 0.5):
        raise InputError(f"probability must be between 0 and 0.5, such as 1e-6, not {limit!r}")
    if settings.samples is not None or settings.limit is not None:
        raise InputError("the search sets samples and limit for each of its estimates; give rtol instead")
    facts: dict[str, Any] = {"noise": family.name, "probability": limit, "confidence": settings.confidence}
    facts |= {"label": subject.label, "index": index}
    if subject.wrong:
        warning = "the input is wrong without noise, so it tolerates none"
        return Tolerance(scale=0.0, interval=(0.0, 0.0), status="guaranteed", warnings=(warning,), **facts)
    bracket = _Bracket(limit, family.start, settings.rtol or DEFAULT_RTOL)
    prober, error = Prober(estimator, settings), (1 - settings.confidence) / _PROBES
    for number in range(_PROBES):
        if prober.exhausted or not (step := bracket.next_step()):
            break
        scale, rtol = step
        law = family.at(scale)
        key = (index, law.spec, "tolerance", number)
        bracket.add(scale, prober.probe(subject.problem(law), key, rtol=rtol, error=error, limit=limit))
        if progress:
            progress("scales tried", number + 1, None)
    statuses = [bracket.probes[end].status for end in (bracket.low, bracket.high) if end in bracket.probes]
    return Tolerance(
        scale=bracket.crossing(),
        interval=(bracket.low, bracket.high),
        status=max(statuses, key=STANDINGS.index, default="unreliable"),
        warnings=tuple(bracket.warnings()),
        evaluations=prober.evaluations,
        seconds=prober.seconds,
        probes=dict(sorted(bracket.probes.items())),
        **facts,
    )


@dataclass
class _Bracket:
    """What is known so far: `low` is under the limit, `high` is over it, and probes between them settled nothing."""

    limit: float
    start: float
    rtol: float
    low: float = 0.0
    high: float = math.inf
    probes: dict[float, Estimate] = field(default_factory=dict)

    def add(self, scale: float, estimate: Estimate) -> None:
        self.probes[scale] = estimate
        if estimate.status != "unreliable" and estimate.interval[1] < self.limit:
            self.low = scale
        elif estimate.status != "unreliable" and estimate.interval[0] > self.limit:
            self.high = scale

    @property
    def narrow(self) -> bool:
        return self.high * (1 - self.rtol) <= self.low * (1 + self.rtol)

    @property
    def unsettled(self) -> list[float]:
        return sorted(scale for scale in self.probes if self.low < scale < self.high)

    def next_step(self) -> tuple[float, float] | None:
        """The scale to try next and the rtol to try it at, or None when no probe would help."""
        if not self.probes:
            return self.start, _LOOSEST
        if self.narrow:
            return None
        # Each step outwards is as long as all the steps before it, and at most a factor of 10.
        smallest, largest = min(self.probes), max(self.probes)
        factor = min(max(largest / smallest, 2), 10)
        if self.high == math.inf and largest < self.start * _REACH:
            return largest * factor, _LOOSEST
        if self.low == 0 and smallest > self.start / _REACH and not self._lost_sight(smallest):
            return smallest / factor, _LOOSEST
        inside = self.unsettled
        if len(inside) >= _MOST_UNSETTLED:
            return None
        if (line := self._line()) and all(self._usable(scale) for scale in inside):
            # Probes on either side of the expected crossing close the bracket; one on it would settle nothing.
            crossing, slope = line
            offset = max(0.9 * self.rtol, math.log(self.high / self.low) / 8)
            side = 1 if self.high / crossing > crossing / self.low else -1
            return crossing * math.exp(side * offset), min(max(slope * offset / 2, _TIGHTEST), _LOOSEST)
        gaps = [(self.low, inside[0]), (inside[-1], self.high)] if inside else [(self.low, self.high)]
        spans = [(math.log(end / start), start) for start, end in gaps if start > 0 and end < math.inf]
        span, start = max(spans, default=(0.0, 0.0))
        return (start * math.exp(span / 2), _LOOSEST) if span > self.rtol / 4 else None

    def _lost_sight(self, scale: float) -> bool:
        """The method saw no failure here and still could not bound the risk, so less noise will go no better."""
        return self.probes[scale].probability == 0 and self.probes[scale].status != "unreliable"

    def _usable(self, scale: float) -> bool:
        return self.probes[scale].status != "unreliable" and self.probes[scale].log_interval[0] > -math.inf

    def _line(self) -> tuple[float, float] | None:
        """The crossing and the slope of a log-log line through the bracket's estimates, if it crosses inside."""
        scales = [scale for scale in self.probes if self.low <= scale <= self.high and self._usable(scale)]
        if len(scales) < 2 or self.low == 0 or self.high == math.inf:
            return None
        probes = [self.probes[scale] for scale in scales]
        heights = [probe.log_probability - math.log(self.limit) for probe in probes]
        weights = [1 / max(probe.log_interval[1] - probe.log_interval[0], _TIGHTEST) for probe in probes]
        slope, height = map(float, np.polyfit(np.log(np.divide(scales, self.low)), heights, 1, w=weights))
        if slope > 0 and 0 < -height / slope < math.log(self.high / self.low):
            return self.low * math.exp(-height / slope), slope
        return None

    def crossing(self) -> float | None:
        if self.low == 0 or self.high == math.inf:
            return None
        return line[0] if (line := self._line()) else math.sqrt(self.low * self.high)

    def warnings(self) -> list[str]:
        if self.narrow:
            return []
        doubted = sum(self.probes[scale].status == "unreliable" for scale in self.unsettled)
        remedy = "raise the budget, or try another method"
        found = [f"{doubted} estimates inside the interval were unreliable, and settled nothing"] if doubted else []
        if self.low == 0:
            return [*found, f"no scale was shown to be under the limit; {remedy}"]
        if self.low >= self.start * _REACH:
            return [*found, f"the input stayed under the limit at every scale tried, up to {self.low:.3g}"]
        return [*found, f"the search ended before ±{100 * self.rtol:g}% was reached; {remedy}"]
