"""Audit one input at each noise level. The same code runs in this process and on a worker."""

import time
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from nnrare.audits.solve import solve
from nnrare.audits.subject import Subject
from nnrare.core.result import Estimate
from nnrare.core.run import Progress
from nnrare.core.settings import Settings
from nnrare.estimators import Estimator
from nnrare.laws import Law
from nnrare.networks import Network
from nnrare.study.garbage import Sweeper
from nnrare.study.gate import Gate, estimate_for_gate
from nnrare.study.pictures import Pictures
from nnrare.study.probing import Prober
from nnrare.study.rows import error_record
from nnrare.support.errors import InputError, NotApplicable
from nnrare.support.text import cause


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What is the same for every input.

    Attributes:
        laws: each noise level, by its spec.
        inputs: how many inputs the gate judges.
        dtype: that of the inputs.
    """

    laws: dict[str, Law]
    estimator: Estimator
    settings: Settings
    clip: tuple[float, float] | None
    normalize: Any
    gate: Gate | None
    inputs: int
    dtype: torch.dtype


@dataclass(frozen=True, kw_only=True)
class Task:
    """One input, and the noise levels that it still needs."""

    index: int
    x: np.ndarray
    label: int | None
    noises: tuple[str, ...]


@dataclass(frozen=True)
class Outcome:
    """One result as JSON values.

    Attributes:
        refused: the method does not apply, which may well be so for every input.
    """

    record: dict[str, Any]
    pictures: dict[str, Any] | None = None
    refused: bool = False


class Auditor:
    """One network and one plan, for as many tasks as come."""

    def __init__(self, network: Network, plan: Plan) -> None:
        self._network, self._plan, self._sweeper = network, plan, Sweeper()

    def audit(self, tasks: Iterable[Task], progress: Progress | None = None) -> Generator[Outcome, None, None]:
        for task in tasks:
            self._sweeper.sweep_if_due()
            yield from _audit_input(self._network, self._plan, task, progress)


def _audit_input(network: Network, plan: Plan, task: Task, progress: Progress | None) -> Iterator[Outcome]:
    """One outcome for each of the task's noise levels. Whatever goes wrong with this input is an outcome too."""
    subject = None
    for noise in task.noises:
        try:
            started = time.perf_counter()
            subject = subject or Subject(
                network, torch.tensor(task.x), label=task.label, clip=plan.clip, normalize=plan.normalize
            )
            estimate = replace(_estimate(subject, plan, task.index, noise, progress, started), index=task.index)
            outcome = Outcome(estimate.to_dict(), Pictures.of(task.x, estimate.examples).to_dict())
        except Exception as error:
            message = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {cause(error)}"
            record = error_record(task.index, noise, task.label, plan.estimator.name, message)
            outcome = Outcome(record, refused=isinstance(error, NotApplicable))
        yield outcome


def failed(plan: Plan, index: int, label: int | None, noises: tuple[str, ...], message: str) -> list[Outcome]:
    return [Outcome(error_record(index, noise, label, plan.estimator.name, message)) for noise in noises]


def _estimate(
    subject: Subject, plan: Plan, index: int, noise: str, progress: Progress | None, started: float
) -> Estimate:
    # The key names the random stream, so a result depends on nothing else that the audit holds.
    problem, key = subject.problem(plan.laws[noise], plan.settings.max_seconds), (index, noise)
    if plan.gate is None:
        return solve(problem, plan.estimator, plan.settings, key=key, progress=progress, started=started)
    return estimate_for_gate(
        problem, Prober(plan.estimator, plan.settings, started, progress), plan.gate, plan.inputs, key
    )
