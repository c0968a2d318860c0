"""Start a Dask cluster on this machine, or join the user's own."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import dask
from distributed import Client, Nanny, Scheduler, SpecCluster

from nnrare.support.errors import InputError

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10
# Dask leaves these in the caller's environment.
_SET_BY_DASK = ("PYTHONHASHSEED", "__DASK_PARENT_PID")
# Ctrl-C reaches the whole process group. The client stops its workers, so they need not each print a traceback.
_IGNORE_INTERRUPTS = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"
# Every core has a busy worker, so nothing else should wake often. Dask's own environment makes malloc slow.
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.nanny.pre-spawn-environ": {},
    "distributed.worker.daemon": True,
}


@contextmanager
def local_cluster(workers: int, gpus: int = 0, start_method: str = "spawn") -> Iterator[Client]:
    """Processes of one thread each, which listen on loopback only and take the `gpus` in turn."""
    private = {"host": _LOOPBACK, "dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
    options = {"nthreads": 1, "memory_limit": 0, "silence_logs": logging.CRITICAL, "preload": [_IGNORE_INTERRUPTS]}
    nannies = {
        number: {"cls": Nanny, "options": {**private, **options, "env": environment}}
        for number, environment in enumerate(worker_environments(workers, gpus))
    }
    scheduler = {"cls": Scheduler, "options": {**private, "port": 0}}
    with ExitStack() as stack:
        stack.enter_context(dask.config.set({**_QUIET, "distributed.worker.multiprocessing-method": start_method}))
        for name in set(_SET_BY_DASK) - set(os.environ):
            stack.callback(os.environ.pop, name, None)
        try:
            cluster = stack.enter_context(SpecCluster(nannies, scheduler, silence_logs=logging.CRITICAL))
        except (OSError, RuntimeError) as error:
            raise InputError(
                f"the workers did not start ({error}); in a script, audit under if __name__ == '__main__'"
            ) from error
        yield stack.enter_context(Client(cluster, set_as_default=False))


@contextmanager
def remote_cluster(address: str) -> Iterator[Client]:
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address}; check that it is running, and write it as tcp://HOST:PORT"
        ) from error
    with client:
        yield client


def worker_environments(workers: int, gpus: int) -> list[dict[str, str]]:
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    cards = listed.split(",")[:gpus] if listed else [str(number) for number in range(gpus)]
    return [{"CUDA_VISIBLE_DEVICES": cards[number % gpus]} if gpus else {} for number in range(workers)]
