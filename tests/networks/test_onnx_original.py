"""An ONNX model is the function that onnxruntime's default session computes, in its logits too."""

import copy
import pickle

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnxruntime import quantization
from scipy import stats

import nnrare
from nnrare.networks import load_model, prepare
from nnrare.networks.formats.onnx.operators import OPERATORS
from nnrare.networks.loading import model_files
from nnrare.support.errors import NnrareWarning
from tests.networks.test_onnx import CPU, assert_matches_runtime, write

pytestmark = pytest.mark.filterwarnings("error:.*cannot be converted")


def deployed(path, x):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return torch.from_numpy(onnxruntime.InferenceSession(path, options).run(None, {"x": x.numpy()})[0])


def normals(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(3))


@pytest.mark.parametrize("attribute", ["cubic_coeff_a=-0.5", "exclude_outside=1"])
def test_a_cubic_resize_before_a_saturated_softmax_gives_onnxruntimes_logits(tmp_path, attribute):
    body = f'r = Resize<mode="cubic", {attribute}>(x, "", s) f = Flatten(r) z = Gemm(f, w, b)'
    constants = {"s": [1.0, 1.0, 2.0, 2.0], "w": (288, 2), "b": [1e4, 0.0]}
    x = normals(5, 2, 6, 6)
    logits = deployed(write(tmp_path, f"{body} y = Identity(z)", "n,2,6,6", **constants), x)
    with pytest.warns(NnrareWarning, match=attribute):
        model = load_model(write(tmp_path, f"{body} y = Softmax(z)", "n,2,6,6", **constants))
    assert model(x).tolist() == [[1, 0]] * 5
    torch.testing.assert_close(prepare(model, (2, 6, 6), CPU)(x.flatten(1)), logits)


@pytest.mark.parametrize(
    ("tail", "bias"),
    [
        ("y = Identity(z)", [1e4, 1e4, 1e4]),
        ("y = Identity(z)", [0.0, 0.0, -1e9]),
        ("y = Softmax(z)", [1e4, 0.0, 0.0]),
        ("p = Sigmoid(z) s = Shape(x) y = Reshape(p, s)", [1e3, 1e3, 1e3]),
        ("p = Tanh(z) u = Flatten(p) c = Cast<to=1>(u) y = Mul(c, b)", [1e3, 1e3, -1e3]),
        ('y = ai.onnx.ml.Normalizer<norm="L2">(z)', [1e4, 1e4, 1e4]),
        ("p = Softmax(x) q = Softmax(z) y = Mean(p, q)", [1e4, 0.0, 0.0]),
    ],
)
def test_no_head_or_offset_hides_a_wrong_conversion(tmp_path, monkeypatch, tail, bias):
    path = write(tmp_path, f"a = Abs(x) z = Add(a, b) {tail}", "n,3", b=bias)
    assert_matches_runtime(path, (3,))
    monkeypatch.setitem(OPERATORS, "Abs", lambda x: 1.01 * x.abs())
    with pytest.warns(NnrareWarning, match="scores differ"):
        load_model(path)


@pytest.mark.parametrize(
    "node", [*(f'ai.onnx.ml.Normalizer<norm="{n}">' for n in ("MAX", "L1", "L2")), "LpNormalization"]
)
def test_normalising_leaves_a_zero_row_as_it_is(tmp_path, node):
    path = write(tmp_path, f"n = {node}(x) y = Add(n, b)", "n,3", b=[1.0, 2.0, 3.0])
    x = torch.tensor([[0.0, 0, 0], [1e-15, -2e-15, 0], [-1, -2, -3], [0, -1, 0]])
    torch.testing.assert_close(load_model(path)(x), deployed(path, x))


def test_a_head_over_another_axis_is_not_cut(tmp_path):
    path = write(tmp_path, "c = CumSum(x, a) p = Softmax(c) y = Flatten(p)", "n,2,3", a=1)
    with pytest.warns(NnrareWarning, match="CumSum"):
        assert_matches_runtime(path, (2, 3))


@pytest.mark.parametrize(("shape", "target"), [("n,2,6,6", [-1, 32]), ("1,2,6,6", [1, 32]), ("1,2,6,6", [32, 1])])
@pytest.mark.parametrize("wrong", [0.0, float("nan")])
def test_an_error_on_inputs_unlike_the_probes_is_found_later(tmp_path, monkeypatch, shape, target, wrong):
    product = "Gemm<transA=1>" if target[1] == 1 else "Gemm"
    body = f"a = Abs(x) c = Conv(a, k) f = Reshape(c, s) z = {product}(f, w, b) y = Softmax(z)"
    path = write(tmp_path, body, shape, k=(2, 2, 3, 3), s=target, w=(32, 2), b=[1e4, 0.0])
    monkeypatch.setitem(OPERATORS, "Abs", lambda x: x.abs().masked_fill(x == 7, wrong))
    model, x = load_model(path), normals(20, 2, 6, 6)
    odd = x.index_fill(0, torch.tensor([11]), 7)
    for each in (model, copy.deepcopy(model).double(), pickle.loads(pickle.dumps(model))):
        prepare(each, (2, 6, 6), CPU)
        assert each.agrees_with_original(x)
        assert each.agrees_with_original(x.flatten(1).index_fill(0, torch.tensor([3]), torch.nan))
        assert not each.agrees_with_original(odd)
    original = pickle.loads(pickle.dumps(model.original()))
    assert original.agrees_with_original(odd)
    assert original.original() is original
    assert copy.deepcopy(original).double()(x).dtype == torch.float64
    monkeypatch.undo()
    assert prepare(original, (2, 6, 6), CPU)(x.flatten(1))[:, 0].min() > 9_000
    logits = [prepare(each, (2, 6, 6), CPU)(odd.flatten(1)) for each in (original, model)]
    torch.testing.assert_close(*logits, rtol=1e-4, atol=1e-4)


def test_copies_share_the_original(tmp_path):
    path = write(tmp_path, "y = MatMul(x, w)", "n,4", w=(4, 3))
    onnx.save(onnx.load(path), path, save_as_external_data=True, location="weights.data", size_threshold=0)
    assert model_files(path, None) == [path, tmp_path / "weights.data"]
    model = load_model(path)
    assert copy.deepcopy(model)._reference is model._reference


def classifier(folder, shape="n,16"):
    rng = np.random.default_rng(1)
    weights = {"w": rng.normal(size=(16, 32)) / 4, "b": (32,), "v": rng.normal(size=(32, 3)) / 4, "c": (3,)}
    return write(folder, "m = MatMul(x, w) a = Add(m, b) h = Relu(a) n = MatMul(h, v) y = Add(n, c)", shape, **weights)


def assert_audit_matches_sampling(path, scores, x, sigma, dtype=torch.float32):
    """A tie counts as a failure, which matters for quantised scores."""
    label = scores(x[None].to(dtype))[0].argmax()
    sampled = scores((x + sigma * normals(20_000, len(x))).to(dtype))
    hits = int(((sampled >= sampled[:, label, None]).sum(dim=1) > 1).sum())
    low, high = stats.binomtest(hits, len(sampled)).proportion_ci(0.999)
    result = nnrare.audit(load_model(path), x, nnrare.Gaussian(sigma), device="cpu")
    assert 50 < hits < 10_000
    assert result.interval[0] < high
    assert low < result.interval[1] < 1.5 * high


class Calibration(quantization.CalibrationDataReader):
    def __init__(self):
        self._batches = iter(normals(8, 32, 16))

    def get_next(self):
        batch = next(self._batches, None)
        return None if batch is None else {"x": batch.numpy()}


@pytest.mark.filterwarnings("ignore:.*is quantised")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"per_channel": True, "activation_type": quantization.QuantType.QUInt8},
        {"quant_format": quantization.QuantFormat.QOperator, "activation_type": quantization.QuantType.QUInt8},
        {"quant_format": quantization.QuantFormat.QOperator, "per_channel": True},
    ],
)
def test_a_statically_quantised_model_is_audited_as_deployed(tmp_path, options):
    quantization.quantize_static(classifier(tmp_path), path := tmp_path / "int8.onnx", Calibration(), **options)
    x = normals(500, 16)
    with pytest.warns(NnrareWarning, match="is quantised, so onnxruntime's default session runs it"):
        assert torch.equal(load_model(path)(x), deployed(path, x))
    assert_audit_matches_sampling(path, lambda x: deployed(path, x), x[0], 0.4)


@pytest.mark.parametrize("rows", ["n", 3])
def test_a_dynamically_quantised_model_runs_one_input_at_a_time(tmp_path, rows):
    quantization.quantize_dynamic(classifier(tmp_path), free := tmp_path / "free.onnx")
    quantization.quantize_dynamic(classifier(tmp_path, f"{rows},16"), path := tmp_path / "int8.onnx")
    x = normals(5, 16) * torch.tensor([[1], [1], [30], [1], [1]])
    with pytest.warns(NnrareWarning, match="one input at a time"):
        scores = prepare(load_model(path), (16,), CPU)(x)
    torch.testing.assert_close(scores, torch.cat([deployed(free, each) for each in x.split(1)]))
    assert not torch.allclose(scores, deployed(free, x), atol=1e-2)


@pytest.mark.parametrize(("kind", "dtype"), [("float16", np.float16), ("double", np.float64)])
def test_a_model_keeps_its_type(tmp_path, kind, dtype):
    weights = {
        name: np.random.default_rng(2).normal(size=size).astype(dtype) for name, size in (("w", (4, 9)), ("v", (9, 3)))
    }
    body = "m = MatMul(x, w) h = Tanh(m) y = MatMul(h, v)"
    path = write(tmp_path, body, "n,4", outputs=f"{kind}[n,3] y", kind=kind, **weights)
    model, x = load_model(path), torch.from_numpy(normals(20, 4).numpy().astype(dtype))
    assert model(x).dtype == model.original()(x).dtype == x.dtype
    assert model.agrees_with_original(x)
    assert_audit_matches_sampling(path, lambda x: deployed(path, x), normals(4), 0.3, x.dtype)
