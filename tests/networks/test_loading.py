import argparse
import itertools
import pickle
import runpy
import subprocess
import sys
import warnings
from collections import OrderedDict
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch import nn

from nnrare.audits.task.check import check_preprocessing
from nnrare.datasets import load_data
from nnrare.networks import load_model, model_fingerprint, prepare
from nnrare.support.bundled import DEFAULT_MODEL, MODELS
from nnrare.support.errors import InputError, NnrareWarning

CPU = torch.device("cpu")
CODE = """
from __future__ import annotations
from dataclasses import dataclass
import torch
from torch import nn
from nnrare_test_neighbour import WIDTH

@dataclass
class Settings:
    width: int = WIDTH

class Net(nn.Module):
    def __init__(self, width=Settings().width):
        super().__init__()
        self.first, self.last = nn.Linear(4, width), nn.Linear(width, 3)

    def forward(self, x):
        return self.last(self.first(x).tanh())

class Sized(Net):
    def __init__(self, width):
        super().__init__(width)

def build():
    return Net()

def wide():
    return Net(9)

instance = Net()
number = 3
"""


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def mlp(*sizes):
    layers = [layer for pair in itertools.pairwise(sizes) for layer in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def assert_same(loaded, model, inputs=4):
    x = 3 * torch.randn(7, inputs)
    with torch.no_grad():
        torch.testing.assert_close(loaded(x), model.eval()(x))


def guessed(path):
    with pytest.warns(NnrareWarning, match="architecture is a guess"):
        return load_model(path)


def refusal(*args, **kwargs):
    with pytest.raises(InputError) as caught:
        load_model(*args, **kwargs)
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(("name", "least"), [("mlp_20x20", 0.95), ("mlp_100", 0.97)])
def test_bundled_networks_load_quietly_and_are_accurate(name, least):
    with warnings.catch_warnings(action="error"):
        data = load_data()
        clean = check_preprocessing(prepare(load_model(MODELS / f"{name}.safetensors"), data.shape, CPU), data)
    assert clean.accuracy > least
    assert (clean.count, clean.warnings) == (1000, [])


@pytest.mark.slow
def test_the_default_audit_imports_nothing_slow():
    slow = {"onnx", "onnxruntime", "torchvision", "PIL", "sympy", "torch._dynamo"}
    code = (
        "import sys; from nnrare.networks import *; from nnrare.datasets import *;"
        "from nnrare.audits.task.check import *;"
        "data = load_data();"
        f"check_preprocessing(prepare(load_model(), data.shape, 'cpu'), data); print(sys.modules.keys() & {slow})"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_twelve_equal_layers_keep_their_order(tmp_path):
    model = mlp(*[4] * 13)
    save_file(model.state_dict(), tmp_path / "deep.safetensors")
    torch.save(dict(sorted(model.state_dict().items())), tmp_path / "sorted.pt")
    for name in ("deep.safetensors", "sorted.pt"):
        loaded = guessed(tmp_path / name)
        assert all(torch.equal(*pair) for pair in zip(loaded.parameters(), model.parameters(), strict=True))


def test_named_layers_are_ordered_by_their_sizes_or_by_the_file(tmp_path):
    def named(model, names):
        return {
            f"{name}.{role}": tensor
            for name, layer in zip(names, model[::2], strict=True)
            for role, tensor in layer.state_dict().items()
        }

    model = mlp(4, 5, 5, 5, 3)
    save_file(named(model, ["input", "hidden1", "hidden2", "head"]), tmp_path / "a.safetensors")
    assert_same(guessed(tmp_path / "a.safetensors"), model)
    tensors = named(model, ["input", "middle", "late", "head"])
    torch.save(tensors, tmp_path / "b.pt")
    assert_same(guessed(tmp_path / "b.pt"), model)
    save_file(tensors, tmp_path / "b.safetensors")
    assert "more than one order" in refusal(tmp_path / "b.safetensors")


@pytest.mark.parametrize(
    "wrap",
    [
        lambda state: {"model_state_dict": state, "optimizer_state_dict": {"state": {0: {"exp_avg": torch.ones(3)}}}},
        lambda state: {
            "state_dict": {f"model.{name}": tensor for name, tensor in state.items()}
            | {"criterion.weight": torch.ones(3)}
        },
        lambda state: {"run": {"best": {f"module.{name}": tensor for name, tensor in state.items()}}},
        lambda state: {"net": state, "args": argparse.Namespace(out=Path("x")), "acc": np.float64(1), "h": np.ones(2)},
    ],
)
def test_checkpoints_are_unwrapped_without_trust(tmp_path, wrap):
    model = mlp(4, 5, 3)
    torch.save(wrap(model.state_dict()), tmp_path / "last.ckpt")
    assert_same(guessed(tmp_path / "last.ckpt"), model)


def test_a_file_saved_on_cuda_loads(tmp_path, monkeypatch):
    model = mlp(4, 5, 3)
    with monkeypatch.context() as patch:
        patch.setattr(torch.serialization, "location_tag", lambda storage: "cuda:0")
        torch.save(model.state_dict(), tmp_path / "cuda.pt", _use_new_zipfile_serialization=False)
    assert b"cuda:0" in (tmp_path / "cuda.pt").read_bytes()
    assert_same(guessed(tmp_path / "cuda.pt"), model)


@pytest.mark.parametrize(
    "middle",
    [
        lambda: [nn.BatchNorm1d(8), nn.ReLU(), nn.Dropout()],
        lambda: [nn.ReLU(), nn.BatchNorm1d(8)],
        lambda: [],
    ],
)
def test_a_sequentials_numbers_place_its_activations(tmp_path, middle):
    model = nn.Sequential(nn.Linear(4, 8), *middle(), nn.Linear(8, 3, bias=False))
    model(torch.randn(30, 4))
    save_file(model.state_dict(), tmp_path / "m.safetensors")
    assert_same(guessed(tmp_path / "m.safetensors"), model)


def test_named_batch_norm_is_placed_by_its_means_or_refused(tmp_path):
    layers = {"fc1": nn.Linear(4, 8), "bn1": nn.BatchNorm1d(8), "relu": nn.ReLU(), "fc2": nn.Linear(8, 3)}
    model = nn.Sequential(OrderedDict(layers))
    model(torch.randn(30, 4))
    torch.save(model.state_dict(), tmp_path / "m.pt")
    assert_same(guessed(tmp_path / "m.pt"), model)
    model.bn1.running_mean.abs_()
    torch.save(model.state_dict(), tmp_path / "m.pt")
    assert "before or after the activation" in refusal(tmp_path / "m.pt")


@pytest.mark.parametrize(
    ("layers", "reason"),
    [
        (lambda: [nn.Conv2d(1, 2, 3), nn.Linear(8, 3)], "convolution"),
        (lambda: [nn.Linear(4, 8), nn.LayerNorm(8), nn.Linear(8, 3)], "neither a linear layer"),
        (lambda: [nn.Linear(4, 8), nn.PReLU(), nn.Linear(8, 3)], "neither a linear layer"),
        (lambda: [nn.Linear(4, 8), nn.ReLU(), nn.Linear(12, 3)], "do not form one chain"),
    ],
)
def test_an_undetermined_architecture_is_refused_with_the_remedy(tmp_path, layers, reason):
    torch.save(nn.Sequential(*layers()).state_dict(), tmp_path / "m.pt")
    message = refusal(tmp_path / "m.pt")
    assert reason in message
    assert "model.py:Net --weights m.pt" in message


def test_two_models_in_a_checkpoint_are_not_chosen_between_silently(tmp_path):
    first, second = mlp(4, 3), mlp(4, 3)
    torch.save({"student": first.state_dict(), "teacher": second.state_dict()}, tmp_path / "m.pt")
    assert "several sets of weights (student, teacher)" in refusal(tmp_path / "m.pt")
    torch.save({"ema": first.state_dict(), "model": second.state_dict()}, tmp_path / "m.pt")
    with pytest.warns(NnrareWarning) as caught:
        assert_same(load_model(tmp_path / "m.pt"), second)
    assert "using model" in str(caught[0].message)


@pytest.mark.parametrize("suffix", [".safetensors", ".pt", ".onnx", ".pt2", ".h5"])
@pytest.mark.parametrize("contents", [None, b"", b"<html>Not found</html>", b"version https://git-lfs.github.com/spec"])
def test_bad_files_give_one_line_that_names_them(tmp_path, suffix, contents, capfd):
    path = tmp_path / f"model{suffix}"
    if contents is not None:
        path.write_bytes(contents)
    assert path.name in refusal(path, trust=True)
    assert capfd.readouterr() == ("", "")


def test_truncated_files_are_called_damaged(tmp_path):
    torch.save(mlp(4, 50, 3).state_dict(), tmp_path / "m.pt")
    for source in (tmp_path / "m.pt", DEFAULT_MODEL):
        path = tmp_path / f"cut{source.suffix}"
        path.write_bytes(source.read_bytes()[:-500])
        assert "damaged" in refusal(path)


def test_a_pickle_runs_no_code_without_trust(tmp_path):
    class Payload:
        def __reduce__(self):
            return Path.touch, (tmp_path / "touched",)

    torch.save({"state_dict": mlp(4, 3).state_dict(), "extra": Payload()}, tmp_path / "m.ckpt")
    assert "--trust" in refusal(tmp_path / "m.ckpt")
    assert not (tmp_path / "touched").exists()


class Viewing(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.ReLU(), nn.Linear(5, 3))

    def forward(self, x):
        return self.body(x.view(x.size(0), -1)).softmax(dim=1)


def exported(rows, **options):
    return lambda model, path: torch.export.save(torch.export.export(model, (torch.rand(rows, 4),), **options), path)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("whole.pt", lambda model, path: torch.save(nn.Sequential(model.body, nn.Softmax(dim=1)), path)),
        ("traced.pt", lambda model, path: torch.jit.save(torch.jit.trace(model, torch.rand(1, 4)), path)),
        ("one.pt2", exported(1)),
        ("three.pt2", exported(3)),
        ("free.pt2", exported(3, dynamic_shapes=[{0: torch.export.Dim("batch")}])),
    ],
)
def test_formats_that_can_run_code_need_trust_and_are_then_dense(tmp_path, name, save):
    model = Viewing().eval().requires_grad_(False)
    save(model, tmp_path / name)
    assert "--trust" in refusal(tmp_path / name)
    loaded = pickle.loads(cloudpickle.dumps(load_model(tmp_path / name, trust=True)))
    assert_same(loaded, model)
    network = prepare(loaded, (4,), CPU)
    assert_same(network, model.body)
    assert network.differentiable
    assert [weight.shape for weight in network.dense.weights] == [(5, 4), (3, 5)]


def test_an_exported_transformer_with_a_fixed_batch_runs_quietly(tmp_path, capfd):
    layer = nn.TransformerEncoderLayer(2, 1, 4, batch_first=True, norm_first=True)
    model = nn.Sequential(nn.Unflatten(1, (2, 2)), layer, nn.Flatten(), nn.Linear(4, 3)).eval()
    exported(1)(model, tmp_path / "m.pt2")
    with warnings.catch_warnings(action="error"):
        network = prepare(load_model(tmp_path / "m.pt2", trust=True), (4,), CPU)
    assert_same(network, model)
    assert network.differentiable
    assert capfd.readouterr() == ("", "")


@pytest.fixture
def code(tmp_path, monkeypatch):
    (tmp_path / "nnrare_test_neighbour.py").write_text("WIDTH = 5")
    (tmp_path / "nnrare_test_model.py").write_text(CODE)
    monkeypatch.chdir(tmp_path)
    model = nn.Sequential(OrderedDict(first=nn.Linear(4, 5), tanh=nn.Tanh(), last=nn.Linear(5, 3)))
    torch.save({"state_dict": {f"net.{name}": tensor for name, tensor in model.state_dict().items()}}, "w.ckpt")
    yield model
    for name in ("nnrare_test_neighbour", "nnrare_test_model"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("name", [".py:Net", ".py:build", ".py:instance", ":Net", ":instance"])
def test_the_users_code_is_filled_with_its_weights(code, name):
    generator, search_path = torch.get_rng_state(), list(sys.path)
    loaded = load_model(f"nnrare_test_model{name}", weights="w.ckpt")
    assert torch.equal(torch.get_rng_state(), generator)
    assert sys.path == search_path
    assert not loaded.training
    assert_same(pickle.loads(cloudpickle.dumps(loaded)), code)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        (".py:Missing", "choose one of Settings, Net"),
        (".py:Sized", "a function without arguments"),
        (".py:number", "gives a int"),
        (".py:wide", "size mismatch"),
        (".py", "name the model in it"),
        ("_absent.py:Net", "there is no file"),
        ("_absent:Net", "No module named"),
    ],
)
def test_faults_in_the_users_code_give_one_line(code, name, reason):
    assert reason in refusal(f"nnrare_test_model{name}", weights=None if name == ".py" else "w.ckpt")


def test_weights_must_fit_exactly_and_are_never_ignored(code):
    torch.save(code.state_dict() | {"extra.weight": torch.ones(1)}, "more.pt")
    assert "the model lacks extra.weight" in refusal("nnrare_test_model.py:Net", weights="more.pt")
    torch.save(code[:1].state_dict(), "less.pt")
    assert "the file lacks last.weight, last.bias" in refusal("nnrare_test_model.py:Net", weights="less.pt")
    assert "--weights goes with" in refusal(DEFAULT_MODEL, weights="w.ckpt")
    with pytest.warns(NnrareWarning, match="pass --weights"):
        load_model("nnrare_test_model.py:Net")


def test_the_fingerprint_covers_code_name_and_weights(code):
    def fingerprint(name=".py:Net"):
        return model_fingerprint(f"nnrare_test_model{name}", "w.ckpt")

    seen = [fingerprint(), fingerprint(".py:build"), model_fingerprint(None)]
    assert fingerprint() == fingerprint(":Net") == seen[0]
    Path("nnrare_test_model.py").write_text(CODE.replace("tanh", "relu"))
    seen.append(fingerprint())
    torch.save(code.state_dict(), "w.ckpt")
    assert len({*seen, fingerprint()}) == 5


def test_training_is_seeded_and_marks_its_networks(tmp_path, monkeypatch):
    for file in (MODELS.parent / "data").glob("t1k-*"):
        for split in ("train", "t10k"):
            (tmp_path / file.name.replace("t1k", split)).write_bytes(file.read_bytes())
    for out in "ab":
        monkeypatch.setattr(
            sys, "argv", ["train", "--data", str(tmp_path), "--out", str(tmp_path / out), "--epochs", "2"]
        )
        runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "train.py"), run_name="__main__")
    first, second = (tmp_path / out / "mlp_100.safetensors" for out in "ab")
    assert model_fingerprint(first) == model_fingerprint(second)
    with warnings.catch_warnings(action="error"):
        assert check_preprocessing(prepare(load_model(first), (784,), CPU), load_data()).accuracy > 0.6
