import json

import pytest

from nnrare.cli import main
from tests.study.planes import NOISE, plane_files


@pytest.fixture
def audited(tmp_path, monkeypatch, capfd):
    """The JSON of an audit that left results.jsonl and first.html, and whose model and data have gone since."""
    monkeypatch.chdir(tmp_path)
    model, _, data = start = plane_files(tmp_path, [0.1, 0.2, 0.3])
    options = ["--noise", NOISE, "--index", "all", "--method", "crude", "--fail-above", "0.5", "--json"]
    assert main(["audit", *start, *options, "--out", "results.jsonl", "--report", "first.html"]) == 0
    for path in (model, data):
        (tmp_path / path).unlink()
    return json.loads(capfd.readouterr().out)


def test_the_file_alone_gives_the_same_page_and_the_same_json(audited, tmp_path, capfd):
    assert main(["report", "results.jsonl"]) == 0
    assert "Gate PASSED" in capfd.readouterr().out
    assert (tmp_path / "results.html").read_bytes() == (tmp_path / "first.html").read_bytes()
    assert main(["report", "results.jsonl", "--json", "--csv", "results.csv"]) == 0
    assert json.loads(capfd.readouterr().out) == audited
    assert (tmp_path / "results.csv").read_text().count("\n") == 4


@pytest.mark.parametrize("lines", [1, 3])
def test_an_unfinished_file_says_so_and_does_not_pass(lines, audited, tmp_path, capfd):
    path = tmp_path / "results.jsonl"
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:lines]) + '{"index":')
    assert main(["report", "results.jsonl", "-o", "page.html"]) == 0
    assert "Gate NOT SHOWN" in capfd.readouterr().out
    assert "unfinished" in (tmp_path / "page.html").read_text()


def test_bad_input_is_one_line_and_exit_code_2(audited, tmp_path, capfd):
    (tmp_path / "copy").write_bytes((tmp_path / "results.jsonl").read_bytes())
    for arguments in ("missing", "first.html", ".", "copy -o copy", "copy --csv results.jsonl"):
        assert main(["report", *arguments.split()]) == 2
        out, err = capfd.readouterr()
        assert (out, err.count("\n")) == ("", 1)
