"""Where an audit's work is done. Dask is imported only when a cluster is used."""

from collections.abc import Generator, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import torch

from nnrare.study.auditor import AuditPlan, Task, TaskResult
from nnrare.study.origins import Model
from nnrare.support.checks import whole
from nnrare.support.counts import MOST_WORKERS
from nnrare.support.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Workers:
    """In this process unless `workers` or `scheduler` is given.

    Attributes:
        threads: torch's threads in each worker.
        start_method: how `multiprocessing` starts local workers.
    """

    workers: int | None = None
    scheduler: str | None = None
    threads: int = 1
    start_method: str = "spawn"

    def __post_init__(self) -> None:
        if self.workers is not None and self.scheduler is not None:
            raise InputError("--workers starts a cluster and --scheduler joins one; give only one of them")
        if self.workers is not None:
            object.__setattr__(self, "workers", whole("workers", self.workers, MOST_WORKERS))

    @property
    def here(self) -> bool:
        return self.workers is None and self.scheduler is None

    def on_workers(
        self,
        model: Model,
        shape: tuple[int, ...],
        plan: AuditPlan,
        tasks: Iterator[Task],
        count: int,
        client: Any,
        kind: str,
    ) -> Generator[TaskResult, None, None]:
        """The outcomes of up to `count` tasks, from the scheduler's `client` or else from new local workers.

        Args:
            kind: the kind of device that `auto` stands for. Each has its own random numbers, so all workers use one.
        """
        from nnrare.study.cluster.connection import local_cluster
        from nnrare.study.cluster.dispatch import dispatch

        # On an accelerator it stays "auto", so that a worker can still turn to its CPU.
        if kind == "cpu":
            plan = replace(plan, settings=replace(plan.settings, device=kind))
        with ExitStack() as stack:
            if self.workers:
                gpus = torch.cuda.device_count() if kind == "cuda" and ":" not in str(plan.settings.device) else 0
                client = stack.enter_context(local_cluster(min(self.workers, count), gpus, self.start_method))
            load = model.loader(shared_files=self.scheduler is None)
            yield from dispatch(client, load, shape, plan, self.threads, tasks, count)
