"""What `nnrare.audit` promises whatever the method."""

import math

import pytest
import torch
from scipy import stats
from torch import nn

import nnrare
from tests.cases import Function, assert_near, audit, dense, plane, tail

GENERAL = ["auto", "crude", "half-space", "mixture", "local", "averaged", "subset", "smc", "cooling"]


def test_an_rtol_out_of_all_reach_ends_at_the_budget():
    assert_near(audit(plane(4), rtol=1e-12, max_evaluations=100_000), tail(4))


@pytest.mark.parametrize("method", ["crude", "averaged", "subset", "auto"])
def test_a_budget_that_ends_early_is_reported(method):
    result = audit(plane(3.5), method=method, proof=False, rtol=0.0005, max_evaluations=200_000)
    assert any("budget ended" in warning for warning in result.warnings)


@pytest.mark.parametrize("method", GENERAL)
def test_a_time_limit_too_short_for_anything_still_gives_a_true_interval(method):
    result = audit(plane(5), method=method, max_seconds=1e-6)
    assert result.interval[0] <= tail(5) <= result.interval[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": 0.1, "samples": 10}, "only one"),
        ({"rtol": 0}, "between 0 and 1"),
        ({"confidence": None}, "between 0 and 1"),
        ({"samples": 1.5}, "whole number"),
        ({"max_seconds": -1}, "above 0"),
        ({"seed": "a"}, "whole number"),
        ({"rtoll": 0.1}, "no option 'rtoll'"),
        ({"method": "magic"}, "no method 'magic'"),
        ({"method": "crude:points=3"}, "no option 'points'"),
        ({"method": "mixture:points=some"}, "whole number"),
        ({"method": "mixture:weights=heavy"}, "equal, mass"),
        ({"method": "half-space", "proof": False}, "no-proof"),
        ({"method": "half-space", "noise": "pareto:1,3"}, "Gaussian, uniform or Laplace"),
        ({"method": "mixture", "clip": (-1, 1)}, "unclipped Gaussian"),
        ({"method": "big-jump"}, "Pareto"),
        ({"method": "subset", "limit": 1e-6}, "only with the method auto"),
        ({"device": "cuda:99"}, "no device"),
        ({"label": 2}, "0 to 1"),
        ({"clip": (1, 0)}, "lower first"),
        ({"clip": (1, 2)}, "outside the clip range"),
        ({"noise": nnrare.Gaussian([1, 1, 1])}, "3 elements"),
    ],
)
def test_bad_options_are_refused_with_the_cause(options, message):
    with pytest.raises(nnrare.InputError, match=message):
        audit(plane(3), **options)


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_gradients_work_inside_the_callers_no_grad(context):
    model = Function(lambda x: x[:, 0] + 0 * x[:, 1].sin() - 5)
    with context():
        results = [audit(model, dim=2, method="smc", rtol=0.3), audit(plane(5), proof=False, rtol=0.3)]
    for result in results:
        assert_near(result, tail(5))


def test_a_final_relu_makes_the_label_fail_at_zero():
    model = nn.Sequential(*dense(([[-1, 0], [0, 1]], [4, -20])), nn.ReLU())
    for proof in (True, False):
        assert_near(audit(model, proof=proof), tail(4))


def test_normalisation_comes_after_the_noise_and_the_clip():
    model = dense(([[0, 0], [1, 1]], [0, -4]))
    assert_near(audit(model, "gaussian:0.5", normalize=(-0.25, 0.5)), tail(3 / 2**0.5))
    # The sum must reach 1.5 with each part at most 0.75, so both must be clipped.
    assert_near(audit(model, "gaussian:0.25", normalize=(-0.25, 0.5), clip=(-1, 0.75), rtol=0.2), tail(3) ** 2)


@pytest.mark.parametrize("proof", [True, False])
def test_sigmas_for_each_element_and_a_covariance(proof):
    model = dense(([[0, 0, 0], [1, 1, 5]], [0, -12]))
    assert_near(audit(model, nnrare.Gaussian([1.0, 2.0, 0.0]), proof=proof), tail(12 / 5**0.5))
    covariance = [[1, 0.8, 0], [0.8, 2, 0], [0, 0, 0]]
    result = audit(model, nnrare.Gaussian(covariance=covariance), proof=proof)
    assert_near(result, tail(12 / 4.6**0.5))
    assert result.distance == pytest.approx(12 / 2**0.5, rel=1e-3)


def test_a_covariance_with_clipping():
    noise = nnrare.Gaussian(covariance=[[1, 0.5], [0.5, 1]])
    assert_near(audit(plane(5), noise, clip=(-6, 6), rtol=0.2), tail(5))


def test_the_classes_share_the_failures_by_their_probabilities():
    result = audit(dense(([[0, 0], [1, 0], [0, 1]], [0, -5, -5.2])), rtol=0.02)
    share = tail(5) / (tail(5) + tail(5.2))
    assert result.classes[1] == pytest.approx(share, abs=4 * math.sqrt(share * (1 - share) / result.hits))


@pytest.mark.parametrize(
    ("noise", "options"),
    [
        ("gaussian:1", {}),
        ("gaussian:1", {"proof": False}),
        ("pareto:0.1,3", {}),
        ("gaussian:1", {"clip": (-9, 9)}),
        ("gaussian:1", {"clip": (-9, 9), "proof": False}),
    ],
)
def test_no_tensor_lands_on_the_default_device(noise, options):
    model, x = plane(5), torch.zeros(2)
    expected = nnrare.audit(model, x, noise, device="cpu", rtol=0.3, **options)
    with torch.device("meta"):
        assert nnrare.audit(model, x, noise, device="cpu", rtol=0.3, **options) == expected


ACCELERATORS = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}


@pytest.mark.parametrize(
    "device",
    [
        pytest.param(name, marks=pytest.mark.skipif(not here, reason=f"no {name}"))
        for name, here in ACCELERATORS.items()
    ],
)
def test_accelerators_give_the_same_probabilities(device):
    for method in GENERAL:
        assert_near(audit(plane(3), method=method, device=device, rtol=0.2), tail(3))
    assert_near(audit(plane(100), "pareto:1,3", device=device, rtol=0.2), stats.pareto.sf(101.5, 3))
    assert_near(audit(plane(5), clip=(-9, 9), device=device, rtol=0.2), tail(5))


@pytest.mark.parametrize("options", [{}, {"proof": False}, {"clip": (-20, 20)}])
@pytest.mark.parametrize(
    ("noise", "distance"),
    [
        (nnrare.Gaussian([1.0, 0.0, 0.0]), 5),
        (nnrare.Gaussian(covariance=[[1, 1, 0], [1, 1, 0], [0, 0, 0]]), 5 / 3 * 2**0.5),
        ([stats.norm(), 0, 0], 5),
    ],
)
def test_the_nearest_failure_moves_only_where_the_noise_can(noise, distance, options):
    result = audit(dense(([[0, 0, 0], [1, 2, 9]], [0, -5])), noise, rtol=0.4, **options)
    assert result.distance == pytest.approx(distance, rel=2e-3)
    assert result.examples.nearest[2] == pytest.approx(0, abs=1e-12)


def test_noise_that_lies_wholly_beyond_the_clip_range_sits_on_its_bound():
    model = dense(([[0, 0], [-10, 10]], [0, 2]))
    noise = nnrare.Pareto(0.5, 3, centred=False)
    assert_near(nnrare.audit(model, [1.0, 0.0], noise, clip=(0, 1)), (0.5 / 0.8) ** 3)


class LastStep(nn.Module):
    """An LSTM in torch's default layout, with a margin that is its last input less 3."""

    def __init__(self, time_axis):
        super().__init__()
        self.layer, self.time_axis = nn.LSTM(2, 4), time_axis

    def forward(self, x):
        state = self.layer(x)[0].select(self.time_axis, -1)
        margin = x.select(self.time_axis, -1)[:, 0] - 3 + self.time_axis * state[:, 0]
        return torch.stack([0 * state[:, 0], margin], 1)


@pytest.mark.parametrize("steps", [3, 5])
def test_a_sequence_first_model_is_audited(steps):
    x = torch.zeros(steps, 2)
    x[-1, 0] = 1
    with pytest.warns(nnrare.NnrareWarning, match="batch_first=False"):
        assert_near(nnrare.audit(LastStep(0), x, "gaussian:1", rtol=0.2), tail(2))


def test_a_forgotten_batch_first_is_named():
    with pytest.raises(nnrare.InputError, match="batch_first=True"):
        nnrare.audit(LastStep(1), torch.zeros(3, 2), "gaussian:1")


def test_a_lone_output_too_large_for_a_logit_is_not_signed_off():
    result = nnrare.audit(dense(([[1, 0]], [250])), torch.zeros(2), "uniform:1")
    assert result.status == "unreliable"
    assert any("regressor" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    "changes",
    [{"status": "unreliable"}, {"log_interval": (-50, 0)}, {"log_probability": -15.4, "log_interval": (-15.5, -15.3)}],
)
def test_the_tests_own_check_refuses_a_flagged_or_wide_or_wrong_estimate(changes):
    good = {"method": "crude", "log_probability": -15.06, "log_interval": (-15.1, -15), "status": "checked"}
    assert_near(nnrare.Estimate(**good), tail(5))
    with pytest.raises(AssertionError):
        assert_near(nnrare.Estimate(**good | changes), tail(5))
