import pickle

import cloudpickle
import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnx import numpy_helper, parser
from torch import nn

from nnrare.networks import load_model, model_fingerprint, prepare
from nnrare.support.errors import InputError, NnrareWarning

CPU = torch.device("cpu")
# Falling back to onnxruntime is announced, so a conversion that fails is an error here.
pytestmark = pytest.mark.filterwarnings("error::nnrare.support.errors.NnrareWarning")


def write(path, body, shape="1,2,6,6", opset=17, outputs="float[?,?] y", kind="float", **constants):
    """An ONNX file from the text of its nodes. A tuple among the constants is the shape of random weights."""
    imports = f'"": {opset}, "ai.onnx.ml": 1, "custom": 1'
    model = parser.parse_model(
        f"<ir_version: 10, opset_import: [{imports}]> g ({kind}[{shape}] x) => ({outputs}) {{ {body} }}"
    )
    rng = np.random.default_rng(0)
    for name, value in constants.items():
        array = rng.normal(size=value) if isinstance(value, tuple) else np.asarray(value)
        array = array.astype(np.float32) if array.dtype == np.float64 and kind == "float" else array
        model.graph.initializer.append(numpy_helper.from_array(array, name))
    onnx.save(model, path / "model.onnx")
    return path / "model.onnx"


def assert_matches_runtime(path, shape, rows=1, count=6):
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 3, 1
    session = onnxruntime.InferenceSession(path, options)
    x = torch.randn(count, *shape, generator=torch.Generator().manual_seed(5))
    expected = np.concatenate([session.run(None, {"x": part.numpy()})[0] for part in x.split(rows)])
    model = load_model(path)
    np.testing.assert_allclose(model(x).reshape(count, -1), expected.reshape(count, -1), rtol=1e-4, atol=1e-4)
    return model


@pytest.mark.parametrize("opset", range(7, 25))
def test_batch_one_written_into_a_reshape(tmp_path, opset):
    body = "f = Reshape(x, s) h = Gemm(f, w, b) r = Relu(h) m = MatMul(r, v) y = Softmax(m)"
    path = write(tmp_path, body, opset=opset, s=[1, 72], w=(72, 5), b=(5,), v=(5, 3))
    network = prepare(assert_matches_runtime(path, (2, 6, 6)), (2, 6, 6), CPU)
    assert [weight.shape for weight in network.dense.weights] == [(5, 72), (3, 5)]


def case(body, opset=17, **constants):
    return pytest.param(body, opset, constants, id=f"{body[:50]}-{opset}")


POSITIVE = [0.5, 2.0]
UNARY = "Abs Celu Cos Elu Erf Exp HardSigmoid HardSwish Identity LeakyRelu Mish Neg Selu Sigmoid Sin Softplus Softsign"
REDUCTIONS = "L1 L2 LogSumExp Max Mean Min Prod SumSquare"


@pytest.mark.parametrize(
    ("body", "opset", "constants"),
    [
        *(case(f"z = {name}(x)", 18) for name in UNARY.split()),
        *(case(f"z = Reduce{name}<axes=[2], keepdims=0>(x)") for name in REDUCTIONS.split()),
        *(case(f"z = {name}(x, w)", w=(2, 1, 1)) for name in ("Sub", "Div", "Max", "Min", "Mean", "Sum", "PRelu")),
        case("z = ReduceMean(x, a)", 18, a=[-1, 2]),
        case('z = Gelu<approximate="tanh">(x)', 20),
        case("z = Swish(x)", 24),
        case("z = Clip<min=0.0, max=0.6>(x)", 9),
        case('z = Clip(x, "", high)', high=0.5),
        case("z = Softmax<axis=2>(x)", 11),
        case("z = LogSoftmax<axis=2>(x)", 13),
        case("c = Greater(x, t) z = Where(c, x, t)", t=0.2),
        case("z = Pow(x, p)", p=2),
        case('z = Conv<auto_pad="SAME_UPPER", strides=[2,2]>(x, w)', w=(3, 2, 3, 3)),
        case('z = Conv<auto_pad="SAME_LOWER">(x, w)', w=(3, 2, 2, 2)),
        case("z = Conv<group=2, dilations=[2,1], pads=[1,0,2,1]>(x, w, b)", w=(4, 1, 2, 2), b=(4,)),
        case("c = Conv(x, w, b) a = Add(c, s) z = Relu(a)", w=(3, 2, 3, 3), b=(3,), s=(3, 1, 1)),
        case("c = Conv(x, w) z = Add(c, s)", w=(4, 2, 3, 3), s=(4,)),
        case(
            "c = Conv(x, w) z = BatchNormalization(c, g, b, m, v)", w=(2, 2, 3, 3), g=(2,), b=(2,), m=(2,), v=POSITIVE
        ),
        case("c = Conv(x, w) r = Relu(c) z = Add(c, r)", w=(2, 2, 3, 3)),
        case("z = BatchNormalization<spatial=1>(x, g, b, m, v)", 7, g=(2,), b=(2,), m=(2,), v=POSITIVE),
        case("z = InstanceNormalization(x, g, b)", g=(2,), b=(2,)),
        case("z = GroupNormalization<num_groups=1>(x, g, b)", 21, g=(2,), b=(2,)),
        case("z = LayerNormalization<axis=2>(x, g, b)", g=(6, 6), b=(6, 6)),
        case("z = RMSNormalization(x, g)", 23, g=(6,)),
        case("z = Attention(x, x, x)", 23),
        case("z = LRN<size=3, alpha=0.5>(x)"),
        case("r = Relu(x) z = MaxPool<kernel_shape=[3,3], strides=[2,2], ceil_mode=1>(r)"),
        case('z = MaxPool<kernel_shape=[2,2], auto_pad="SAME_UPPER">(x)'),
        case("z = AveragePool<kernel_shape=[3,3], pads=[1,1,1,1]>(x)"),
        case("z = AveragePool<kernel_shape=[3,3], pads=[0,1,2,0]>(x)"),
        case("z = AveragePool<kernel_shape=[3,3], pads=[0,1,2,0], count_include_pad=1>(x)"),
        case("a = GlobalAveragePool(x) m = GlobalMaxPool(x) z = Concat<axis=1>(a, m)"),
        case("z = Pad<pads=[0,0,1,0,0,1,0,2], value=0.5>(x)", 9),
        case('z = Pad<mode="reflect">(x, p)', p=[0, 0, 0, 2, 0, 0, 0, 1]),
        case('z = Pad<mode="edge">(x, p, "", a)', 18, p=[1, 2], a=[-2]),
        case('z = Resize<mode="linear">(x, "", s)', s=[1.0, 1.0, 2.0, 1.5]),
        case('z = Resize<mode="linear">(x, "", "", s)', s=[1, 2, 4, 9]),
        case("z = Slice<starts=[1], ends=[-1], axes=[3]>(x)", 9),
        case("z = Slice(x, s, e, a, t)", s=[-2, 0], e=[-99, 99], a=[2, -1], t=[-2, 3]),
        case("a, b = Split<axis=3>(x) z = Mul(a, b)"),
        case("a, z = Split<axis=3>(x, s)", s=[2, 4]),
        case("z = Gather<axis=2>(x, i)", i=[[0, -1], [3, 3]]),
        case("u = Unsqueeze<axes=[1,-1]>(x) z = Squeeze<axes=[1]>(u)", 11),
        case("s = Squeeze(x) z = Unsqueeze(s, a)", a=[0]),
        case("e = Expand(t, s) z = Concat<axis=1>(e, x)", t=(6,), s=[1, 1, 6, 1]),
        case("z = Tile(x, r)", r=[1, 2, 1, 1]),
        case("s = Shape(x) c = ConstantOfShape<value=float[1]{2}>(s) z = Mul(x, c)"),
        case('z = Einsum<equation="nchw,wk->nck">(x, w)', w=(6, 2)),
        case("z = Dropout<ratio=0.5>(x)", 10),
        case("f = Flatten(x) z = Gemm<alpha=2.0, beta=0.5, transB=1>(f, w, b)", w=(3, 72), b=(3,)),
    ],
)
def test_operators(tmp_path, body, opset, constants):
    path = write(tmp_path, f"{body} y = Flatten(z)", opset=opset, **constants)
    assert prepare(assert_matches_runtime(path, (2, 6, 6)), (2, 6, 6), CPU).differentiable


@pytest.mark.parametrize(("shape", "target"), [("3,4", [3, 4]), ("3,4", [-1, 4]), ("n,4", [1, -1])])
def test_other_batch_sizes(tmp_path, shape, target):
    path = write(tmp_path, "f = Reshape(x, s) y = MatMul(f, w)", shape, s=target, w=(4, 2))
    model = assert_matches_runtime(path, (4,), rows=3 if shape == "3,4" else 1)
    assert prepare(model, (4,), CPU).dense is not None


def test_a_fixed_batch_that_is_folded_into_another_axis(tmp_path):
    body = "f = Reshape(x, s) m = MatMul(f, w) y = Reshape(m, t)"
    model = assert_matches_runtime(write(tmp_path, body, "3,4", s=[6, 2], w=(2, 2), t=[3, 4]), (4,), rows=3)
    x = torch.rand(6, 4)
    torch.testing.assert_close(model(x[:4]), model(x)[:4])


def test_a_model_without_a_batch_axis(tmp_path):
    weight = np.arange(8.0).reshape(2, 4)
    model = load_model(write(tmp_path, "y = MatMul(w, x)", "4", outputs="float[2] y", w=weight))
    torch.testing.assert_close(prepare(model, (4,), CPU)(torch.eye(4)), torch.tensor(weight.T).float())


def test_free_image_sizes_and_double_precision(tmp_path):
    body = "m = ReduceMean<axes=[2,3], keepdims=0>(x) y = MatMul(m, w)"
    model = load_model(write(tmp_path, body, "n,2,h,w", outputs="double[n,3] y", kind="double", w=np.eye(2, 3)))
    assert prepare(model, (2, 5, 9), CPU)(torch.ones(1, 90)).tolist() == [[1, 1, 0]]


def test_a_channels_last_model_takes_channels_first_data(tmp_path):
    body = "t = Transpose<perm=[0,3,1,2]>(x) c = Conv(t, w) b = Transpose<perm=[0,2,3,1]>(c) y = Reshape(b, s)"
    model = assert_matches_runtime(write(tmp_path, body, "n,5,6,3", w=(2, 3, 5, 5), s=[-1, 4]), (5, 6, 3))
    with pytest.warns(NnrareWarning, match="transposed"):
        network = prepare(model, (3, 5, 6), CPU)
    x = torch.rand(2, 3, 5, 6)
    torch.testing.assert_close(network(x.flatten(1)), model(x.permute(0, 2, 3, 1)))
    with pytest.raises(InputError, match=r"5x6x3, but the data's have shape 6x5x3"):
        prepare(model, (6, 5, 3), CPU)


def test_a_scikit_learn_binary_pipeline_is_dense(tmp_path):
    body = """
        c = Cast<to=1>(x) s = ai.onnx.ml.Scaler<offset=[1.0, 2.0], scale=[0.5, 2.0]>(c)
        m = MatMul(s, w) h = Relu(m) z = MatMul(h, v) p = Sigmoid(z) q = Sub(one, p) both = Concat<axis=1>(q, p)
        label = ArgMax<axis=1>(both) named = ai.onnx.ml.ZipMap<classlabels_int64s=[0, 1]>(both)
    """
    outputs = "int64[n,1] label, seq(map(int64, float)) named"
    model = load_model(write(tmp_path, body, "n,2", outputs=outputs, w=np.eye(2), v=[[1.0], [-1.0]], one=1.0))
    network = prepare(model, (2,), CPU)
    assert (
        network(torch.tensor([[201.0, 3.0]])).tolist() == network.dense(np.array([[201.0, 3.0]])).tolist() == [[0, 98]]
    )


def test_a_scikit_learn_logistic_regression_is_dense(tmp_path):
    body = """label, p = ai.onnx.ml.LinearClassifier<coefficients=[1.0, 0.0, 0.0, 1.0, 1.0, 1.0],
        intercepts=[0.0, 0.0, 1.0], classlabels_ints=[0, 1, 2], post_transform="SOFTMAX">(x)
        y = ai.onnx.ml.Normalizer<norm="L1">(p)"""
    network = prepare(load_model(write(tmp_path, body, "n,2", outputs="int64[n] label, float[n,3] y")), (2,), CPU)
    assert network.dense(np.array([2.0, 3.0])).tolist() == [2, 3, 6]


def test_side_file_weights(tmp_path):
    path = write(tmp_path, "y = MatMul(x, w)", "1,4", w=(4, 3))
    onnx.save(onnx.load(path), path, save_as_external_data=True, location="weights.data", size_threshold=0)
    model, before, side = assert_matches_runtime(path, (4,)), model_fingerprint(path), tmp_path / "weights.data"
    assert model.double()(torch.ones(2, 4)).dtype == torch.float64
    side.write_bytes(side.read_bytes()[::-1])
    assert model_fingerprint(path) != before
    side.write_bytes(b"cut")
    with pytest.raises(InputError, match="cannot be read"):
        load_model(path)
    side.unlink()
    with pytest.raises(InputError, match=r"weights\.data, which is missing"):
        load_model(path)


def test_an_unconverted_operator_falls_back_without_gradients(tmp_path):
    path = write(tmp_path, "[running] y = CumSum(x, a)", "1,3", a=1)
    with pytest.warns(NnrareWarning, match="node 'running' is an unsupported CumSum.*without gradients"):
        network = pickle.loads(cloudpickle.dumps(prepare(load_model(path), (3,), CPU)))
    assert network(torch.tensor([[1.0, 2, 3], [0, 1, 1]])).tolist() == [[1, 3, 6], [0, 1, 2]]
    assert not network.differentiable
    assert network.dense is None


def test_a_wrong_conversion_is_caught(tmp_path, monkeypatch):
    from nnrare.networks.formats.onnx.operators import OPERATORS

    monkeypatch.setitem(OPERATORS, "Abs", lambda x: x)
    with pytest.warns(NnrareWarning, match="scores differ"):
        assert load_model(write(tmp_path, "y = Abs(x)", "1,3"))(-torch.ones(1, 3)).tolist() == [[1, 1, 1]]


@pytest.mark.parametrize(
    ("body", "options", "message"),
    [
        ("[odd] y = custom.Secret(x)", {}, "node 'odd' is an unsupported custom.Secret"),
        ("y = Cast<to=1>(x)", {"kind": "uint8"}, "takes uint8 inputs"),
        ("y = ArgMax<axis=1>(x)", {"outputs": "int64[1,1] y"}, "0 outputs that could be the scores"),
        ("y = Abs(x) z = Neg(x)", {"outputs": "float[1,3] y, float[1,3] z"}, "2 outputs that could be the scores"),
        ("r = RandomNormalLike(x) y = Add(x, r)", {}, "different scores for the same input"),
    ],
)
def test_refusals_name_the_cause_on_one_line(tmp_path, body, options, message, capfd):
    with pytest.raises(InputError, match=message) as caught:
        load_model(write(tmp_path, body, "1,3", **options))
    assert "\n" not in str(caught.value)
    assert capfd.readouterr() == ("", "")


class Hybrid(nn.Module):
    """A mobile block with squeeze and excitation, feeding a transformer with a class token."""

    def __init__(self):
        super().__init__()
        self.stem = nn.Sequential(nn.Conv2d(3, 8, 3, 2, 1), nn.BatchNorm2d(8), nn.Hardswish())
        self.block = nn.Sequential(nn.Conv2d(8, 8, 3, padding=1, groups=8), nn.ReLU6(), nn.Conv2d(8, 8, 1), nn.SiLU())
        self.gate = nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Conv2d(8, 8, 1), nn.Hardsigmoid())
        self.token = nn.Parameter(torch.randn(1, 1, 8))
        self.encoder = nn.TransformerEncoderLayer(8, 2, 16, activation="gelu", batch_first=True)
        self.head = nn.Linear(8, 4)

    def forward(self, x):
        x = self.stem(x)
        patches = (x + self.block(x) * self.gate(x)).flatten(2).transpose(1, 2)
        return self.head(self.encoder(torch.cat([self.token.expand(x.shape[0], -1, -1), patches], dim=1))[:, 0])


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning", "ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("dynamo", [False, True])
@pytest.mark.slow
def test_both_torch_exporters_keep_scores_and_gradients(tmp_path, dynamo):
    torch.manual_seed(0)
    model, x = Hybrid().eval(), torch.rand(5, 3, 8, 8, requires_grad=True)
    torch.onnx.export(model, (torch.rand(1, 3, 8, 8),), tmp_path / "m.onnx", dynamo=dynamo, verbose=False)
    network = pickle.loads(cloudpickle.dumps(prepare(load_model(tmp_path / "m.onnx"), (3, 8, 8), CPU)))
    ours, theirs = network(x.flatten(1)), model(x)
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(torch.autograd.grad(scores[:, 0].sum(), x)[0] for scores in (ours, theirs)))
