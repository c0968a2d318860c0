import csv
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
import torch

import nnrare
from nnrare.cli import main
from tests.study.planes import NOISE, numbers, plane_files

QUICK = ["--method", "crude", "--samples", "1000"]
NNRARE = [sys.executable, "-m", "nnrare"]


def document(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_help_needs_no_torch():
    commands = "".join(f"main(['{name}', '--help']);" for name in ("audit", "report", "tolerance"))
    code = f"import sys; from nnrare.cli import main; {commands} assert not {{'torch', 'numpy'}} & set(sys.modules)"
    assert (
        "--fail-above"
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    )


def test_the_default_audit_in_words(capfd):
    assert main(["audit", "--no-proof", "--rtol", "0.2"]) == 0
    out, err = capfd.readouterr()
    assert err == ""
    for words in (
        "clean accuracy   9",
        "Input 0, label 7, under gaussian:0.1",
        "(1 in ",
        "fails as",
        "nearest failure",
    ):
        assert words in out


def test_json_has_the_contracts_fields_for_each_input_and_noise(tmp_path, capfd):
    start = ["audit", *plane_files(tmp_path, [0.1, 0.2, 0.3]), "--method", "crude", "--confidence", "0.999"]
    assert main([*start, "--index", "2,0", "--noise", NOISE, "--noise", "uniform:2", "--json"]) == 0
    found = document(capfd.readouterr().out)
    assert found["format"] == 1
    assert [(each["index"], each["noise"]) for each in found["results"]] == [
        (index, noise) for index in (2, 0) for noise in (NOISE, "uniform:2")
    ]
    first = found["results"][0]
    assert {
        "label",
        "method",
        "log10_probability",
        "log10_interval",
        "status",
        "warnings",
        "evaluations",
        "seconds",
    } < set(first)
    assert first["interval"][0] < 0.3 < first["interval"][1]
    assert first["confidence"] == 0.999
    low, high = found["summaries"][0]["mean"]["interval"]
    assert low < 0.2 < high


def test_announcements_and_preprocessing_warnings_reach_the_user(tmp_path, capfd):

    data = nnrare.load_data()
    inverted = np.stack([255 - 255 * data.input(index)[0].numpy() for index in range(100)]).round().astype(np.uint8)
    np.savez(tmp_path / "inverted.npz", x=inverted, y=[data.label(index) for index in range(100)])
    command = ["audit", "--data", str(tmp_path / "inverted.npz"), *QUICK]
    assert main([*command, "--json"]) == 0
    out, err = capfd.readouterr()
    for words in ("rescaled", "inverted pixels"):
        assert words in err
        assert any(words in warning for warning in document(out)["results"][0]["warnings"])
    assert main(command) == 0
    out, err = capfd.readouterr()
    assert "inverted pixels" in out
    assert "rescaled" in err


def test_a_talkative_model_cannot_spoil_the_json(tmp_path, capfd):
    (tmp_path / "net.py").write_text(
        "import os\nfrom torch import nn\nprint('importing')\nclass Net(nn.Module):\n    def forward(self, x):\n"
        "        print('python')\n        os.write(1, b'compiled')\n        return x[:, :1].tanh()\n"
    )
    assert main(["audit", f"{tmp_path}/net.py:Net", *plane_files(tmp_path, [0.1])[1:], *QUICK, "--json"]) == 0
    out, err = capfd.readouterr()
    assert len(document(out)["results"]) == 1
    assert all(word in err for word in ("importing", "python", "compiled"))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("missing.onnx", "no file"),
        ("damaged.safetensors", "damaged"),
        ("--data missing.npy", "no file"),
        ("--data small.npy", "shape"),
        ("--noise gauss:0.1", "noise"),
        ("--noise gaussian:-1", "sigma"),
        ("--index 10000", "out of range"),
        ("--index 5:2", "selects nothing"),
        ("--device cuda:99", "no device"),
        ("--method guess", "no method"),
        ("--method big-jump", "areto"),
        ("--method big-jump --index 0:50 --out results.jsonl", "areto"),
        ("--rtol 0.1 --samples 10", "only one"),
        ("--clip 1,0", "clip"),
        ("--clip 0.2,0.5", "clip range"),
        ("--normalize 0,0", "normalize"),
        ("--confidence 95", "confidence"),
        ("--fail-above 2", "limit"),
        ("--gate-mean", "--fail-above"),
        ("--allow-share 0", "--fail-above"),
        ("--exclude-wrong", "--fail-above"),
        ("--workers 2 --scheduler tcp://127.0.0.1:0", "only one"),
        ("--out nowhere/results.jsonl", "no folder"),
        ("--report .", "is a folder"),
        ("--out same --csv same", "overwrite"),
        ("--data small.npy --csv small.npy", "overwrite"),
        ("--out small.npy", "not an nnrare result file"),
    ],
)
def test_bad_input_is_one_line_and_exit_code_2(arguments, words, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    np.save("small.npy", np.full((2, 9, 9), 200, np.uint8))  # rescaled, so there is a note to hold back
    (tmp_path / "damaged.safetensors").write_bytes(b"\x01" * 100)
    assert main(["audit", *arguments.split(), "--json"]) == 2
    out, err = capfd.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert words in err
    assert sorted(os.listdir()) == ["damaged.safetensors", "small.npy"]


def test_the_numbers_do_not_depend_on_the_callers_threads(capfd):
    answers = []
    for threads in (2, 1):
        torch.set_num_threads(threads)
        main(["audit", "--noise", "uniform:0.6", *QUICK, "--json"])
        answers.append(numbers(document(capfd.readouterr().out)["results"]))
        assert torch.get_num_threads() == threads
    assert answers[0] == answers[1]


def test_csv_and_page(tmp_path, capfd):
    files = ["--csv", str(tmp_path / "a.csv"), "--report", str(tmp_path / "a.html")]
    assert main(["audit", "--index", "0:12", "--noise", "gaussian:0.3", *QUICK, *files, "--json"]) == 0
    results = document(capfd.readouterr().out)["results"]
    with open(tmp_path / "a.csv", newline="") as file:
        assert [float(row["high"]) for row in csv.DictReader(file)] == [each["interval"][1] for each in results]
    assert "SHA-256 None" not in (tmp_path / "a.html").read_text()


def test_an_ascii_terminal(monkeypatch, tmp_path):
    with open(tmp_path / "terminal", "w", encoding="ascii") as terminal:
        monkeypatch.setattr(sys, "stdout", terminal)
        assert main(["audit", "--noise", "gaussian:0.3", *QUICK]) == 0
    assert "+/-" in (tmp_path / "terminal").read_text()


@pytest.mark.slow
def test_a_closed_pipe_keeps_the_gates_exit_code_and_start_up_is_light():
    code = (
        "import sys; from nnrare.cli import main; code = main(sys.argv[1:]);"
        "assert not {'distributed', 'matplotlib', 'cvxpy'} & set(sys.modules); sys.exit(code)"
    )
    command = [sys.executable, "-c", code, "audit", *QUICK, "--fail-above", "1e-9"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 3)


@pytest.mark.skipif(os.name != "posix", reason="it signals a process group")
@pytest.mark.parametrize(("stop", "place"), [("SIGINT", ["--workers", "2"]), ("SIGKILL", [])])
@pytest.mark.slow
def test_a_stopped_run_resumes_to_the_same_numbers(stop, place, tmp_path, capfd):
    out = tmp_path / "results.jsonl"
    # The model waits at input 6 for as long as this file exists, so the run is always stopped midway.
    (tmp_path / "wait").touch()
    (tmp_path / "net.py").write_text(
        "import os, time\nfrom torch import nn\nclass Net(nn.Module):\n    def forward(self, x):\n"
        f"        while x[:, 1].min() > 1e6 and os.path.exists({str(tmp_path / 'wait')!r}):\n"
        "            time.sleep(0.05)\n        return x[:, :1].tanh()\n"
    )
    x = np.full((8, 3), -1, np.float32)
    x[6, 1] = 1e9
    np.save(tmp_path / "x.npy", x)
    command = ["audit", f"{tmp_path}/net.py:Net", "--data", str(tmp_path / "x.npy"), "--index", "all", "--noise", NOISE]
    command += [*QUICK, "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A shell starts a background job with Ctrl-C ignored, and its children inherit that.
    alone = {"start_new_session": True, "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.default_int_handler)}
    with subprocess.Popen([*NNRARE, *command, *place, "--out", out], **alone, **pipes) as process:
        while process.poll() is None and not (out.exists() and out.read_text().count("\n") > 4):
            time.sleep(0.05)
        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, getattr(signal, stop))
        printed, said = process.communicate(timeout=120)
    if stop == "SIGINT":
        assert (process.returncode, printed) == (130, "")
        assert said.strip() == f"nnrare: interrupted; the same command resumes from {out}"
    assert not [child for child in psutil.wait_procs(children, 0)[1] if child.net_connections()]
    (tmp_path / "wait").unlink()
    answers = []
    for extra in (["--out", str(out)], []):
        assert main([*command, *extra]) == 0
        answers.append(numbers(document(capfd.readouterr().out)["results"]))
    assert answers[0] == answers[1]
    assert out.read_text().count("\n") == 9


def test_a_log_gets_lines_of_progress(tmp_path, monkeypatch, capfd):
    monkeypatch.setattr("nnrare.cli.console._LOG_SECONDS", 0)
    assert main(["audit", *plane_files(tmp_path, [0.1] * 3), "--index", "all", *QUICK]) == 0
    assert "nnrare: 2 of 3 results, about " in capfd.readouterr().err
