"""No output replaces an input, and one that fails loses nothing else."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import numpy_helper, parser
from PIL import Image
from safetensors.torch import save_file

import nnrare
from nnrare.cli import main
from nnrare.study.overwriting import require_no_input
from nnrare.support.bundled import DEFAULT_MODEL
from tests.study.planes import plane

QUICK = "--method crude --samples 100"
AUDIT = f"audit net.py:Net --weights w.safetensors --data images --labels labels.txt {QUICK}"
NET = """from torch import nn
import outputs_neighbour
def Net():
    open("settings.json").close()
    return nn.Sequential(nn.Linear(4, 2))
"""
needs_full_disk = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")
pytestmark = pytest.mark.filterwarnings("ignore::nnrare.NnrareWarning")


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("images").mkdir()
    Image.new("L", (2, 2), 9).save("images/a.png")
    texts = {"net.py": NET, "outputs_neighbour.py": "SIZE = 4", "labels.txt": "1\n", "settings.json": "{}"}
    for name, text in {**texts, "images/notes.txt": "scanned", "c.csv": "1,0\n0,1\n"}.items():
        Path(name).write_text(text)
    save_file(plane(4).state_dict(), "w.safetensors")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file() and path.suffix != ".pyc"}


def assert_refused(command, capfd):
    before = contents()
    capfd.readouterr()
    assert main(command.split()) == 2
    out, err = capfd.readouterr()
    assert (out, err.count("\n"), contents()) == ("", 1, before)
    assert " would " in err


INPUTS = ["net.py", "outputs_neighbour.py", "w.safetensors", "labels.txt", "images/a.png", "images/notes.txt"]


@pytest.mark.parametrize("name", INPUTS)
def test_no_input_is_replaced_under_any_name(name, capfd):
    assert main([*AUDIT.split(), "--out", "r.jsonl"]) == 0
    os.link(name, "hard.csv")
    os.symlink(name, "soft.csv")
    for path in (name, "hard.csv", "soft.csv"):
        for start in (f"{AUDIT} --csv", f"{AUDIT} --report", f"{AUDIT} --out", "report r.jsonl --csv"):
            assert_refused(f"{start} {path}", capfd)
    assert_refused(AUDIT.replace("audit", "compare") + " --out hard.csv", capfd)


@pytest.mark.parametrize(
    "command",
    [
        f"{AUDIT} --csv settings.json",
        "audit net:Net --csv net.py",
        "audit --csv c.csv --report link",
        "compare walk --out c.csv --out link.json",
        "compare box:covariance=c.csv --out c.csv",
        "compare --problem net.py:problem --out net.json",
        "compare --data images --out images/new.png",
        "audit --data t10k-images-idx3-ubyte --out t10k-labels-idx1-ubyte",
        "tail c.csv --plot link.png",
    ],
)
def test_other_ways_to_name_an_input(command, capfd):
    for link in ("link", "link.json", "link.png"):
        os.link("c.csv", link)
    os.link("net.py", "net.json")
    assert_refused(command, capfd)


def test_side_files_and_bundled_files(capfd):
    model = parser.parse_model('<ir_version: 10, opset_import: ["": 17]> g (float[N,4] x) => (y) { y = MatMul(x, w) }')
    model.graph.initializer.append(numpy_helper.from_array(np.ones((4, 2), np.float32), "w"))
    onnx.save(model, "m.onnx", save_as_external_data=True, location="side", size_threshold=0)
    assert_refused("audit m.onnx --csv side", capfd)
    for path in (DEFAULT_MODEL, *DEFAULT_MODEL.parents[1].glob("data/*.gz")):
        with pytest.raises(nnrare.InputError, match="would overwrite"):
            require_no_input(path, [])


@pytest.mark.parametrize("old", [False, True])
def test_a_result_file_protects_its_inputs_from_another_folder(old, monkeypatch):
    assert main([*AUDIT.split(), "--out", "r.jsonl"]) == 0
    if old:
        header, row = Path("r.jsonl").read_text().splitlines()
        kept = {key: value for key, value in json.loads(header).items() if key not in ("paths", "doubts")}
        Path("r.jsonl").write_text(f"{json.dumps(kept, separators=(',', ':'))}\n{row}\n")
    monkeypatch.chdir("images")
    results = nnrare.read_results("../r.jsonl")
    for path in ("notes.txt", "../r.jsonl", "../net.py"):
        for write in (results.to_csv, lambda path: nnrare.write_report(results, path)):
            with pytest.raises(nnrare.InputError, match="would overwrite"):
                write(path)
    with pytest.raises(nnrare.InputError, match="read as part of"):
        nnrare.audit_dataset(plane(4), ".", "gaussian:1", out="new.png")


def test_outputs_in_the_data_folder_can_be_written_again_and_resumed():
    command = f"{AUDIT} --out images/r.jsonl --csv images/r.csv --report images/r.html"
    assert [main(command.split()) for _ in range(2)] == [0, 0]
    assert Path("images/r.jsonl").read_text().count("\n") == 2


def test_a_failed_write_keeps_the_previous_file(monkeypatch, capfd):
    def full(cell):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("nnrare.study.export.inert", full)
    before = contents()
    assert main([*AUDIT.split(), "--csv", "c.csv"]) == 2
    assert contents() == before
    assert "c.csv cannot be written (No space" in capfd.readouterr().err


@needs_full_disk
def test_one_failing_file_does_not_lose_the_others(capfd):
    assert main([*AUDIT.split(), "--csv", "/dev/full", "--report", "a.html"]) == 2
    assert "Input 0" in capfd.readouterr().out
    assert Path("a.html").exists()


@needs_full_disk
@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize(
    "command", [f"audit {QUICK} --fail-above 0.5 --csv a.csv", f"compare walk {QUICK} --reference none --out a.csv"]
)
def test_a_lost_answer_is_one_line_and_the_files_are_still_written(command, closed, monkeypatch, capfd):
    with open("/dev/full", "w") as full:
        monkeypatch.setattr(sys, "stdout", None if closed else full)
        assert main(command.split()) == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert "standard output cannot be written" in line
    assert Path("a.csv").read_text().count("\n") == 2


@needs_full_disk
@pytest.mark.parametrize(
    ("redirection", "code"), [(">/dev/full", 2), (">&- 2>&-", 2), (">/dev/full 2>&1", 2), ("2>&-", 0)]
)
def test_the_exit_code_survives_the_end_of_the_process(redirection, code):
    done = subprocess.run(f"'{sys.executable}' -m nnrare --help {redirection}", shell=True, capture_output=True)
    assert done.returncode == code
    assert b"Traceback" not in done.stderr


FRAGILE = """import sys, torch
class Net(torch.nn.Module):
    def forward(self, x):
        if x.abs().max() > 1e4:
            {fault}
        return torch.stack([0 * x[:, 0], x[:, 0] - 1e5], 1)
"""


@pytest.mark.parametrize("fault", ["raise KeyError('too loud')", "sys.exit(0)", "raise EOFError"])
@pytest.mark.parametrize("command", ["audit --fail-above 0.1", "tolerance", "compare"])
def test_an_error_in_the_model_midway_is_one_line(command, fault, capfd):
    Path("fragile.py").write_text(FRAGILE.format(fault=fault))
    np.save("x.npy", np.zeros((1, 3)))
    assert main([*command.split(), "fragile.py:Net", "--data", "x.npy", "--noise", "gaussian:1e5"]) == 2
    out, err = capfd.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert ("SystemExit" if "exit" in fault else fault.split()[1].partition("(")[0]) in err
