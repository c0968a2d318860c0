"""Where an audit's work is done."""

from dataclasses import dataclass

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
