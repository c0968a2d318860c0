import csv

import pytest

from nnrare.papers import peaks_over_threshold as paper
from nnrare.papers.common import Workspace


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    monkeypatch.setattr(paper, "_SAMPLES", 30_000)
    return Workspace(tmp_path, quick=True)


def table(workspace, number):
    lines = (workspace.out / f"table-{number}.csv").read_text().splitlines()
    return {row["method"]: row for row in csv.DictReader(lines)}


@pytest.mark.slow
def test_the_sample_mean(workspace):
    paper.sample_mean(workspace, 2)
    for number, method, truth in ((1, "IS", 1.0507e-6), (2, "IS", 1.2698e-10), (3, "CMC", 9.962e-8)):
        row = table(workspace, number)[method]
        assert float(row["reference"]) == pytest.approx(truth, rel=1e-4)
        assert float(row["mean"]) == pytest.approx(truth, rel=0.05)
    assert all(set(printed) <= set(table(workspace, number)) for number, printed in list(paper.PRINTED.items())[:6])


@pytest.mark.slow
def test_the_other_tables_and_figures_are_written(workspace, monkeypatch):
    paper.fitted_tails(workspace)
    monkeypatch.setattr(paper, "_SAMPLES", 2000)
    for experiment in (paper.random_walk, paper.mnist, paper.queue):
        experiment(workspace, 2)
    assert all("POT-0.999" in table(workspace, number) for number in range(7, 18))
    assert all(3e-7 < float(table(workspace, number)["MC"]["reference"]) < 1.3e-6 for number in range(7, 14))
    assert {path.stem for path in workspace.out.glob("*.png")} == {"figure-2", "figure-4", "thresholds"}
