"""What `nnrare.audit` promises whatever the method."""

import copy
import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import nnrare
from tests.cases import Function, assert_near, audit, dense, plane, random_dense, tail

GENERAL = ["auto", "crude", "half-space", "mixture", "local", "averaged", "subset", "smc", "cooling"]


@pytest.mark.parametrize("method", GENERAL)
@pytest.mark.parametrize("height", [-50, -1])
def test_an_input_that_is_wrong_without_noise_gets_its_real_probability(method, height):
    result = audit(plane(height), method=method)
    assert_near(result, tail(height))
    assert result.relative_half_width <= 0.05
    assert any("wrong without noise" in warning for warning in result.warnings)
    assert (result.distance, result.wrong_without_noise) == (0, True)


@pytest.mark.parametrize("proof", [True, False])
def test_far_tails_do_not_round_to_zero(proof):
    assert_near(audit(plane(9), proof=proof, rtol=0.2), 1.129e-19)
    assert audit(plane(40), proof=proof, rtol=0.3).log10_probability == pytest.approx(-349.44, abs=0.15)


def test_no_hits_give_an_exact_upper_bound():
    result = audit(plane(8), method="crude", samples=1e6)
    assert (result.hits, result.probability, result.status) == (0, 0, "guaranteed")
    assert result.interval == (0, pytest.approx(3.689e-6, rel=1e-3))
    assert result.log10_probability is None


@pytest.mark.parametrize("method", GENERAL)
def test_every_option_takes_effect(method):
    model = plane(3)
    assert audit(model, method=method, samples=3200).samples == 3200
    assert audit(model, method=method, rtol=0.1).relative_half_width <= 0.1
    assert audit(model, method=method, rtol=1e-4, max_evaluations=50_000).evaluations <= 55_000
    narrow, wide = (audit(model, method=method, samples=3200, confidence=level) for level in (0.8, 0.999))
    assert narrow.interval[1] < wide.interval[1]


def test_an_rtol_out_of_all_reach_ends_at_the_budget():
    assert_near(audit(plane(4), rtol=1e-12, max_evaluations=100_000), tail(4))


@pytest.mark.parametrize("method", ["crude", "averaged", "subset", "auto"])
def test_a_budget_that_ends_early_is_reported(method):
    result = audit(plane(3.5), method=method, proof=False, rtol=0.005, max_evaluations=200_000)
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
        ({"method": "half-space", "clip": (-1, 1)}, "unclipped Gaussian"),
        ({"method": "big-jump"}, "Pareto"),
        ({"method": "crude", "limit": 1e-6}, "only with the method auto"),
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


def test_one_seed_gives_one_answer_and_leaves_global_state_alone():
    model = plane(5)
    state, numpy_state = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, again, other = (audit(model, seed=seed, proof=False, rtol=0.3) for seed in (1, 1, 2**32 + 1))
    assert first == again
    assert first.probability != other.probability
    assert torch.equal(state, torch.get_rng_state())
    assert (numpy_state == np.random.get_state()[1]).all()


@pytest.mark.parametrize("batch_size", [1, 7, 4096])
def test_the_batch_size_does_not_change_the_probability(batch_size):
    assert_near(audit(plane(4), method="averaged", samples=1500, batch_size=batch_size, scout=False), tail(4))


def test_a_module_in_training_mode_gets_the_eval_answer_and_is_left_unchanged():
    norm = nn.BatchNorm1d(2, eps=1e-12)
    norm.running_var.fill_(4)
    model = nn.Sequential(norm, nn.Dropout(0.5), *plane(2.5)).train()
    before = copy.deepcopy(model.state_dict())
    assert_near(audit(model, dim=2), tail(5))
    assert model.training
    assert all(torch.equal(value, model.state_dict()[key]) for key, value in before.items())
    assert all(parameter.grad is None and parameter.requires_grad for parameter in model.parameters())


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_gradients_work_inside_the_callers_no_grad(context):
    model = Function(lambda x: x[:, 0] + 0 * x[:, 1].sin() - 5)
    with context():
        results = [audit(model, dim=2, method="smc", rtol=0.3), audit(plane(5), proof=False, rtol=0.3)]
    for result in results:
        assert_near(result, tail(5))


@pytest.mark.parametrize("method", ["auto", "crude", "half-space", "mixture", "subset"])
def test_a_tie_is_a_failure(method):
    twins = dense(([[1, 2], [1, 2], [0, 0]], [1, 1, -9]))
    assert audit(twins, method=method).probability == 1


def test_nan_scores_are_failures_and_are_reported():
    result = audit(Function(lambda x: -(2 - x[:, 0]).sqrt() - 1), dim=2, method="crude")
    assert_near(result, tail(2))
    assert result.details["nans"] >= result.hits
    assert any("NaN" in warning for warning in result.warnings)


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
    assert result.distance == pytest.approx(12 / 27**0.5, rel=1e-3)


def test_a_covariance_with_clipping():
    noise = nnrare.Gaussian(covariance=[[1, 0.5], [0.5, 1]])
    assert_near(audit(plane(5), noise, clip=(-6, 6), rtol=0.2), tail(5))


@pytest.mark.parametrize("noise", ["gaussian:0.25", "uniform:0.6"])
def test_the_examples_fail_in_the_users_own_model(noise):
    model, x = random_dense(3, 12, 8, 8, 3), torch.zeros(12)
    result = nnrare.audit(model, x, noise, rtol=0.2, device="cpu")
    for offset in (result.examples.nearest * (1 + 1e-4), result.examples.typical):
        assert int(model(x + torch.tensor(offset, dtype=torch.float32)).argmax()) != result.label
    assert sum(result.classes.values()) == pytest.approx(1)
    assert result.distance == pytest.approx(np.linalg.norm(result.examples.nearest))


def test_the_classes_share_the_failures_by_their_probabilities():
    result = audit(dense(([[0, 0], [1, 0], [0, 1]], [0, -5, -5.2])), rtol=0.02)
    share = tail(5) / (tail(5) + tail(5.2))
    assert result.classes[1] == pytest.approx(share, abs=4 * math.sqrt(share * (1 - share) / result.hits))


@pytest.mark.parametrize(
    ("noise", "options"),
    [("gaussian:1", {}), ("gaussian:1", {"proof": False}), ("pareto:0.1,3", {}), ("gaussian:1", {"clip": (-9, 9)})],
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
