"""The sweep, and splitting with soft levels."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import nnrare
from nnrare.estimators.soft_levels import SoftLevelRuns
from nnrare.estimators.sweep import SweepRuns
from nnrare.sampling.langevin.climb import climb
from nnrare.sampling.langevin.slopes import Slope
from tests.cases import Function, assert_covers, assert_near, audit, dense, replicate, tail
from tests.sampling.test_langevin import posed

METHODS, RUNS = ["sweep", "soft-levels"], [SweepRuns, SoftLevelRuns]


def shared_tail(heights, correlation):
    """That any of these equally correlated normals is over its height."""
    common = np.linspace(-3, 12, 3000)
    each = (np.array(heights)[:, None] - correlation**0.5 * common) / (1 - correlation) ** 0.5
    return float(stats.norm.pdf(common) @ -np.expm1(stats.norm.logcdf(each).sum(0)) * (common[1] - common[0]))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("margin", "truth"),
    [
        (lambda x: x.sum(1) / 4 - 7.5, tail(7.5)),
        (lambda x: torch.sigmoid(1.5 * (x.sum(1) / 4 - 5)) - 0.5, tail(5)),
        (lambda x: x.square().sum(1) - 70, stats.chi2.sf(70, 16)),
    ],
    ids=["far", "saturating", "no mean gradient"],
)
def test_a_few_thousand_evaluations_give_the_exact_value(method, margin, truth):
    budget = 4000 if method == "sweep" else 20_000
    result = audit(Function(margin), dim=16, method=method, max_evaluations=budget)
    assert_near(result, truth, width=1.2)
    assert margin(torch.from_numpy(result.examples.typical)[None]) >= 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("correlation", [0.0, 0.99])
def test_rivals_add_up_and_are_not_counted_twice(method, correlation):
    heights, weights = [4.0, 4.0, 4.1], np.zeros((4, 4))
    weights[1:, 0], weights[1:, 1:] = correlation**0.5, (1 - correlation) ** 0.5 * np.eye(3)
    result = audit(dense((weights, [0, *(-h for h in heights)])), method=method, samples=6000)
    assert_near(result, shared_tail(heights, correlation), width=0.3)
    if not correlation:
        assert result.classes[3] == pytest.approx(tail(4.1) / shared_tail(heights, 0), abs=0.13)


@pytest.mark.parametrize(("method", "budget"), [("sweep", 900), ("soft-levels", 2000)])
def test_the_intervals_of_short_runs_hold(method, budget):
    # Each |x1| adds a kink, and half of the variance is not linear.
    model = dense(([[1, 0], [-1, 0], [0, 1], [0, -1]], [0] * 4), ([[0] * 4, [1, -1, 1, 1]], [0, -6]))
    truth = 2 * tail(6 / 2**0.5) - tail(6 / 2**0.5) ** 2
    assert_covers(replicate(model, "gaussian:1", method, 15, max_evaluations=budget), truth)


def test_chains_that_settle_in_different_modes_add_them():
    heights = torch.tensor([3.5, 4.5, 4.5, 4.5, 4.5, 4.5])
    problem = nnrare.Problem(lambda x: (x.abs() - heights).amax(1), nnrare.Gaussian(1.0), 6)
    result = nnrare.estimate(problem, method="sweep", samples=30_000)
    assert_near(result, 2 * tail(3.5) + 10 * tail(4.5), width=0.2)


def test_a_sweep_refuses_heavy_tails():
    with pytest.raises(nnrare.NotApplicable, match=r"heavy tails.*big-jump"):
        nnrare.estimate(nnrare.Problem(lambda x: x.sum(1) - 1e3, nnrare.Pareto(1, 3), 4), method="sweep")


@pytest.mark.slow
def test_short_first_rounds_do_not_mistake_their_lag_for_a_weak_spring():
    # The kinks of a third-highest element slow the chains. A spring that is refitted to that pulls far too hard.
    for seed in range(8):
        problem, run = posed(lambda x: x.topk(3).values[:, 2] - 3, 20, max_evaluations=10**6, seed=seed)
        runs = SweepRuns(climb(problem, run), run)
        for evaluations in (400, 400, 1000, 3600):
            with run.at_most(evaluations):
                runs.reach(0.5)
        assert_near(runs.estimate(), stats.binom.sf(2, 20, tail(3)), width=math.inf)
        assert abs(runs.estimate().log_probability - stats.binom.logsf(2, 20, tail(3))) < math.log(10)


@pytest.mark.parametrize("kind", RUNS)
def test_a_run_is_priced_taken_further_and_gives_failures(kind):
    problem, run = posed(lambda x: x[:, :2] - 4, 3, max_evaluations=10**6)
    runs = kind(climb(problem, run), run)
    assert (runs.failures, runs.estimate().status) == (None, "unreliable")
    for error in (0.3, 0.12):
        before, price = run.evaluations, runs.price(error)
        runs.reach(error)
        low, high = runs.estimate().log_interval
        assert runs.price(error) == 0
        assert high - low <= 2 * 1.96 * error
        assert price / 5 < run.evaluations - before < 5 * price
    assert_near(runs.estimate(), 2 * tail(4))
    assert (problem.margins(runs.failures).amax(1) >= 0).all()
    for half in runs.failures.chunk(2):
        assert 0.1 < (half[:, 0] >= 4).float().mean() < 0.9


@pytest.mark.parametrize("kind", RUNS)
def test_at_a_floor_the_nearer_event_is_estimated(kind):
    problem, run = posed(lambda x: x[:, 0].tanh() + x[:, 0] - 50, 2, max_evaluations=5000)
    found = climb(problem, run, log_floor=math.log(1e-6))
    runs = kind(found, run)
    runs.reach(0.25)
    assert_near(runs.estimate(), tail(49 + found.levels.item()), width=0.7)
    assert runs.estimate().examples.typical is None


@pytest.mark.parametrize("kind", RUNS)
def test_a_time_limit_that_ends_in_a_round_keeps_the_earlier_ones(kind):
    problem, run = posed(lambda x: x[:, 0] - 3, 2, max_evaluations=10**6)
    runs = kind(climb(problem, run), run)
    runs.reach(0.4)
    first, before = runs.estimate(), run.evaluations
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(type(run), "out_of_time", property(lambda run: run.evaluations > before + 100))
        runs.reach(0.01)
    assert before < run.evaluations < before + 2000
    assert runs.estimate() == first
    assert first.status == "estimated"


def test_a_sweep_claims_nothing_of_failures_that_lie_behind_a_jump():
    model = Function(lambda x: torch.where(x[:, 0] > 3, 100 + x[:, 0], x[:, 0] - 9))
    result = audit(model, dim=2, method="sweep", max_evaluations=2700)
    assert (result.status, result.interval) == ("unreliable", (0, 1))
    low, high = audit(model, dim=2, max_evaluations=15_000).interval
    assert tail(3) / 10 < low <= tail(3) <= high


def test_a_gradient_that_misses_part_of_the_margin_does_not_mislead_the_sweep():
    margin, truth = lambda x: 0.8 * x[:, 0] + 0.2 * x[:, 0].detach() - 5, tail(5)
    low, high = audit(Function(margin), dim=2, method="sweep", max_evaluations=2700).interval
    assert truth / 1000 < low <= truth <= high


@pytest.mark.parametrize("seed", [1, 4, 6, 18])
def test_chains_that_stall_at_a_kink_do_not_spoil_the_sweep(seed):
    # A chain on the flat side of both kinks is pulled away from them, or sticks there.
    def kinked(x):
        return x + 1.06 * abs(x)

    first = np.linspace(-12, 12, 24_001)
    truth = stats.norm.pdf(first) @ stats.norm.sf((17.5 - kinked(first)) / 2.06) / 1000
    problem = nnrare.Problem(lambda x: kinked(x[:, :2]).sum(1) - 17.5, nnrare.Gaussian(1.0), 20)
    assert_near(nnrare.estimate(problem, method="sweep", max_evaluations=15_000, seed=seed), truth, width=2)


def test_a_sweep_that_stays_far_past_the_boundary_is_flagged():
    problem, run = posed(lambda x: x[:, :1] - 5, 4)
    start = climb(problem, run)
    runs = SweepRuns(replace(start, slopes=(Slope(5.0, 0.3),)), run)
    with run.at_most(2000):
        runs.reach(0.5)
    assert "seldom crossed the boundary" in runs.estimate().warnings[-1]
