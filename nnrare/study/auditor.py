"""Audit one input at each noise level. The same code runs in this process and on a worker."""

import time
from collections.abc import Generator, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from nnrare.audits.input import AuditedInput
from nnrare.audits.problems import pose
from nnrare.audits.solve import solve
from nnrare.core import Estimate, Progress, Settings
from nnrare.core.settings import DEFAULT_RTOL
from nnrare.estimators import Estimator
from nnrare.estimators.auto.route import Auto
from nnrare.events import CleanOutputs, Criterion
from nnrare.networks import Network
from nnrare.perturbations import Chain, InputSpace
from nnrare.study.gate import Gate, estimate_for_gate, settles
from nnrare.study.pictures import Pictures
from nnrare.study.rows import SIGNABLE, error_record
from nnrare.study.shared_budget import SharedBudget
from nnrare.support.errors import InputError, NotApplicable
from nnrare.support.text import cause


@dataclass(frozen=True, kw_only=True)
class AuditPlan:
    """What is the same for every input.

    Attributes:
        noises: each noise level, by its spec.
        inputs: how many inputs the gate judges.
        dtype: that of the inputs.
        round: of the audit, as its header has it.
    """

    noises: dict[str, Chain]
    criterion: Criterion
    estimator: Estimator
    settings: Settings
    space: InputSpace
    normalize: Any
    gate: Gate | None
    inputs: int
    dtype: torch.dtype
    round: int = 1

    def could_gain(self, estimate: Estimate) -> bool:
        """Whether the result of an earlier round falls short of what this one asks."""
        settings, gate = self.settings, self.gate
        rtol = settings.rtol or DEFAULT_RTOL
        if gate and gate.exclude_wrong and estimate.wrong_without_noise:
            return False
        if estimate.status == "unreliable" or (isinstance(self.estimator, Auto) and estimate.status not in SIGNABLE):
            return True
        if gate:
            return not settles(estimate, gate, self.inputs, gate.negligible(rtol), self.estimator)
        if settings.samples:
            return estimate.samples < settings.samples
        return estimate.relative_half_width > rtol and estimate.interval[1] > (settings.limit or 0)


@dataclass(frozen=True, kw_only=True)
class Task:
    """One input, and the noise levels that it still needs."""

    index: int
    x: np.ndarray
    label: int | np.ndarray | None
    noises: tuple[str, ...]


@dataclass(frozen=True)
class TaskResult:
    """One result as JSON values.

    Attributes:
        refused: the method does not apply, which may well be so for every input.
    """

    record: dict[str, Any]
    pictures: dict[str, Any] | None = None
    refused: bool = False


def audit_inputs(
    network: Network, plan: AuditPlan, tasks: Iterable[Task], progress: Progress | None = None
) -> Generator[TaskResult, None, None]:
    """One outcome for each noise level of each task. Whatever goes wrong with an input is an outcome too."""
    for task in tasks:
        audited = None
        for noise in task.noises:
            try:
                started = time.perf_counter()
                audited = audited or _audited(network, plan, task)
                estimate = replace(_estimate(audited, plan, task.index, noise, progress, started), index=task.index)
                outcome = TaskResult(estimate.to_dict(), Pictures.of(task.x, estimate.examples).to_dict())
            except Exception as error:
                message = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {cause(error)}"
                (outcome,) = failed(plan, task.index, task.label, (noise,), message)
                outcome = replace(outcome, refused=isinstance(error, NotApplicable))
            yield outcome


def check_event(network: Network, plan: AuditPlan, label: int | np.ndarray | None) -> None:
    """Refuse an event that does not suit the model or the labels, once and not for each input."""
    target = None if label is None else np.zeros(np.size(label))
    plan.criterion.event(CleanOutputs(torch.zeros(network.classes, device="cpu"), 0, network.floored, target))


def _audited(network: Network, plan: AuditPlan, task: Task) -> AuditedInput:
    options = {"clip": plan.space.clip, "columns": plan.space.columns, "normalize": plan.normalize}
    return AuditedInput(network, torch.tensor(task.x), label=task.label, criterion=plan.criterion, **options)


def failed(plan: AuditPlan, index: int, label: Any, noises: tuple[str, ...], message: str) -> list[TaskResult]:
    label = label if plan.criterion.has_classes else None
    return [TaskResult(error_record(index, noise, label, plan.estimator.name, message)) for noise in noises]


def _estimate(
    audited: AuditedInput, plan: AuditPlan, index: int, noise: str, progress: Progress | None, started: float
) -> Estimate:
    # The key names the random stream, so a result depends on nothing else that the audit holds.
    problem, key = pose(audited, plan.noises[noise], plan.settings.max_seconds), (index, noise)
    if plan.gate is None:
        return solve(problem, plan.estimator, plan.settings, key=key, progress=progress, started=started)
    budget = SharedBudget(plan.estimator, plan.settings, started, progress)
    return estimate_for_gate(problem, budget, plan.gate, plan.inputs, key, share=0.5 ** (plan.round - 1))
