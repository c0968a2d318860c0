"""`max_seconds` and `seconds` cover all the work. The clock here is a count of work, so nothing is really timed."""

import time

import numpy as np
import pytest
import torch

import nnrare
from nnrare.audits import input as audited
from nnrare.proof import reduction
from tests.cases import Function, assert_near, audit, plane, random_dense, tail


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    return now


CALLS = {
    "audit": lambda model, x, **options: nnrare.audit(model, x, "gaussian:1", **options).seconds,
    "points": lambda model, x, **options: nnrare.dominating_points(model, x, count=1, **options).seconds,
    "tolerance": lambda model, x, **options: nnrare.tolerance(model, x, rtol=0.2, **options).seconds,
    "data set": lambda model, x, **options: next(
        nnrare.audit_dataset(model, x[None], "gaussian:1", **options).records()
    )["seconds"],
    "gate": lambda model, x, **options: next(
        nnrare.audit_dataset(model, x[None], "gaussian:1", gate=nnrare.Gate(1e-3), **options).records()
    )["seconds"],
    "compare": lambda model, x: (
        nnrare.compare(model, x, "gaussian:1", methods=["crude"], replications=2, samples=10, reference="none")
        .scores[0]
        .runs[0]
        .seconds
    ),
}


@pytest.mark.parametrize("call", CALLS)
def test_the_reduction_is_counted(call, clock, monkeypatch):
    def slow(network):
        clock[0] += 7
        return reduction.reduce(network)

    monkeypatch.setattr(audited, "reduce", slow)
    monkeypatch.setattr(time, "perf_counter", lambda: clock.__setitem__(0, clock[0] + 1e-6) or clock[0])
    assert CALLS[call](plane(5), torch.zeros(2)) == pytest.approx(7, abs=0.5)


@pytest.mark.parametrize("call", [name for name in CALLS if name != "compare"])
def test_a_factorisation_that_would_overrun_the_limit_is_not_begun(call, monkeypatch):
    monkeypatch.setattr(audited, "reduce", lambda network: pytest.fail("it was begun"))
    assert CALLS[call](random_dense(0, 600, 800, 2), torch.zeros(600), max_seconds=0.2) > 0


def test_every_pass_of_the_model_is_within_the_limit_and_reported(clock):
    def margin(x):
        clock[0] += 1e-3 * len(x)
        return x[:, 0] - 2

    result = audit(Function(margin), dim=2, max_seconds=2, rtol=0.01)
    assert result.seconds == pytest.approx(clock[0])
    assert 1.5 < clock[0] <= 2.02
    assert_near(result, tail(2))


@pytest.mark.parametrize("shape", [(40, 30), (20, 30)])
def test_a_large_layer_is_reduced_without_an_svd(shape, monkeypatch):
    monkeypatch.setattr(reduction, "_SVD_WORK", 0)
    monkeypatch.setattr(np.linalg, "svd", lambda *_, **__: pytest.fail("an SVD"))
    weight = np.random.default_rng(0).normal(size=shape)
    weight[1], weight[2] = weight[0], 0
    reduced, basis = reduction.reduce(reduction.DenseNetwork((weight,), (np.zeros(len(weight)),)))
    assert basis @ basis.T == pytest.approx(np.eye(len(basis)))
    assert reduced.weights[0] @ basis == pytest.approx(weight)
