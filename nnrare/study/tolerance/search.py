"""The inverse question: how much noise can an input take before it fails more often than a given probability?

The search brackets the scale, then narrows the bracket. A scale counts as under or over the limit only when its whole
interval is, and each of at most `_PROBES` estimates has an equal share of the chance of error. So at the stated
confidence the probability is under the limit at the bracket's lower end and over it at the upper. That the tolerance
lies between them assumes that the probability crosses the limit only once as the noise grows.
"""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from torch import nn

from nnrare.audits.arguments import one_audit
from nnrare.audits.input import AuditedInput
from nnrare.audits.problems import pose
from nnrare.core import Estimate, Progress, Settings
from nnrare.core.printing import report
from nnrare.core.settings import make_settings
from nnrare.datasets import Dataset
from nnrare.estimators import Estimator, parse_method
from nnrare.networks import Network
from nnrare.perturbations.family import NoiseFamily
from nnrare.study.rows import STANDINGS
from nnrare.study.shared_budget import SharedBudget
from nnrare.study.tolerance.bracketing import ScaleBracket
from nnrare.support.errors import InputError
from nnrare.support.text import INPUTS_STAGE

DEFAULT_RTOL = 0.02

_PROBES = 30


@dataclass(frozen=True, kw_only=True)
class Tolerance:
    """The largest noise scale at which an input fails with probability under `probability`.

    Attributes:
        noise: the family, with the scale as a word, such as "gaussian:SCALE".
        scale: the estimate; None when the limit was shown on only one side, or on neither.
        interval: the largest scale shown to be under the limit (0 if none), and the smallest shown to be over it
            (infinite if none). Rely on the lower end.
        status: the weaker of the statuses at those two ends.
        safe_noise: the spec at that lower end, rounded down.
        probes: every estimate made, by scale.
    """

    noise: str
    probability: float
    scale: float | None
    interval: tuple[float, float]
    status: str
    confidence: float
    label: int | None
    safe_noise: str | None = None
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


def tolerance(
    model: nn.Module,
    x: Any,
    noise: Any = "gaussian",
    *,
    probability: float = 1e-6,
    stage: str | int | None = None,
    label: Any = None,
    clip: Any = None,
    normalize: Any = None,
    fails: Any = None,
    lowest_wins: bool = False,
    columns: Sequence[str] | None = None,
    method: str | Estimator = "auto",
    progress: Progress | None = None,
    **settings: Any,
) -> Tolerance:
    """The largest noise scale at which this input fails with less than this probability.

    Args:
        noise: a name such as "gaussian" or "rotate", or a noise whose scale the search starts from. In a chain, a
            stage without its number is scaled alone, and otherwise all are scaled by one factor.
        stage: the name of the one stage to scale, or its place from 1.
        label, clip, normalize, fails, lowest_wins, columns: as for `audit`.
        **settings: as for `audit`, but `rtol` (0.02) is the half-width of the scale's interval, and `max_seconds` and
            `max_evaluations` cover the whole search.
    """
    started = time.perf_counter()
    options, estimator, family = make_settings(settings), parse_method(method), NoiseFamily.of(noise, stage)
    question = {"label": label, "fails": fails, "lowest_wins": lowest_wins, "columns": columns}
    audited, _ = one_audit(model, x, family.first, options.device, clip=clip, normalize=normalize, **question)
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
    **options: Any,
) -> Iterator[Tolerance]:
    """The tolerance of each of these inputs, for each family."""

    def audited(index: int) -> AuditedInput:
        return AuditedInput(network, data.exact(index), label=data.truth(index), columns=data.columns, **options)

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
        chain = family.at(scale)
        key = (index, chain.spec, "tolerance", number)
        problem = pose(audited, chain, settings.max_seconds)
        bracket.add(scale, budget.probe(problem, key, rtol=rtol, error=error, limit=limit))
        if progress:
            progress("scales tried", number + 1, None)
    statuses = [bracket.probes[end].status for end in (bracket.low, bracket.high) if end in bracket.probes]
    return Tolerance(
        scale=bracket.crossing(),
        interval=(bracket.low, bracket.high),
        safe_noise=family.milder_spec(bracket.low) if bracket.low else None,
        status=max(statuses, key=STANDINGS.index, default="unreliable"),
        warnings=tuple(bracket.warnings()),
        evaluations=budget.evaluations,
        seconds=budget.seconds,
        probes=dict(sorted(bracket.probes.items())),
        **facts,
    )
