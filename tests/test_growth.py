"""Ten times the job takes at most ten times the work, counted in Python calls, and little more memory."""

import cProfile
import gc
import pstats
import tracemalloc
import weakref

import pytest

import nnrare
from nnrare.estimators.crude import Crude
from nnrare.problems import parse_problem
from nnrare.report.page import render
from tests.study.planes import NOISE, inputs_failing_with, plane

CHEAP = {"method": "crude", "samples": 10, "scout": False}


def calls(job):
    with cProfile.Profile() as profile:
        job()
    return pstats.Stats(profile).total_calls


def peak_bytes(job):
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def assert_linear(work, size):
    """Steps are compared, since a fixed cost would hide growth in a ratio of totals."""
    work(2)  # imports and caches
    first, double, tenfold = (work(factor * size) for factor in (1, 2, 10))
    assert (tenfold - double) / 8 <= 1.15 * (double - first)


@pytest.mark.slow
def test_an_audit_its_resumption_and_its_report_are_linear(tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)  # slow, and of a fixed size
    model = plane()

    def everything(count):
        out, x = tmp_path / "results.jsonl", inputs_failing_with([0.3] * count)
        out.unlink(missing_ok=True)
        for _ in range(2):
            nnrare.audit_dataset(model, x, NOISE, out=out, gate=nnrare.Gate(0.1), **CHEAP)
        results = nnrare.read_results(out)
        results.to_csv(tmp_path / "results.csv")
        return str(results), results.to_dict(), render(results)

    assert_linear(lambda count: calls(lambda: everything(count)), 15)


def test_a_comparison_is_linear_in_its_replications():
    problem = parse_problem("sum:steps=1,level=1")

    def compare(count):
        comparison = nnrare.compare(problem, methods=["crude"], samples=10, replications=count)
        return str(comparison), comparison.to_dict()

    assert_linear(lambda count: calls(lambda: compare(count)), 10)


@pytest.mark.parametrize("method", ["crude", "tilting", "pot"])
def test_memory_does_not_grow_with_the_samples(method):
    problem = parse_problem("sum:steps=1,level=1")
    few, many = (
        peak_bytes(lambda samples=samples: nnrare.estimate(problem, method=method, samples=samples, scout=False))
        for samples in (100_000, 1_000_000)
    )
    assert many < 1.5 * few


def test_finished_inputs_are_freed_without_waiting_for_pythons_collector():
    problems, alive = [], []

    def watching(problem, run):
        problems.append(weakref.ref(problem))
        alive.append(sum(each() is not None for each in problems))
        return Crude()(problem, run)

    watching.name = "watching"
    gc.disable()
    try:
        nnrare.audit_dataset(plane(), inputs_failing_with([0.3] * 3), NOISE, **{**CHEAP, "method": watching})
    finally:
        gc.enable()
    assert alive == [1, 1, 1]
