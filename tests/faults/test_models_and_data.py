"""Models and data as users really bring them, which other tools have misread in silence."""

import copy
import gzip
import json
import socket

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnx import numpy_helper, parser
from torch import nn

import nnrare
from nnrare.cli import main
from nnrare.support.bundled import DATA
from tests.cases import assert_near, audit, plane, tail

QUICK = ["--method", "crude", "--samples", "100"]


def saved_mnist(path, change):
    data = nnrare.load_data()
    x = np.stack([data.input(index).numpy() for index in range(100)])
    np.savez(path, **change(x, np.array([data.label(index) for index in range(100)])))
    return str(path)


def test_inputs_outside_the_clip_are_refused_with_the_likely_cause(tmp_path, capfd):
    """foolbox 602."""
    data = saved_mnist(tmp_path / "normalised.npz", lambda x, y: {"x": (x - 0.1307) / 0.3081, "y": y})
    assert main(["audit", "--data", data, "--clip", "0,1", *QUICK]) == 2
    assert "already normalised" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("change", "cause"),
    [(lambda x, y: {"x": x, "y": y[::-1]}, "chance"), (lambda x, y: {"x": 1 - x, "y": y}, "inverted")],
)
def test_a_model_that_scores_near_chance_on_the_data_gets_a_warning_with_the_likely_cause(
    change, cause, tmp_path, capfd
):
    """foolbox 602."""
    assert main(["audit", "--data", saved_mnist(tmp_path / "data.npz", change), *QUICK, "--json"]) == 0
    (result,) = json.loads(capfd.readouterr().out)["results"]
    assert any(cause in warning for warning in result["warnings"])


def test_a_module_in_training_mode_gets_the_eval_answer_and_is_left_unchanged():
    """alpha-beta-CROWN 1."""
    norm = nn.BatchNorm1d(2, eps=1e-12)
    norm.running_var.fill_(4)
    model = nn.Sequential(norm, nn.Dropout(0.5), *plane(2.5)).train()
    before = copy.deepcopy(model.state_dict())
    assert_near(audit(model, dim=2), tail(5))
    assert all(module.training for module in model.modules())
    assert all(torch.equal(value, model.state_dict()[key]) for key, value in before.items())
    assert all(parameter.grad is None and parameter.requires_grad for parameter in model.parameters())


@pytest.mark.parametrize("opset", range(7, 23))
def test_onnx_with_batch_one_written_into_a_reshape_is_batched_and_equals_onnxruntime(opset, tmp_path):
    """onnx2torch 228."""
    graph = "g (float[1,2,3] x) => (float[1,3] y) { f = Reshape(x, s) h = MatMul(f, w) y = Tanh(h) }"
    model, random = (
        parser.parse_model(f'<ir_version: 10, opset_import: ["": {opset}]> {graph}'),
        np.random.default_rng(0),
    )
    constants = {"s": np.array([1, 6]), "w": random.normal(size=(6, 3)).astype(np.float32)}
    model.graph.initializer.extend(numpy_helper.from_array(array, name) for name, array in constants.items())
    onnx.save(model, tmp_path / "model.onnx")
    x, session = random.normal(size=(5, 2, 3)).astype(np.float32), onnxruntime.InferenceSession(tmp_path / "model.onnx")
    expected = np.concatenate([session.run(None, {"x": row[None]})[0] for row in x])
    np.testing.assert_allclose(nnrare.load_model(tmp_path / "model.onnx")(torch.tensor(x)), expected, atol=1e-5)


def test_the_default_audit_needs_no_network(tmp_path, monkeypatch, capfd):
    """torchvision 8568."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for owner, name in ((socket.socket, "connect"), (socket, "getaddrinfo")):
        monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail("the network was used"))
    assert main(["audit", "--json"]) == 0
    assert json.loads(capfd.readouterr().out)["results"][0]["status"] == "guaranteed"


@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_a_truncated_idx_file_is_a_clear_error(suffix, tmp_path, capfd):
    """torchvision 8568."""
    packed = (DATA / "t1k-images-idx3-ubyte.gz").read_bytes()
    path = tmp_path / f"t10k-images-idx3-ubyte{suffix}"
    path.write_bytes((packed if suffix else gzip.decompress(packed))[:50_000])
    assert main(["audit", "--data", str(path)]) == 2
    out, err = capfd.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert path.name in err
    assert "truncated" in err
