"""The inverse question: how much noise can an input take before it fails more often than a given probability?

The search brackets the scale, then narrows the bracket. A scale counts as under or over the limit only when its whole
interval is, and each of at most `_PROBES` estimates has an equal share of the chance of error. So at the stated
confidence the probability is under the limit at the bracket's lower end and over it at the upper. That the tolerance
lies between them assumes that the probability crosses the limit only once as the noise grows.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from torch import nn

from nnrare.audits.input import AuditedInput, audited_input
from nnrare.audits.problems import pose
from nnrare.core import Estimate, Progress, Settings
from nnrare.core.printing import report
from nnrare.core.settings import make_settings
from nnrare.datasets import Dataset
from nnrare.estimators import Estimator, parse_method
from nnrare.laws import Gaussian, Law, Pareto, Uniform, as_law
from nnrare.networks import Network
from nnrare.study.bracketing import ScaleBracket
from nnrare.study.rows import STANDINGS
from nnrare.study.shared_budget import SharedBudget
from nnrare.support.errors import InputError
from nnrare.support.text import INPUTS_STAGE

DEFAULT_RTOL = 0.02

_PROBES = 30
# Where a search starts when only the noise's family is named: a tenth of an image's range.
_START = 0.1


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

    def doubted(self, *warnings: str) -> "Tolerance":
        """This tolerance and its estimates, marked unreliable if there is any warning to give."""
        if not warnings:
            return self
        probes = {scale: probe.doubted(*warnings) for scale, probe in self.probes.items()}
        return replace(self, status="unreliable", warnings=(*self.warnings, *warnings), probes=probes)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON values; an infinite end is null."""
        probes = [
            {"scale": scale, "probability": probe.probability, "interval": list(probe.interval), "status": probe.status}
            for scale, probe in self.probes.items()
        ]
        ends = [end if end < math.inf else None for end in self.interval]
        return {**vars(self), "interval": ends, "warnings": list(self.warnings), "probes": probes}

    def __str__(self) -> str:
        return report().describe_tolerance(self)


@dataclass(frozen=True)
class NoiseFamily:
    """Noise laws that differ only in scale, and the scale to start from."""

    name: str
    at: Callable[[float], Law]
    start: float

    @classmethod
    def of(cls, noise: Any) -> "NoiseFamily":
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
    started = time.perf_counter()
    options, estimator, family = make_settings(settings), parse_method(method), NoiseFamily.of(noise)
    audited = audited_input(model, x, options.device, label=label, clip=clip, normalize=normalize)
    options.check_batch(audited.network.features)
    found = find_tolerance(audited, family, probability, estimator, options, progress=progress, started=started)
    return found.doubted(*audited.task_doubts)


def find_tolerances(
    network: Network,
    data: Dataset,
    indices: Sequence[int],
    families: Sequence[NoiseFamily],
    limit: float,
    estimator: Estimator,
    settings: Settings,
    *,
    progress: Progress,
    **preprocessing: Any,
) -> Iterator[Tolerance]:
    """The tolerance of each of these inputs, for each family."""

    def audited(index: int) -> AuditedInput:
        return AuditedInput(network, data.exact(index), label=data.label(index), **preprocessing)

    # Nothing is saved on the way, so a bad input must show itself before the work starts.
    for index in indices:
        audited(index)
    for done, index in enumerate(indices, 1):
        inner, each = progress if len(indices) == 1 else None, audited(index)
        for family in families:
            yield find_tolerance(each, family, limit, estimator, settings, index=index, progress=inner)
        if not inner:
            progress(INPUTS_STAGE, done, len(indices))


def find_tolerance(
    audited: AuditedInput,
    family: NoiseFamily,
    limit: float,
    estimator: Estimator,
    settings: Settings,
    *,
    index: int | None = None,
    progress: Progress | None = None,
    started: float | None = None,
) -> Tolerance:
    if not (isinstance(limit, Real) and 0 < limit < 0.5):
        raise InputError(f"probability must be between 0 and 0.5, such as 1e-6, not {limit!r}")
    if settings.samples is not None or settings.limit is not None:
        raise InputError("the search sets samples and limit for each of its estimates; give rtol instead")
    facts: dict[str, Any] = {"noise": family.name, "probability": limit, "confidence": settings.confidence}
    facts |= {"label": audited.label, "index": index}
    if audited.wrong:
        warning = "the input is wrong without noise, so it tolerates none"
        return Tolerance(scale=0.0, interval=(0.0, 0.0), status="guaranteed", warnings=(warning,), **facts)
    bracket = ScaleBracket(limit, family.start, settings.rtol or DEFAULT_RTOL)
    budget = SharedBudget(estimator, settings, started or time.perf_counter())
    error = (1 - settings.confidence) / _PROBES
    for number in range(_PROBES):
        if budget.exhausted or not (step := bracket.next_step()):
            break
        scale, rtol = step
        law = family.at(scale)
        key = (index, law.spec, "tolerance", number)
        problem = pose(audited, law, settings.max_seconds)
        bracket.add(scale, budget.probe(problem, key, rtol=rtol, error=error, limit=limit))
        if progress:
            progress("scales tried", number + 1, None)
    statuses = [bracket.probes[end].status for end in (bracket.low, bracket.high) if end in bracket.probes]
    return Tolerance(
        scale=bracket.crossing(),
        interval=(bracket.low, bracket.high),
        status=max(statuses, key=STANDINGS.index, default="unreliable"),
        warnings=tuple(bracket.warnings()),
        evaluations=budget.evaluations,
        seconds=budget.seconds,
        probes=dict(sorted(bracket.probes.items())),
        **facts,
    )
