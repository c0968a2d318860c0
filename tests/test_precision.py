"""The user's types are kept, torch's global settings change nothing, and rounding that matters bars a sign-off."""

import contextlib

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import nnrare
from tests.cases import Function, assert_near, assert_signed_off, audit, dense, plane, tail

LONGITUDE = 139.691712


def assert_barred(result, reason):
    assert result.status == "unreliable"
    assert any(reason in warning for warning in result.warnings), result.warnings


def threshold(level, dtype):
    """Scores (0, x - level)."""
    layer = nn.Linear(1, 2, dtype=dtype)
    layer.weight.data, layer.bias.data = torch.tensor([[0], [1]], dtype=dtype), torch.tensor([0, -level], dtype=dtype)
    return layer


@pytest.mark.parametrize("score", [lambda x: x[:, 0] - 1e7 - 0.3, lambda x: np.asarray(x)[:, 0] - (1e7 + 0.3)])
def test_a_law_far_from_zero_is_scored_in_float64(score):
    assert_signed_off(nnrare.estimate(nnrare.Problem(score, stats.norm(1e7, 0.1), 1), rtol=0.1), tail(3))


def test_a_score_with_large_constants_is_given_float64():
    problem = nnrare.Problem(lambda x: (x[:, 0] + 1e7) - (1e7 + 0.3), nnrare.Gaussian(0.1), 1)
    assert_signed_off(nnrare.estimate(problem, rtol=0.1), tail(3))


@pytest.mark.parametrize(
    ("score", "law"),
    [
        (lambda x: x.float()[:, 0] - 1e7 - 0.3, stats.norm(1e7, 0.1)),
        (lambda x: x @ torch.ones(1) - 1e7 - 0.3, stats.norm(1e7, 0.1)),
        (lambda x: (x.float()[:, 0] + 1e6) - 1e6 - 0.3, nnrare.Gaussian(0.1)),
        (lambda x: x[:, 0] - 1e14 - 0.3, stats.norm(1e14, 0.1)),
        (lambda x: np.asarray(x, np.float32)[:, 0] - 1e7 - 3, stats.norm(1e7, 1)),
        (lambda x: torch.where(x.float()[:, 0] > 1e7 + 0.2, 1.0, -1.0), stats.norm(1e7, 0.2)),
        (lambda x: (x[:, 0] + 4e15) - (4e15 + 3), stats.norm()),
        (lambda x: x[:, 0] - (1 - 3e-7), nnrare.Uniform(1)),
    ],
)
def test_a_problem_that_rounds_away_its_noise_or_margin_is_not_signed_off(score, law):
    assert_barred(
        nnrare.estimate(nnrare.Problem(score, law, 1), rtol=0.2, max_evaluations=1e5), "rounding is not small"
    )


@pytest.mark.parametrize("x", [LONGITUDE, LONGITUDE + 5e-6])
@pytest.mark.parametrize("options", [{}, {"clip": (0, 180)}, {"proof": False}])
def test_a_float64_model_keeps_its_digits(x, options):
    result = nnrare.audit(threshold(x + 5e-5, torch.float64), np.array([x]), nnrare.Gaussian(1e-5), rtol=0.1, **options)
    assert_signed_off(result, tail(5))


def test_a_float64_network_keeps_its_digits_in_hidden_layers():
    model = nn.Sequential(nn.Linear(1, 1), nn.ReLU(), threshold(LONGITUDE + 5e-5, torch.float64)).double()
    model[0].weight.data[:], model[0].bias.data[:] = 1, 0
    assert_near(nnrare.audit(model, [LONGITUDE], nnrare.Gaussian(1e-5)), tail(5), status="guaranteed")


def test_a_model_without_weights_takes_the_type_of_its_input():
    model = Function(lambda x: x[:, 0] - LONGITUDE - 4e-5)
    assert_signed_off(nnrare.audit(model, np.array([LONGITUDE]), nnrare.Gaussian(1e-5), rtol=0.1), tail(4))
    assert_barred(nnrare.audit(model, torch.tensor([LONGITUDE]), nnrare.Gaussian(1e-5), rtol=0.3), "beside the noise")


@pytest.mark.parametrize("clip", [None, (0, 180)])
def test_normalisation_that_cancels_digits_is_done_in_float64(clip):
    options = {"normalize": (LONGITUDE, 1e-5), "clip": clip, "rtol": 0.1}
    assert_signed_off(nnrare.audit(threshold(5, torch.float32), [LONGITUDE], nnrare.Gaussian(1e-5), **options), tail(5))


def test_a_clipped_float64_input_lands_exactly_on_the_bound():
    model = Function(lambda x: (x[:, 0] == 0).double() - 0.5 + 0 * x[:, 0].sqrt())
    result = nnrare.audit(model, [0.2], "gaussian:0.1", clip=(0, 1), method="crude", rtol=0.1)
    assert_signed_off(result, tail(2))
    assert not result.warnings


def test_a_float32_model_that_cannot_see_the_noise_is_not_signed_off():
    result = nnrare.audit(threshold(LONGITUDE + 5e-5, torch.float32), [LONGITUDE], nnrare.Gaussian(1e-5))
    assert_barred(result, "float32 rounds element 0")


@pytest.mark.parametrize("options", [{}, {"clip": (-9, 9)}, {"method": "crude", "samples": 1e4}])
@pytest.mark.parametrize("wrap", [lambda model: model, lambda model: nn.Sequential(*model, nn.Hardtanh(-1e9, 1e9))])
def test_logits_too_large_for_float32_are_not_signed_off(options, wrap):
    model = wrap(dense(([[0, 0], [1, 0]], [4e6, 4e6 - 5])))
    assert_barred(audit(model, max_evaluations=5e4, **options), "rounding is not small beside the margin")


def test_an_impossibility_that_rounding_could_undo_is_not_signed_off():
    model = dense(([[0, 0], [1, 0]], [4e6, 4e6 - 1]))
    assert_barred(audit(model, "uniform:0.95"), "rounding is not small")


def test_coarse_rounding_that_cannot_matter_is_no_fault():
    model = dense(([[0, 0], [1, 1e-5]], [0, -0.9]))
    assert_signed_off(nnrare.audit(model, torch.tensor([0, 5e4]), "gaussian:0.1"), tail(4))
    for noise in "uniform:1e-5", "gaussian:1e-5":
        assert nnrare.audit(nnrare.load_model(), nnrare.load_data().input(0), noise).status == "guaranteed"


def test_rounding_inside_a_model_is_seen_through_views_and_writes():
    def margin(x):
        sums = torch.zeros(len(x), 2, device=x.device)
        sums[:, 1] = x[:, 0] + 4e6
        return sums.T[1].sub_(4e6).add_((x[:, 1] > 0).long().mul_(0)) - 3

    assert_barred(audit(Function(margin), dim=2, rtol=0.2), "beside the margin")


def test_half_precision_is_signed_off_only_as_far_as_its_rounding_allows():
    assert_signed_off(audit(plane(3).half(), rtol=0.2), tail(3))
    assert_barred(audit(dense(([[0, 0], [1, 0]], [100, 95])).bfloat16(), rtol=0.2), "rounding is not small")


@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
def test_a_jump_too_large_for_float32_is_not_signed_off():
    problem = nnrare.Problem(lambda x: x[:, 0].log() - 115, nnrare.Pareto(1, 0.5, centred=False), 1)
    assert nnrare.estimate(problem, method="subset", samples=500).status == "unreliable"


@contextlib.contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@contextlib.contextmanager
def matmul_precision(name):
    torch.set_float32_matmul_precision(name)
    try:
        yield
        assert torch.get_float32_matmul_precision() == name
    finally:
        torch.set_float32_matmul_precision("highest")


SETTINGS = {
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
    "bfloat16 products": lambda: matmul_precision("medium"),
    "float64 default": lambda: default_dtype(torch.float64),
    "bfloat16 default": lambda: default_dtype(torch.bfloat16),
    "anomaly detection": lambda: torch.autograd.set_detect_anomaly(True),
}


@pytest.mark.parametrize("setting", SETTINGS)
def test_no_global_setting_changes_an_answer(setting):
    model, x = nnrare.load_model(), nnrare.load_data().input(0)
    weights = torch.tensor([0.6, 0.8])
    problem = nnrare.Problem(lambda x: x @ weights - 4 + 0 * (x[:, 0] + 9).relu().sqrt(), nnrare.Gaussian(1), 2)

    def answers():
        options = {"rtol": 0.4, "device": "cpu"}
        return (
            nnrare.audit(model, x, "gaussian:0.1", **options),
            nnrare.audit(model, x, "gaussian:0.25", clip=(0, 1), method="averaged", scout=False, **options),
            nnrare.estimate(problem, **options),
            nnrare.dominating_points(model, x, count=1).radius,
        )

    expected = answers()
    with SETTINGS[setting]():
        assert answers() == expected


@pytest.mark.parametrize("name", ["x.npy", "x.csv"])
def test_a_data_set_keeps_its_float64_digits(name, tmp_path):
    np.save(tmp_path / "x.npy", [[LONGITUDE]])
    (tmp_path / "x.csv").write_text(f"longitude\n{LONGITUDE}\n")
    results = nnrare.audit_dataset(threshold(LONGITUDE + 5e-5, torch.float64), tmp_path / name, nnrare.Gaussian(1e-5))
    assert_signed_off(nnrare.Estimate.from_dict(next(results.records())), tail(5))
