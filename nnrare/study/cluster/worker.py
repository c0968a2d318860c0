"""What runs on a Dask worker. A scheduler imports this module too, so torch loads only inside the functions."""

import pickle
import sys
import threading
import time
import warnings
from functools import partial
from typing import Any

from distributed import Worker, WorkerPlugin, get_worker


class Job(WorkerPlugin):
    """One audit's model and plan. As a plugin it reaches every worker, also one that joins later or is restarted.

    Args:
        payload: a pickle of (a function that gives the model, an input's shape, the plan, the thread count).
    """

    def __init__(self, payload: bytes) -> None:
        self.payload = payload

    def setup(self, worker: Worker) -> None:
        self.threads = threading.local()


def audit_chunk(job_name: str, tasks: bytes) -> bytes:
    """A pickle of the tasks' outcomes, and of the seconds that they took."""
    from nnrare.study.threads import fixed_threads

    audit, threads = _prepared(get_worker().plugins[job_name])
    started = time.perf_counter()
    with fixed_threads(threads):
        outcomes = list(audit(pickle.loads(tasks)))
    # What a model prints is lost if the worker is stopped with it still in the buffer.
    sys.stdout.flush()
    return pickle.dumps((outcomes, time.perf_counter() - started))


def device_kind(name: str) -> str:
    """The kind of device that this name stands for on a worker."""
    from nnrare.support.devices import find_device

    return find_device(name).type


_preparing = threading.Lock()


def _prepared(job: Any) -> tuple[Any, int]:
    """Each of a worker's threads has its own copy of the model, since a module may keep state between calls."""
    from nnrare.networks import prepare
    from nnrare.study.auditor import audit_inputs
    from nnrare.study.threads import fixed_threads

    if not hasattr(job.threads, "prepared"):
        # The client has loaded the same model, and has made its announcements.
        with _preparing, warnings.catch_warnings(action="ignore"):
            load, shape, plan, threads = pickle.loads(job.payload)
            with fixed_threads(threads):
                network = prepare(load(), shape, plan.settings.device, plan.dtype, plan.criterion.reading)
            job.threads.prepared = partial(audit_inputs, network, plan), threads
    return job.threads.prepared
