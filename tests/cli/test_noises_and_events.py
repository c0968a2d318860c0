"""A regressor on a table, and a property, through every command and every output."""

import csv
import json
from pathlib import Path

import pytest

from nnrare.cli import main
from tests.cases import tail
from tests.workers import use_threads_for_workers

CODE = """
import torch
import nnrare

def model():
    layer = torch.nn.Linear(2, 1)
    layer.load_state_dict({"weight": torch.tensor([[0.0, 2.0]]), "bias": torch.zeros(1)})
    return layer

drift = nnrare.Perturbation(lambda x, draws: x + draws, "gaussian:0.1", 1)

def too_high(outputs, label):
    return outputs[:, 0] - label - 0.6
"""
PROPERTY = """(declare-const X_0 Real) (declare-const X_1 Real) (declare-const Y_0 Real)
(assert (and (>= X_0 0) (<= X_0 1) (>= X_1 0) (<= X_1 1) (>= Y_0 1.9)))"""
TABLE = ["own.py:model", "--data", "patients.csv", "--noise", "gaussian:@errors.csv"]
AUDIT = ["audit", *TABLE, "--fails", "error:2", "--index", "all", "--rtol", "0.2"]


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own.py").write_text(CODE)
    Path("patients.csv").write_text("age,<b>sugar,y\n50,5.5,10.5\n40,5.25,10.5\n")
    Path("errors.csv").write_text("<b>sugar\n0.2\n")
    Path("p.vnnlib").write_text(PROPERTY)


def results(capfd, *words):
    assert main([*words, "--json"]) == 0
    return json.loads(capfd.readouterr().out)["results"]


def assert_holds(result, truth):
    low, high = (1.8 * (end - result["probability"]) for end in result["interval"])
    assert low <= truth - result["probability"] <= high


def test_every_output_speaks_of_the_event_and_the_columns(capfd):
    first, second = results(capfd, *AUDIT, "--out", "a.jsonl", "--csv", "a.csv")
    assert_holds(first, tail(3.75) + tail(6.25))
    assert_holds(second, 2 * tail(5))
    assert first["failure"]["stages"][0]["change"] in [f"<b>sugar 0.{digits} too high" for digits in range(76, 83)]
    with open("a.csv") as file:
        assert next(csv.DictReader(file))["failure"].endswith("the output ends above its target")
    assert main(["report", "a.jsonl", "-o", "a.html"]) == 0
    page = Path("a.html").read_text()
    assert "some output is 2 or more from its target" in page
    assert "&lt;b&gt;sugar 1.0 too" in page
    assert "<b>sugar" not in page
    assert "class" not in capfd.readouterr().out


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: Path("errors.csv").write_text("<b>sugar\n0.3\n"), "another version of a file that defines the noise"),
        (lambda: ["--fails", "change:2"], "fails error:2, not change:2"),
        (lambda: ["--csv", "errors.csv"], "would overwrite errors.csv"),
    ],
)
def test_resuming_notices_what_has_changed(change, message, capfd):
    first = results(capfd, *AUDIT, "--out", "a.jsonl")
    assert results(capfd, *AUDIT, "--out", "a.jsonl") == first
    more = change()
    assert main([*AUDIT, "--out", "a.jsonl", *(more if isinstance(more, list) else [])]) == 2
    assert message in capfd.readouterr().err


def test_the_gate():
    assert main([*AUDIT, "--fail-above", "1e-3"]) == 0
    assert main([*AUDIT, "--fail-above", "1e-5"]) == 3


def test_the_users_own_code_reaches_the_workers(capfd, monkeypatch):
    use_threads_for_workers(monkeypatch)
    words = [
        "audit",
        *TABLE[:3],
        "--noise",
        "own.py:drift",
        "--fails",
        "own.py:too_high",
        "--index",
        "1",
        "--rtol",
        "0.2",
    ]
    (here,), (there,) = results(capfd, *words), results(capfd, *words, "--workers", "1")
    assert_holds(here, tail(3))
    assert there["interval"] == here["interval"]


def test_the_tolerance_is_a_factor_on_the_files_scales(capfd):
    (found,) = results(capfd, "tolerance", *TABLE, "--fails", "change:2", "--probability", str(2 * tail(4)))
    assert found["interval"][0] < 1.25 < found["interval"][1]
    (safe,) = results(capfd, "audit", *TABLE[:3], "--noise", found["safe_noise"], "--fails", "change:2")
    assert tail(4) < safe["probability"] < 2.1 * tail(4)


def test_a_property_is_audited_and_compared(capfd):
    (result,) = results(capfd, "audit", "own.py:model", "--property", "p.vnnlib", "--report", "p.html")
    assert_holds(result, 0.05)
    assert "the property p.vnnlib is broken about 1 time in" in Path("p.html").read_text()
    words = ["--method", "crude", "--samples", "4000", "--replications", "2", "--reference", "0.05", "--json"]
    assert main(["compare", "own.py:model", "--property", "p.vnnlib", *words]) == 0
    assert_holds(json.loads(capfd.readouterr().out)["methods"][0]["runs"][0], 0.05)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--property", "p.vnnlib", "--noise", "gaussian:0.1"], "leave out --noise"),
        ([*TABLE[1:3], "--noise", "rotate:5", "--fails", "change:1"], "rotate needs images"),
        ([*TABLE[1:], "--label-column", "y"], "For a regressor's targets, pass --fails error:T"),
        ([*TABLE[1:], "--fails", "change:1", "--clip", "@errors.csv"], "put the low ends and then the high ends"),
    ],
)
def test_a_bad_command_gets_one_line(words, message, capfd):
    assert main(["audit", "own.py:model", *words]) == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert message in line
