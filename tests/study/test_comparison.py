import csv
import json
import math
from dataclasses import dataclass, replace

import pytest
from scipy import stats

import nnrare
from nnrare.cli import main
from nnrare.estimators.crude import Crude
from nnrare.problems import parse_problem

LIKELY = "sum:steps=1,level=2"


@dataclass(frozen=True)
class Halved:
    """Confidently wrong."""

    name = "halved"

    def __call__(self, problem, run):
        right, half = Crude()(problem, run), math.log(2)
        low, high = right.log_interval
        return replace(right, log_probability=right.log_probability - half, log_interval=(low - half, high - half))


def test_crude_samplings_row_is_what_theory_says():
    comparison = nnrare.compare(parse_problem(LIKELY), methods=["crude"], replications=200, evaluations=5000)
    (row,), truth = comparison.rows(), stats.norm.sf(2)
    deviation = math.sqrt(truth * (1 - truth) / 5000)
    assert row["mean"] == pytest.approx(truth, abs=4 * deviation / math.sqrt(200))
    assert (row["deviation"], row["error"] * truth) == pytest.approx((deviation, deviation), rel=0.2)
    assert row["upper_quartile"] - row["lower_quartile"] == pytest.approx(1.349 * deviation, rel=0.3)
    assert row["gain"] == pytest.approx(1, abs=0.4)
    assert row["coverage"] > 0.9
    assert (row["evaluations"], row["zeros"], comparison.disagreements) == (5000, 0, ())


def test_every_method_gets_the_same_cost_or_says_why_not():
    methods = ["crude", "cross-entropy", "pot", "asmussen-kroese"]
    comparison = nnrare.compare(parse_problem("mean"), methods=methods, replications=3, evaluations=50_000)
    assert [score.evaluations for score in comparison.scores] == [50_000] * 3
    assert comparison.scores[1].gain > 1000
    assert "not applicable  asmussen-kroese needs" in str(comparison)


@pytest.mark.parametrize(
    ("reference", "other"), [(None, "the reference"), ("none", "crude"), ("crude", "the reference")]
)
def test_a_wrong_method_is_named(reference, other):
    text = str(nnrare.compare(parse_problem(LIKELY), methods=[Halved(), "crude"], evaluations=1e4, reference=reference))
    (line,) = [line for line in text.splitlines() if line.startswith("disagreement")]
    assert line.startswith("disagreement    Halved() gives 0.")
    assert other in line
    assert ("overconfident   Halved()" in text) == (reference != "none")


def test_a_few_rare_hits_are_no_disagreement():
    problem = parse_problem("sum:steps=1,level=3.5")
    for seed in range(15):
        assert not nnrare.compare(problem, methods=["crude"], evaluations=2000, seed=seed).disagreements


def test_a_methods_runs_do_not_depend_on_its_neighbours():
    first, second = (
        nnrare.compare(parse_problem(LIKELY), methods=methods, samples=1000, replications=2).scores[-1].runs
        for methods in (["crude"], ["pot", "crude"])
    )
    assert first == second
    assert first[0] != first[1]


def test_equal_seconds():
    comparison = nnrare.compare(parse_problem(LIKELY), methods=["crude"], seconds=0.2, replications=2)
    assert comparison.to_dict()["budget"] == {"seconds": 0.2}
    assert all(any("--max-seconds" in warning for warning in run.warnings) for run in comparison.scores[0].runs)


def test_text_stays_text_in_csv_and_figures(tmp_path):
    comparison = nnrare.compare(parse_problem(LIKELY), methods=["crude"], samples=100, title="=1+$\\x$")
    comparison.save(tmp_path / "a.csv")
    comparison.save(tmp_path / "a.png")
    assert next(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))["problem"] == "'=1+$\\x$"


def test_the_command_on_a_network(tmp_path, capsys):
    files = [tmp_path / f"out.{suffix}" for suffix in ("csv", "json", "png")]
    arguments = "compare --noise gaussian:0.35 --method crude --method cross-entropy --replications 3 --reference crude"
    assert main([*arguments.split(), "--evaluations=5e4", "--json", *(f"--out={file}" for file in files)]) == 0
    document = json.loads(capsys.readouterr().out)
    assert document == json.loads(files[1].read_text())
    assert (document["format"], document["disagreements"]) == (1, [])
    assert [row["method"] for row in csv.DictReader(files[0].read_text().splitlines())] == ["crude", "cross-entropy"]
    assert files[2].read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "options",
    [
        "--noise gaussian:1",
        "--seconds 1 --samples 5",
        "--replications 1",
        "--reference 2",
        "--reference best",
        "--method crude --method crude",
        "--out table.xls",
        "--out absent/table.csv",
        "--problem walk",
    ],
)
def test_bad_usage_is_one_line(capsys, options):
    assert main(["compare", "example-1", *options.split()]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1
