"""Each general method against exact values, and the coverage of its interval."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import nnrare
from tests.cases import (
    TRAPS,
    Function,
    assert_covers,
    assert_near,
    audit,
    decoy,
    dense,
    plane,
    random_dense,
    replicate,
    tail,
    two_sided,
)


def test_crude_intervals_cover_under_the_stopping_rule():
    assert_covers(replicate(plane(2), "gaussian:1", "crude", 300, rtol=0.3), tail(2))


def test_big_jump_intervals_cover():
    results = replicate(plane(1000), "pareto:1,3", "big-jump", 100, rtol=0.1, scout=False)
    assert_covers(results, 1001.5**-3)


@pytest.mark.parametrize("trap", TRAPS)
def test_half_space_sampling_is_guaranteed_on_every_trap(trap):
    model, truth = trap()
    result = audit(model, method="half-space")
    assert_near(result, truth)
    assert (result.status, result.distance_proven) == ("guaranteed", True)


@pytest.mark.parametrize("seed", range(4))
def test_half_space_sampling_matches_crude_sampling_on_deep_networks(seed):
    model = random_dense(seed, 10, 12, 8, 8, 4)
    sigma = nnrare.dominating_points(model, torch.zeros(10), count=1).points[0].distance / 2.8
    crude, covered = (
        audit(model, nnrare.Gaussian(sigma), label=None, method=method) for method in ("crude", "half-space")
    )
    error = math.hypot(crude.relative_half_width, covered.relative_half_width) / 1.96
    assert abs(crude.log_probability - covered.log_probability) < 3.5 * error


@pytest.mark.parametrize(("slope", "bias"), [(1, -105.02), (-1, 94.98)])
def test_a_rival_that_only_interval_arithmetic_rules_out_of_the_ball_is_covered(slope, bias):
    model = dense((torch.eye(3), [0.1, 100, 100]), ([[0, 0, 0], [0, 0, 1], [-10, slope, 0]], [0, -105, bias]))
    second = integrate.quad(lambda t: stats.norm.pdf(t) * tail(5.02 + 10 * (t + 0.1)), -0.1, 1, epsabs=0)[0]
    assert_near(audit(model, method="half-space"), tail(5) + tail(0.1) * tail(5.02) + second)


def test_the_papers_first_example_is_flagged():
    model = dense(([[1], [-1 / 1.01]], [0, 0]), ([[0, 0], [1, 1]], [0, -4]))
    for result in replicate(model, "gaussian:1", "mixture:points=1", 10, samples=1000):
        assert result.status == "unreliable"
        assert result.diagnostics.missed_share > 0.1


@pytest.mark.parametrize("options", ["weights=equal", "weights=mass", "ratio=1.5", "interval=bernstein"])
def test_a_mixture_on_both_points_is_right(options):
    model, truth = two_sided()
    result = audit(model, method=f"mixture:{options}")
    assert_near(result, truth)
    assert (result.status, result.details["points"], result.diagnostics.missed_share) == ("estimated", 2, 0)


def test_theorem_4s_interval_is_its_formula():
    result = audit(plane(5), method="mixture:interval=bernstein", samples=10_000, scout=False)
    normal = (result.details["normal_interval"][1] - result.probability) / stats.norm.isf(0.025)
    expected = normal * math.sqrt(2 * math.log(80)) + 7 * math.log(80) * math.exp(-12.5) / (3 * 9999)
    assert result.interval[1] - result.probability == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("method", ["local", "averaged"])
def test_restarts_find_a_second_region_of_the_same_rival(method):
    model, truth = two_sided()
    assert audit(model, method=method, max_evaluations=500_000).status == "unreliable"
    assert_near(audit(model, method=f"{method}:restarts=30"), truth)


@pytest.mark.parametrize("method", ["local", "averaged", "subset", "smc", "annealing", "cooling"])
def test_the_highest_rival_does_not_hide_the_likeliest(method):
    model, truth = decoy()
    assert_near(audit(model, method=method, rtol=0.15), truth)


@pytest.mark.parametrize("method", ["averaged", "subset", "smc", "annealing"])
def test_a_saturating_margin(method):
    model = Function(lambda x: torch.sigmoid(3 * (x.sum(1) / 4 - 5)) - 0.5 + 1e-3 * torch.tanh(x.sum(1) / 4 - 5))
    assert_near(audit(model, dim=16, method=method, rtol=0.15), tail(5))


def clipped_sum_tail(count, level):
    """P(sum of max(Z, 0) >= level), by convolution on a grid."""
    step = 0.002
    single = np.diff(stats.norm.cdf(np.concatenate([[-np.inf], np.arange(step / 2, 9, step)])))
    total = single
    for _ in range(count - 1):
        total = np.convolve(total, single)[: int(2 * level / step)]
    return total[round(level / step) :].sum()


@pytest.mark.parametrize("method", ["auto", "averaged", "subset", "smc", "annealing"])
def test_clipping_biases_every_pixel(method):
    model = dense(([[0] * 8, [1] * 8], [0, -1.6]))
    assert_near(audit(model, "gaussian:0.1", clip=(0, 1), method=method, rtol=0.1), clipped_sum_tail(8, 16))


@pytest.mark.parametrize("method", ["auto", "averaged", "subset"])
def test_uniform_noise(method):
    model = dense(([[0] * 6, [1] * 6], [0, -5.5]))
    assert_near(audit(model, "uniform:1", method=method, rtol=0.1), 0.25**6 / 720)


@pytest.mark.parametrize("method", ["auto", "big-jump", "subset"])
def test_two_unequal_pareto_elements(method):
    def given_second(log_tail):
        second = math.exp(-log_tail / 3) - 1.5
        return math.exp(log_tail) * stats.pareto.sf(300 - 2 * second + 1.5, 3)

    truth = sum(integrate.quad(given_second, end - 1, end, epsabs=0, epsrel=1e-4)[0] for end in range(-40, 1))
    assert_near(audit(dense(([[0, 0], [1, 2]], [0, -300])), "pareto:1,3", method=method, rtol=0.1), truth)


def test_big_jump_with_clipping():
    model = dense(([[0, 0], [1, 0]], [0, -100]))
    assert_near(audit(model, "pareto:1,3", method="big-jump", clip=(-9, 200)), 101.5**-3)
    with pytest.raises(nnrare.NotApplicable, match="none does"):
        audit(model, "pareto:1,3", method="big-jump", clip=(-9, 50))


def test_subset_simulation_serves_a_model_without_gradients():
    model = Function(lambda x: torch.from_numpy(x.detach().numpy()[:, 0] - 5))
    assert_near(audit(model, dim=3, method="subset", rtol=0.2), tail(5))
    with pytest.raises(nnrare.NotApplicable, match="needs gradients"):
        audit(model, dim=3, method="smc")


@pytest.mark.parametrize("method", ["subset", "smc", "annealing", "cooling"])
def test_a_small_budget_is_spent_on_an_estimate(method):
    result = audit(plane(5), method=method, max_evaluations=60_000)
    assert_near(result, tail(5))
