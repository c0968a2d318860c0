"""The function that a run measures is the one that the user means."""

import numpy as np
import onnx.parser
import pytest
import torch
from torch import nn

import nnrare
from nnrare.networks.formats.onnx.operators import OPERATORS
from tests.cases import Function, assert_signed_off, audit, plane, tail


class Rescaling(nn.Module):
    """It guesses that a batch with a bright value is in 0..255. Alone, an input fails between 0.8 and 1."""

    def forward(self, x):
        x = x + 0.6
        if x.max() > 1:
            x = x / 255
        return torch.stack([0 * x[:, 0], x[:, 0] - 0.8], 1)


def test_dependence_on_the_batch_that_only_the_noise_shows_is_refused():
    with pytest.raises(nnrare.InputError, match=r"depend on the rest of the batch.*--batch-size 1"):
        audit(Rescaling(), "gaussian:0.1", dim=20, max_evaluations=3e4)


def test_the_remedy_gives_the_value_for_one_input_at_a_time():
    result = audit(Rescaling(), "gaussian:0.1", dim=2, batch_size=1, rtol=0.2)
    assert_signed_off(result, (tail(2) - tail(4)) * (1 - tail(4)))


@pytest.mark.parametrize(
    "margin",
    [
        lambda x: x[:, 0] - 3 + (len(x) > 100),
        lambda x: x[:, 0] - 3 - (x.amin() < -1000.0 / len(x)) * float(len(x) > 20),
        lambda x: x[:, 0] - 3 + 50 * ((x[:, 1] - 4).abs().amin() < 0.1),
        lambda x: (x[:, 0] - 3 + (len(x) > 100)) * 1e-3,
    ],
)
def test_other_dependence_on_the_batch_is_refused(margin):
    with pytest.raises(nnrare.InputError, match="rest of the batch"):
        audit(Function(margin), dim=2, method="crude", samples=1e5)


def test_dependence_is_seen_behind_a_saturated_softmax():
    model = nn.Sequential(Function(lambda x: 100 * (x[:, 0] - 3 - float(len(x) > 100))), nn.Softmax(1))
    with pytest.raises(nnrare.InputError, match="rest of the batch"):
        audit(model, dim=2, method="crude", samples=1e4)


def test_a_score_that_lacks_an_axis_is_refused():
    with pytest.raises(nnrare.InputError, match="other rows of its batch"):
        nnrare.estimate(nnrare.Problem(lambda x: x[:, 0] - x.mean() - 2, nnrare.Gaussian(1), 2), rtol=0.3)


def test_a_score_with_randomness_of_its_own_is_still_sampled():
    generator = np.random.default_rng(0)
    problem = nnrare.Problem(lambda x: np.asarray(x)[:, 0] + generator.normal(size=len(x)) - 3, nnrare.Gaussian(1), 1)
    assert_signed_off(nnrare.estimate(problem, method="crude"), tail(3 / 2**0.5))


def test_a_conversion_that_is_wrong_only_among_the_failures_gives_way_to_onnxruntime(tmp_path, monkeypatch):
    graph = """<ir_version: 8, opset_import: ["": 17]> g (float[n,2] x) => (float[n,2] y)
        <float[2,2] w = {0, 1, 0, 0}, float[2] b = {0, -20}> { a = Abs(x)  h = Gemm(a, w, b)  y = Softmax(h) }"""
    onnx.save(onnx.parser.parse_model(graph), tmp_path / "m.onnx")
    monkeypatch.setitem(OPERATORS, "Abs", lambda x: x.abs() - 3 * ((x > 20) & (x < 26)))  # where no probe lies
    model = nnrare.load_model(tmp_path / "m.onnx")
    with pytest.warns(nnrare.NnrareWarning, match="under this noise.*differs from onnxruntime"):
        assert_signed_off(audit(model, "gaussian:10", dim=2, rtol=0.1), 2 * tail(2))


@pytest.mark.parametrize("seed", range(4))
def test_dependence_that_touches_only_some_batches_is_refused(seed):
    with pytest.raises(nnrare.InputError, match="rest of the batch"):
        audit(Rescaling(), "gaussian:0.081", dim=100, rtol=0.1, seed=seed)


@pytest.mark.parametrize("seed", range(3))
def test_a_score_that_is_seldom_random_is_still_sampled(seed):
    generator = np.random.default_rng(0)
    problem = nnrare.Problem(lambda x: np.asarray(x)[:, 0] + 3 * (generator.random(len(x)) < 0.02) - 4, "gaussian:1", 1)
    assert_signed_off(nnrare.estimate(problem, method="crude", rtol=0.2, seed=seed), 0.02 * tail(1) + 0.98 * tail(4))


def test_a_score_that_squeezes_its_result():
    problem = nnrare.Problem(lambda x: (x[:, :1] - 3).squeeze(), nnrare.Gaussian(1), 2)
    assert_signed_off(nnrare.estimate(problem, rtol=0.2), tail(3))


class MaxNorm(nn.Linear):
    def forward(self, x):
        self.weight.data = torch.renorm(self.weight.data, 2, 0, 1)
        return super().forward(x)


def test_a_model_that_rewrites_its_weights_keeps_their_type():
    layer = MaxNorm(2, 2)
    layer.load_state_dict(plane(3)[0].state_dict())
    problem = nnrare.Problem(lambda x: layer(x)[:, 1], nnrare.Gaussian(1), 2)
    for result in audit(nn.Sequential(layer, nn.Hardtanh(-9, 9)), rtol=0.2), nnrare.estimate(problem, rtol=0.2):
        assert_signed_off(result, tail(3))
    assert layer.weight.dtype == torch.float32


def test_a_score_that_depends_on_its_batch_only_now_and_then_is_refused():
    problem = nnrare.Problem(lambda x: x[:, 0] - 3 + 50 * ((x[:, 1] - 4).abs().amin() < 0.1), nnrare.Gaussian(1), 2)
    with pytest.raises(nnrare.InputError, match="other rows of its batch"):
        nnrare.estimate(problem, method="crude", samples=1e5)
