"""Events that are certain, out of reach or hard to find, on which other rare-event tools have gone wrong."""

import math

import pytest
import torch

import nnrare
from nnrare.estimators import METHODS
from tests.cases import SOUND, Function, assert_near, audit, plane, tail, two_sided

# These serve only their own named problems, or Pareto noise.
SPECIALISTS = (
    "big-jump",
    "tilting",
    "minimax",
    "glasserman-wang",
    "dynamic",
    "critical-path",
    "long-service",
    "asmussen-kroese",
)
# The methods that take any score: the others need dominating points.
ANY_SCORE = [name for name in METHODS if name not in (*SPECIALISTS, "half-space", "mixture")]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("height", [-50, -1])
def test_an_input_that_is_wrong_without_noise_gets_its_real_probability(method, height):
    """OpenTURNS 1592 and 3210."""
    if method in SPECIALISTS:
        with pytest.raises(nnrare.NotApplicable):
            audit(plane(height), method=method)
        return
    result = audit(plane(height), method=method)
    assert_near(result, tail(height), status=["extrapolated"] if method == "pot" else SOUND)
    assert result.relative_half_width <= 0.05
    assert any("wrong without noise" in warning for warning in result.warnings)
    assert (result.distance, result.wrong_without_noise) == (0, True)


def test_no_hits_give_an_exact_upper_bound():
    """OpenTURNS 3095."""
    result = audit(plane(8), method="crude", samples=1e6)
    assert (result.hits, result.probability, result.status) == (0, 0, "guaranteed")
    assert result.interval == (0, pytest.approx(3.689e-6, rel=1e-3))
    assert result.log10_probability is None


def test_a_curved_failure_set_is_estimated_and_the_exact_search_refuses_it():
    """OpenTURNS 2819."""
    model = Function(lambda x: x[:, 0] - 3.5 - x[:, 1:].square().sum(1))
    result = audit(model, dim=5, rtol=0.1)
    assert_near(result, 2.810e-6)
    assert result.status == "checked"
    with pytest.raises(nnrare.NotApplicable, match="dense ReLU network"):
        nnrare.dominating_points(model, torch.zeros(5))


def test_a_mixture_held_to_one_of_two_points_is_not_confident_of_half_the_truth():
    """Pystra 36."""
    model, truth = two_sided()
    result = audit(model, method="mixture:points=1")
    assert result.status == "unreliable"
    assert "misses a failure region" in result.warnings[0]
    assert result.probability < 0.65 * truth < truth < result.interval[1]


def estimate(score, **options):
    return nnrare.estimate(nnrare.Problem(score, nnrare.Gaussian(1.0), 2), **options)


@pytest.mark.parametrize("method", ANY_SCORE)
def test_constant_scores_stop_and_say_that_the_event_was_not_reached(method):
    """UncertaintyQuantification.jl 329."""
    result = estimate(lambda x: 0 * x[:, 0] - 1, method=method, max_evaluations=100_000)
    assert result.probability == 0 < result.interval[1]
    words = "had no hit" if method == "bracket" else "did not reach the event"
    assert any(words in warning for warning in result.warnings)


@pytest.mark.parametrize("method", ANY_SCORE)
def test_a_margin_that_is_flat_for_nearly_all_samples_is_passed_or_reported(method):
    """UncertaintyQuantification.jl 329."""
    budget = None if method in ("auto", "subset") else 50_000
    result = estimate(
        lambda x: (x[:, 0] - 3.1).clamp(min=0, max=9) - 2, method=method, rtol=0.3, max_evaluations=budget
    )
    if (result.probability and result.status in SOUND) or budget is None:
        assert_near(result, tail(5.1))
    else:
        assert result.interval[1] > tail(5.1)
        assert result.warnings or result.status == "extrapolated"


@pytest.mark.parametrize("seed", range(5))
def test_twenty_samples_a_level_give_a_finite_error(seed):
    """UncertaintyQuantification.jl 138."""
    result = audit(plane(4), method="subset", samples=20, seed=seed)
    assert 0 <= result.interval[0] <= result.probability <= result.interval[1] <= 1
    assert math.isfinite(result.log_interval[1])
    assert result.status == "unreliable"


@pytest.mark.parametrize("proof", [True, False])
def test_far_tails_do_not_round_to_zero(proof):
    """pytorch 192295."""
    assert_near(audit(plane(9), proof=proof, rtol=0.2), 1.129e-19)
    assert audit(plane(40), proof=proof, rtol=0.3).log10_probability == pytest.approx(-349.44, abs=0.15)
