"""The manual's examples run, and its links lead somewhere.

Each page's examples run in order, in a folder of small stand-ins for the files that they name. They run as written, but
on less: every budget, selection of inputs and count of replications is cut down, and workers are threads.
"""

import ast
import re
import shlex
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from shutil import copytree

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import nnrare
from nnrare.cli import cli, main
from nnrare.core.settings import Settings
from nnrare.study import selection
from nnrare.study.comparison import replications as comparison
from tests.workers import use_threads_for_workers

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

MOST = {"max_evaluations": 6000, "samples": 5000, "max_seconds": 0.2}
MOST_INPUTS = MOST_REPLICATIONS = 2

# Programs other than nnrare are not run. The targets and scripts that they name must exist, with those flags.
OTHER_PROGRAMS = ("make", "pip", "python", ".venv/bin/python", ".venv/bin/pip", ".ci/run")
# Nor are examples that hold one of these. They must parse, and what they import from nnrare must exist.
CANNOT_RUN = {
    "dask_jobqueue": "it needs a Slurm or Kubernetes cluster",
    "--scheduler": "it needs the address of a cluster",
    "replications=50": "it reruns a paper's tables, for an hour",
    "timm:": "it takes minutes for each photograph",
    "acas.onnx": "it needs the competition's network and property",
}

NET = """
from torch import nn

class Net(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Flatten(), nn.Linear(784, 20), nn.ReLU(), nn.Linear(20, 20), nn.ReLU(), nn.Linear(20, 10))
"""
_FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)


@dataclass(frozen=True)
class Example:
    text: str
    python: bool

    @property
    def words(self):
        return shlex.split(self.text, comments=True)

    @property
    def runs(self):
        return (self.python or self.words[0] == "nnrare") and not any(mark in self.text for mark in CANNOT_RUN)


def is_command(line):
    return line.split(" ")[0] in ("nnrare", *OTHER_PROGRAMS)


def examples(page):
    """A block is Python, or commands, or commands after a $ with their output, or just output."""
    for language, block in _FENCE.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            yield Example(block, python=True)
            continue
        lines = [line.strip() for line in block.replace("\\\n", " ").splitlines()]
        lines = [line for line in lines if line and not line.startswith("#")]
        commands = [line[2:] for line in lines if line.startswith("$ ")]
        if not commands and (language in ("sh", "bash", "shell") or any(map(is_command, lines))):
            commands = lines
        assert all(map(is_command, commands)), f"{page.name} uses a program that is not listed: {commands}"
        yield from (Example(command, python=False) for command in commands)


def prose(page):
    return _FENCE.sub("", page.read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory):
    folder, data, namespace = tmp_path_factory.mktemp("stand-ins"), nnrare.load_data(), {}
    x, y = np.stack([data.input(index).numpy() for index in range(20)]), [data.label(index) for index in range(20)]
    np.save(folder / "test.npy", x)
    np.savez(folder / "test.npz", x=x, y=y)
    header = ",".join(["label", *(f"pixel{number}" for number in range(784))])
    np.savetxt(folder / "test.csv", np.column_stack([y, x.reshape(20, -1)]), "%.4g", ",", header=header, comments="")
    for number, (image, label) in enumerate(zip(x, y, strict=True)):
        (folder / "images" / str(label)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.uint8(255 * image[0])).save(folder / "images" / str(label) / f"{number}.png")

    (folder / "net.py").write_text(NET)
    exec(NET, namespace)
    net = namespace["Net"]().eval()
    bundled = [layer for layer in nnrare.load_model().modules() if isinstance(layer, nn.Linear)]
    for own, trained in zip(list(net)[1::2], bundled, strict=True):
        own.load_state_dict(trained.state_dict())
    torch.save({"state_dict": net.state_dict()}, folder / "last.ckpt")
    with warnings.catch_warnings(action="ignore"):  # the newer exporter takes seconds
        torch.onnx.export(net, (torch.tensor(x[:1]),), folder / "model.onnx", dynamo=False)
    return folder


@pytest.fixture
def cut_down(monkeypatch):
    check, compare = Settings.__post_init__, comparison.compare

    def check_and_cut(settings):
        check(settings)
        for name, most in MOST.items():
            if (asked := getattr(settings, name)) or name == "max_evaluations":
                object.__setattr__(settings, name, min(asked or most, most))

    def select_few(indices, size, noises=1, seed=0):
        # The stand-ins hold fewer inputs than an example may ask for.
        if selection.is_random(indices):
            return select(f"random:{MOST_INPUTS}", min(size, 1000), noises, seed)
        chosen = select(indices, size if indices == "all" else max(size, 10_000), noises)
        return chosen[:MOST_INPUTS]

    select = selection.select
    monkeypatch.setattr(Settings, "__post_init__", check_and_cut)
    monkeypatch.setattr("nnrare.study.audit.select", select_few)
    monkeypatch.setattr(selection, "select", select_few)
    monkeypatch.setattr(
        comparison, "compare", lambda *given, **named: compare(*given, **named | {"replications": MOST_REPLICATIONS})
    )
    use_threads_for_workers(monkeypatch)


@pytest.mark.filterwarnings("ignore::nnrare.NnrareWarning")
@pytest.mark.usefixtures("cut_down")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(each.runs for each in examples(page))], ids=lambda page: page.name
)
def test_the_examples_run(page, stand_ins, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(copytree(stand_ins, tmp_path / "folder"))
    monkeypatch.setattr(sys, "path", sys.path.copy())
    for name in ("old.jsonl", "new.jsonl") if page.name == "README.md" else ():
        nnrare.audit_dataset(nnrare.load_model(), "test.npz", "gaussian:0.3", index=0, rtol=0.5, out=name)
    for example in filter(lambda each: each.runs, examples(page)):
        if example.python:
            # A block that opens with a file's name is that file.
            if name := re.match(r"# (\w+\.py)\n", example.text):
                Path(name[1]).write_text(example.text)
            exec(compile(example.text, page.name, "exec"), {"__name__": "__main__"})
            continue
        capfd.readouterr()
        code, (out, err) = main(example.words[1:]), capfd.readouterr()
        blocked = "--fail-above" in example.words and "Gate PASSED" not in out + err
        assert code == (3 if blocked else 0), f"{example.text}\n{err}"
        assert out


def assert_exists(words):
    """That this command's program or target exists, and knows each of its flags."""
    program, *rest = words
    flags = [word.partition("=")[0] for word in rest if word.startswith("--")]
    if program == "nnrare":
        command = cli.commands[rest[0]] if rest and not rest[0].startswith("-") else cli
        assert set(flags) <= {"--help", *(flag for option in command.params for flag in option.opts)}, words
    elif program == "make":
        targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
        assert {word for word in rest if "=" not in word} <= set(targets), words
    elif program.endswith("python") and rest:
        name = rest[1].replace(".", "/") if rest[0] == "-m" else rest[0].removesuffix(".py")
        (script,) = [path for path in (ROOT / f"{name}.py", ROOT / name / "__main__.py") if path.exists()]
        # A script's flags may come from a frame that it imports.
        imported = re.findall(r"^from ([\w.]+) import", script.read_text(), re.MULTILINE)
        files = [script, *(ROOT / f"{module.replace('.', '/')}.py" for module in imported)]
        source = "".join(file.read_text(encoding="utf-8") for file in files if file.exists())
        assert all(f'"{flag}"' in source for flag in flags if flag != "--help"), words
    elif program == ".ci/run":
        assert (ROOT / program).exists()
    elif rest[:1] == ["install"]:
        extras = re.findall(r"\w+", "".join(re.findall(r"\[.*?\]", " ".join(rest))))
        assert all(f"\n{extra} = [" in (ROOT / "pyproject.toml").read_text() for extra in extras), words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_what_is_not_run_names_only_what_exists(page):
    for example in examples(page):
        if not example.python:
            assert_exists(example.words)
        elif not example.runs:
            imports = [node for node in ast.parse(example.text).body if ast.unparse(node).startswith("from nnrare")]
            exec("\n".join(map(ast.unparse, imports)), {})
    # A command inside a sentence may stand for many, with words such as FILE.
    for span in re.findall(r"`([^`]+)`", prose(page)):
        if is_command(command := " ".join(span.split())):
            assert_exists(shlex.split(command))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_resolves_and_every_page_and_image_is_linked():
    linked = set()
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
            path, _, anchor = link.partition("#")
            target = (page.parent / path).resolve() if path else page
            assert target.exists(), f"{page.name}: {link}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {link}"
            linked.add(target)
    assert {path.resolve() for path in (ROOT / "docs").rglob("*.*")} <= linked
