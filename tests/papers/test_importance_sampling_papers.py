"""The script frame, and the quicker experiments of the three papers on fixed proposals."""

import csv
import runpy
from pathlib import Path

import pytest

from nnrare.papers import (
    adaptive_importance_sampling,
    curse_of_dimensionality,
    peaks_over_threshold,
    probabilistic_efficiency,
    small_sample_importance_sampling,
)
from nnrare.papers.common import Workspace, run_script

PAPERS = (
    adaptive_importance_sampling,
    curse_of_dimensionality,
    peaks_over_threshold,
    probabilistic_efficiency,
    small_sample_importance_sampling,
)


def table(paper, name, folder):
    assert run_script(None, paper.EXPERIMENTS, ["--out", str(folder), "--quick", "--only", name]) == 0
    with (folder / f"{name}.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("paper", PAPERS)
def test_each_script_runs_its_papers_experiments(paper):
    script = Path(__file__).parents[2] / "scripts" / f"{paper.__name__.rpartition('.')[2]}.py"
    assert runpy.run_path(str(script))["EXPERIMENTS"] is paper.EXPERIMENTS


def test_table_1_matches_the_exact_values_and_the_papers_widths(tmp_path):
    for row in table(probabilistic_efficiency, "table-1", tmp_path):
        assert abs(float(row["estimate"]) - float(row["exact"])) < 2 * float(row["half_width"])
        assert float(row["half_width"]) == pytest.approx(float(row["paper_half_width"]), rel=0.15, abs=0)


@pytest.mark.slow
def test_table_2_is_flat_in_the_points_and_its_interval_widens(tmp_path):
    rows = table(probabilistic_efficiency, "table-2", tmp_path)
    assert all(abs(float(row["estimate"]) - float(row["exact"])) < 2 * float(row["half_width"]) for row in rows)
    assert float(rows[9]["half_width"]) > 1.5 * float(rows[0]["half_width"])
    assert (tmp_path / "figure-2.png").read_bytes().startswith(b"\x89PNG")


def test_theorem_1s_table_ends_with_a_refusal(tmp_path):
    *rows, refused = table(curse_of_dimensionality, "theorem-1", tmp_path)
    assert all(float(row["lower_bound"]) < float(row["exact"]) < float(row["upper_bound"]) for row in rows)
    assert refused["refused"]
    assert not refused["lower_bound"]


def test_two_sided_accuracy_follows_the_theorem(tmp_path):
    for row in table(small_sample_importance_sampling, "two-sided-accuracy", tmp_path):
        if row["steps"] == "400":
            assert float(row["accuracy"]) == pytest.approx(float(row["theory_accuracy"]), abs=0.02)


def test_a_seed_fixes_a_scripts_results(tmp_path):
    def written(seed):
        probabilistic_efficiency.table_1(Workspace(tmp_path, seed=seed))
        return (tmp_path / "table-1.csv").read_text()

    assert written(1) == written(1) != written(2)


@pytest.mark.parametrize("flags", [[], ["--out", "{file}"], ["--out", "{file}2", "--only", "table-9"]])
def test_bad_flags_give_one_line(tmp_path, capsys, flags):
    (tmp_path / "taken").touch()
    arguments = [flag.format(file=tmp_path / "taken") for flag in flags]
    assert run_script(None, probabilistic_efficiency.EXPERIMENTS, arguments) == 2
    assert capsys.readouterr().err.count("\n") == 1
