"""Keep a Dask cluster's workers busy with an audit's inputs, a few chunks at a time, so that memory stays flat."""

import math
import pickle
import queue
import time
import uuid
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from itertools import islice

import cloudpickle
from distributed import Client, Future, KilledWorker
from torch import nn

from nnrare.core import Progress
from nnrare.study.auditor import AuditPlan, Task, TaskResult, failed
from nnrare.study.cluster.worker import Job, audit_chunk, device_kind
from nnrare.support.errors import InputError
from nnrare.support.text import cause

# Dask spends a few milliseconds on a task. A chunk this long hides that, and is little to lose when a run is stopped.
_CHUNK_SECONDS = 0.5
_LARGEST_CHUNK = 64
# One running and one waiting, so that a worker never waits for the client.
_CHUNKS_A_THREAD = 2
# How often to look for workers that have joined.
_POLL_SECONDS = 1.0


def remote_device(client: Client, name: str, progress: Progress | None) -> str:
    """The kind of device that the workers will use. It waits for the first worker."""
    try:
        while not client.nthreads():
            if progress:
                progress("waiting for a worker", 0, None)
            time.sleep(_POLL_SECONDS)
        return client.submit(device_kind, name, pure=False).result()
    except Exception as error:
        raise _cluster_error(error) from error


def dispatch(
    client: Client,
    load: Callable[[], nn.Module],
    shape: tuple[int, ...],
    plan: AuditPlan,
    threads: int,
    tasks: Iterator[Task],
    count: int,
) -> Generator[TaskResult, None, None]:
    """The outcomes of up to `count` tasks, as they finish."""
    try:
        payload = cloudpickle.dumps((load, shape, plan, threads))
    except Exception as error:
        raise InputError(
            f"the model cannot be sent to workers ({cause(error)}); name it as a file, or audit without workers"
        ) from error
    name = f"nnrare-{uuid.uuid4().hex}"
    dispatcher = _Dispatcher(client, name)
    try:
        client.register_plugin(Job(payload), name=name)
        yield from dispatcher.run(tasks, count)
        # An input that kills its worker takes its chunk's neighbours with it. Alone, it can harm only itself.
        for task in dispatcher.take_lost():
            yield from dispatcher.run(iter([task]), 1)
            if dispatcher.take_lost():
                yield from failed(plan, task.index, task.label, task.noises, "each worker that took this input died")
    except (Exception, CancelledError) as error:
        raise _cluster_error(error) from error
    finally:
        with suppress(Exception):
            client.cancel(list(dispatcher.running))
            client.unregister_worker_plugin(name)


class _Dispatcher:
    def __init__(self, client: Client, job_name: str) -> None:
        self._client, self._job_name = client, job_name
        self.running: dict[Future, list[Task]] = {}
        self._finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._lost: list[Task] = []
        self._seconds, self._timed = 0.0, 0

    def run(self, tasks: Iterator[Task], left: int) -> Iterator[TaskResult]:
        while True:
            room = _CHUNKS_A_THREAD * max(sum(self._client.nthreads().values()), 1)
            while len(self.running) < room and (chunk := list(islice(tasks, self._chunk_size(left, room)))):
                future = self._client.submit(audit_chunk, self._job_name, pickle.dumps(chunk), pure=False)
                self.running[future] = chunk
                future.add_done_callback(self._finished.put)
                left -= len(chunk)
            if not self.running:
                return
            with suppress(queue.Empty):
                yield from self._collect(self._finished.get(timeout=_POLL_SECONDS))

    def take_lost(self) -> list[Task]:
        lost, self._lost = self._lost, []
        return lost

    def _chunk_size(self, left: int, room: int) -> int:
        """Chunks shrink towards the end, so that the workers finish together."""
        by_time = _CHUNK_SECONDS * self._timed / self._seconds if self._seconds else 1
        return max(math.floor(min(by_time, left / (2 * room), _LARGEST_CHUNK)), 1)

    def _collect(self, future: Future) -> list[TaskResult]:
        chunk = self.running.pop(future)
        try:
            outcomes, seconds = pickle.loads(future.result())
        except KilledWorker:
            self._lost += chunk
            return []
        finally:
            future.release()
        self._seconds += seconds
        self._timed += len(chunk)
        return outcomes


def _cluster_error(error: BaseException) -> InputError:
    if isinstance(error, InputError):
        return InputError(f"on a worker: {error}")
    return InputError(
        f"the cluster failed with {type(error).__name__}: {cause(error)}; "
        "check that it is running, and that its machines have this version of nnrare and whatever the model imports"
    )
