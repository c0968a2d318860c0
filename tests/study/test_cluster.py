"""Real clusters on loopback. Starting a worker takes seconds, so each test covers a good deal."""

import ipaddress
import os
import socket

import cloudpickle
import dask
import psutil
import pytest
import torch
from distributed import Client, LocalCluster
from torch import nn

import nnrare
from nnrare import InputError
from nnrare.cli.workers import preload_workers
from nnrare.study.cluster import connection as cluster
from nnrare.study.origins import Model
from tests.study.planes import NOISE, inputs_failing_with, numbers, plane

OPTIONS = {"method": "crude", "samples": 2000}


@pytest.fixture(scope="module")
def scheduler():
    """A cluster such as a user would run: one worker process, with two threads."""
    private = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    # A worker that is forked starts again at once after it is killed.
    config = {
        "distributed.scheduler.allowed-failures": 0,
        "distributed.worker.multiprocessing-method": preload_workers(),
    }
    with (
        dask.config.set(config),
        LocalCluster(n_workers=1, threads_per_worker=2, **private) as running,
    ):
        yield running.scheduler_address


@pytest.mark.slow
def test_local_workers_stay_on_loopback_and_survive_a_killing(tmp_path):
    x, noises = inputs_failing_with([0.1] * 40), [NOISE, "uniform:2"]
    others, environment, addresses = set(psutil.Process().children(recursive=True)), dict(os.environ), []

    def kill_a_worker(stage, done, total):
        if done == 10:
            started = set(psutil.Process().children(recursive=True)) - others
            listening = {
                process: [each.laddr.ip for each in process.net_connections() if each.status == psutil.CONN_LISTEN]
                for process in (psutil.Process(), *started)
            }
            addresses.extend(address for found in listening.values() for address in found)
            next(process for process in started if listening[process]).kill()

    results = nnrare.audit_dataset(
        plane(), x, noises, workers=2, out=tmp_path / "out", progress=kill_a_worker, **OPTIONS
    )
    assert numbers(results.records()) == numbers(nnrare.audit_dataset(plane(), x, noises, **OPTIONS).records())
    assert (tmp_path / "out").read_text().count("\n") == 81
    assert addresses
    assert all(ipaddress.ip_address(address).is_loopback for address in addresses)
    assert dict(os.environ) == environment


def test_a_schedulers_workers_need_none_of_the_clients_files(scheduler, tmp_path, monkeypatch):
    code = "from torch import nn\nclass Net(nn.Module):\n    def forward(self, x):\n        return x[:, :1] * 2\n"
    (tmp_path / "net.py").write_text(code)
    monkeypatch.chdir(tmp_path)  # the worker began in another folder, where this relative path means nothing
    x, gate = inputs_failing_with([0.1, 0.2, 0.3]), nnrare.Gate(0.25)
    there = nnrare.audit_dataset("net.py:Net", x, NOISE, labels=[0] * 3, scheduler=scheduler, gate=gate, **OPTIONS)
    assert numbers(there.records()) == numbers(
        nnrare.audit_dataset("net.py:Net", x, NOISE, labels=[0] * 3, gate=gate, **OPTIONS).records()
    )
    with Client(scheduler, set_as_default=False) as client:
        (plugins,) = client.run(lambda dask_worker: list(dask_worker.plugins)).values()
    assert not [name for name in plugins if "nnrare" in name]


def test_an_input_that_kills_its_worker_is_an_error_and_harms_no_other(scheduler):
    class Deadly(nn.Module):
        client = os.getpid()

        def forward(self, x):
            if os.getpid() != self.client and (x[:, 1] > 1e6).any():
                os._exit(1)
            return x[:, :1]

    x = inputs_failing_with([0.1] * 4)
    x[1, 1] = 1e9
    results = nnrare.audit_dataset(Deadly(), x, NOISE, labels=[0] * 4, scheduler=scheduler, **OPTIONS)
    assert [row.standing for row in results] == ["guaranteed", "error", "guaranteed", "guaranteed"]
    assert "died" in results.row(1).error


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_compiled_model_travels_without_its_file(tmp_path):
    torch.jit.script(plane()).save(tmp_path / "plane.pt")
    sent = cloudpickle.dumps(Model.read(tmp_path / "plane.pt", trust=True).loader(shared_files=False))
    (tmp_path / "plane.pt").unlink()
    assert cloudpickle.loads(sent)()(torch.ones(1, 3)).tolist() == [[0, 1]]


def test_an_absent_scheduler_is_one_clear_error(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            nnrare.audit_dataset(plane(), inputs_failing_with([0.1]), NOISE, scheduler=address, **OPTIONS)


def test_workers_take_the_visible_gpus_in_turn(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    assert [each["CUDA_VISIBLE_DEVICES"] for each in cluster.worker_environments(3, gpus=2)] == ["3", "5", "3"]
    assert cluster.worker_environments(2, gpus=0) == [{}, {}]
