"""The guaranteed interval under clipped, uniform and Laplace noise, by envelopes and by the tree."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import nnrare
from benchmarks import exact
from benchmarks.networks import CALIBRATED, reference
from nnrare.support.bundled import MODELS
from tests.cases import assert_covers, assert_near, audit, corner, dense, plane, random_dense

PROVED = ("guaranteed",)
NETWORKS = [name for name in exact.NAMES if name.startswith(("wide network", "deep network"))]


@pytest.mark.parametrize("name", NETWORKS)
def test_intervals_cover_an_exact_value_and_estimates_are_unbiased(name):
    case, options = exact.case(name), {"rtol": 0.5, "scout": False, "device": "cpu"}
    results = [nnrare.estimate(case.problem, seed=seed, **options) for seed in range(20)]
    assert {(result.method, result.status) for result in results} == {("half-space", "guaranteed")}
    assert max(result.relative_half_width for result in results) <= 0.5
    assert_covers(results, case.truth)
    ratios = np.array([result.probability for result in results]) / case.truth
    assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios))


@pytest.mark.parametrize(
    "case", [case for case in CALIBRATED if "mlp" in case.network and "pareto" not in case.noise], ids=str
)
def test_mnist_networks_match_long_subset_simulations(case):
    assert_near(case(rtol=0.1), reference(case)[0], status=PROVED, width=0.1)


@pytest.mark.parametrize(("fails", "scale"), [("top:2", 0.18), ("class:1", 0.18), ("change:1", 0.3)])
def test_each_linear_event_matches_crude_sampling_on_a_wide_network(fails, scale):
    model, noise = random_dense(2, 60, 80, 4), nnrare.Laplace(scale * np.linspace(0, 2, 60))
    options = {"label": None, "fails": fails, "clip": (-0.5, 3), "scout": False}
    crude, covered = (
        audit(model, noise, method="crude", rtol=0.2, **options),
        audit(model, noise, method="half-space", **options),
    )
    assert covered.details["log10_cover"] < 1
    error = math.hypot(crude.relative_half_width, covered.relative_half_width) / 1.96
    assert abs(crude.log_probability - covered.log_probability) < 3.5 * error


@pytest.mark.parametrize("idle_neurons", [0, 40])
def test_a_tie_on_the_corner_of_the_clip_range_is_covered(idle_neurons):
    """A draw fails only if all four elements are clipped, and by rounding. Idle neurons call for envelopes."""
    first = np.vstack([np.eye(4), np.random.default_rng(0).normal(size=(idle_neurons, 4))])
    model = dense(
        (first, np.zeros(len(first))), ([[0] * len(first), [1, 1, 1, 1 - 2**-24] + [0] * idle_neurons], [0, -4])
    )
    result = nnrare.audit(model, torch.full((4,), 0.1), "gaussian:0.45", label=0, clip=(0, 1), rtol=0.2, device="cpu")
    assert_near(result, stats.norm.sf(2) ** 4, status=(*PROVED, "unreliable"))


def test_envelopes_serve_a_float64_model_under_noise_that_float32_would_lose():
    def scaled(scale):
        model, x = random_dense(2, 60, 80, 4).double(), torch.full((60,), 100.0, dtype=torch.float64)
        model[0].bias.data.mul_(scale).sub_(model[0].weight.data @ x)
        model[-1].bias.data.mul_(scale)
        return nnrare.audit(model, x, nnrare.Uniform(0.17 * scale), method="half-space", rtol=0.2, device="cpu")

    assert_near(scaled(1e-9), scaled(1.0).probability, status=PROVED)


def test_a_limit_is_cleared_by_the_sum_of_the_bounds_with_no_draw():
    result = audit(plane(20), "laplace:1", limit=1e-6, max_evaluations=1)
    assert result.status == "guaranteed"
    assert math.exp(-20) / 2 <= result.interval[1] == pytest.approx(10 ** result.details["log10_cover"])
    assert result.interval[1] < 1e-6


def test_a_bound_without_a_hit_has_a_rough_value_to_rank_by():
    result = audit(corner()[0], limit=1e-6, samples=1)
    assert (result.hits, result.status) == (0, "guaranteed")
    assert corner()[1] < result.rough_probability < result.interval[1] < 1e-6


def test_auto_does_not_pursue_rtol_far_under_any_use_and_says_so():
    model, x = nnrare.load_model(MODELS / "mlp_100.safetensors"), nnrare.load_data().input(10)
    result = nnrare.audit(model, x, "gaussian:0.08", clip=(0, 1), rtol=0.01, device="cpu")
    assert result.status == "guaranteed"
    assert 0 < result.probability < result.interval[1] < 1e-20
    assert "±1% was not pursued" in result.warnings[0]
