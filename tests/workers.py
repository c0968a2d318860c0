"""A stand-in for worker processes, which take seconds to start."""

from contextlib import contextmanager

from distributed import Client


@contextmanager
def cluster_of_threads(workers, *_):
    private = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    options = {"processes": False, "protocol": "tcp://", "threads_per_worker": 1, "memory_limit": 0}
    with Client(n_workers=workers, set_as_default=False, **options, **private) as client:
        yield client


def use_threads_for_workers(monkeypatch):
    monkeypatch.setattr("nnrare.study.cluster.connection.local_cluster", cluster_of_threads)
    monkeypatch.setattr("nnrare.cli.audit.preload_workers", lambda: "spawn")
