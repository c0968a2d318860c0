import math

import pytest
import torch
from scipy import integrate, stats

import nnrare
from nnrare.audits.input import audited_input
from nnrare.audits.problems import pose
from nnrare.audits.solve import solve
from nnrare.core.result import Estimate
from nnrare.core.settings import Settings
from nnrare.estimators import parse_method
from nnrare.estimators.auto.verdict import confirms, disagreement
from nnrare.problems import parse_problem
from tests.cases import TRAPS, Function, assert_near, audit, plane, tail

NORMAL = nnrare.Gaussian(1.0)


def over_normal(function):
    return integrate.quad(lambda t: stats.norm.pdf(t) * function(t), -9, 9, epsabs=0, limit=200)[0]


PROBLEMS = {
    "paraboloid": (lambda x: x[:, 0] - 3.5 - x[:, 1:].square().sum(1), NORMAL, 5, 2.810e-6),
    "concave": (lambda x: x[:, 0] - 6 + 0.15 * x[:, 1] ** 2, NORMAL, 2, over_normal(lambda t: tail(6 - 0.15 * t * t))),
    "wavy": (
        lambda x: x[:, 0] - 5 + torch.sin(5 * x[:, 1]),
        NORMAL,
        2,
        over_normal(lambda t: tail(5 - math.sin(5 * t))),
    ),
    "shell": (lambda x: x.norm(dim=1) - 7.5, NORMAL, 10, stats.chi2.sf(7.5**2, 10)),
    "narrow": (lambda x: torch.minimum(x[:, 0] - 4, 1e-3 - x[:, 1].abs()), NORMAL, 2, tail(4) * (1 - 2 * tail(1e-3))),
    "small ball": (lambda x: 0.3 - (x - 2.7).norm(dim=1), NORMAL, 3, stats.ncx2.cdf(0.09, 3, 3 * 2.7**2)),
    "forty branches": (lambda x: x.abs().amax(1) - 5.5, NORMAL, 20, 40 * tail(5.5)),
    "hidden region": (lambda x: torch.maximum(0.01 * (x[:, 0] - 6), 10 * (x[:, 1] - 5)), NORMAL, 60, tail(6) + tail(5)),
    "cliff": (lambda x: (x[:, 0] > 5).float() - 0.5, NORMAL, 3, tail(5)),
    "exponentials": (lambda x: x.sum(1) - 25, stats.expon(), 3, stats.gamma.sf(25, 3)),
    "mixed laws": (lambda x: x[:, 0].log() + x[:, 1] - 7, [stats.lognorm(1), stats.norm()], 2, tail(7 / 2**0.5)),
}


@pytest.mark.parametrize("gradients", [True, False])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_users_own_problem(name, gradients):
    score, law, dim, truth = PROBLEMS[name]
    result = nnrare.estimate(nnrare.Problem(score if gradients else lambda x: score(x.detach()), law, dim), rtol=0.15)
    assert_near(result, truth)
    assert result.status == "checked"
    assert result.relative_half_width <= 0.15


def test_a_heavy_side_and_a_light_side_together():
    problem = parse_problem("sum:law=pareto,centred=true,level=200,lower=-4.5")
    assert_near(nnrare.estimate(problem, seed=3, rtol=0.1), problem.exact)


@pytest.mark.parametrize("trap", TRAPS)
def test_every_trap_is_checked_without_the_proof(trap):
    model, truth = trap()
    result = audit(model, proof=False, rtol=0.1)
    assert_near(result, truth)
    assert result.status == "checked"
    assert confirms(result.confirmation, result)
    assert result.confirmation.method != result.method
    assert result.diagnostics.effective_sample_size > 0


def test_a_common_failure_takes_a_short_crude_run():
    result = audit(Function(lambda x: x[:, 0] - 1 + 0 * x[:, 1].sin()), dim=2)
    assert (result.method, result.status) == ("crude", "guaranteed")
    assert result.evaluations < 20_000


def test_an_impossible_failure_is_proved_so():
    result = audit(plane(1.2), "gaussian:0.24", clip=(0, 1))
    assert (result.interval, result.status) == ((0, 0), "guaranteed")
    assert audit(plane(1.2), "uniform:1").interval == (0, 0)
    assert_near(audit(plane(1), "gaussian:0.24", clip=(0, 1), rtol=0.2), tail(1 / 0.24))


def test_failure_out_of_reach_gives_a_low_upper_bound():
    model = Function(lambda x: x[:, 0] - 1.2 + 0 * x[:, 1].sin())
    result = audit(model, "gaussian:0.24", dim=2, clip=(0, 1))
    assert result.probability == 0 < result.interval[1] < 1e-8


@pytest.mark.parametrize("proof", [True, False])
def test_a_limit_allows_a_bound_that_clears_it(proof):
    result = audit(plane(12), limit=1e-10, proof=proof)
    assert result.interval[0] <= tail(12) <= result.interval[1] < 1e-10
    assert result.status == ("guaranteed" if proof else "checked")


def test_a_high_limit_is_cleared_by_a_short_crude_run():
    result = audit(plane(6), limit=1e-3, proof=False)
    assert (result.method, result.status) == ("crude", "guaranteed")
    assert result.interval[1] < 1e-3
    assert result.evaluations < 40_000


def test_noise_levels_share_a_search_without_changing_each_other():
    model, x, auto = nnrare.load_model(), nnrare.load_data().input(0), parse_method("auto")
    shared = audited_input(model, x, "cpu")
    together = [
        solve(pose(shared, noise), auto, Settings(device="cpu")) for noise in ("gaussian:0.12", "gaussian:0.06")
    ]
    assert together[1] == solve(pose(audited_input(model, x, "cpu"), "gaussian:0.06"), auto, Settings(device="cpu"))
    assert [result.status for result in together] == ["guaranteed"] * 2
    assert pose(shared, "gaussian:0.12").search is pose(shared, "gaussian:0.06").search


@pytest.mark.parametrize("index", range(3))
@pytest.mark.slow
def test_the_cross_check_agrees_with_the_guarantee_on_mnist(index):
    model, x = nnrare.load_model(), nnrare.load_data().input(index)
    truth = nnrare.audit(model, x, "gaussian:0.09", rtol=0.04, device="cpu")
    result = nnrare.audit(model, x, "gaussian:0.09", rtol=0.2, proof=False, device="cpu")
    assert truth.status == "guaranteed"
    assert_near(result, truth.probability)


def made(method, probability, error, status="estimated"):
    middle, reach = math.log(probability), 1.96 * error
    interval = (middle - reach, middle + reach)
    return Estimate(method=method, log_probability=middle, log_interval=interval, status=status, hits=1)


def test_confirmation_needs_agreement_and_precision():
    first = made("a", 1e-6, 0.03)
    assert confirms(made("b", 1.2e-6, 0.14), first)
    assert not confirms(made("b", 1.2e-6, 0.03), first)
    assert not confirms(made("b", 1.0e-6, 0.4), first)
    assert not confirms(made("b", 1.0e-6, 0.1, "unreliable"), first)


def test_methods_that_disagree_give_the_higher_value_and_an_interval_over_both():
    low, high = made("a", 1e-7, 0.02), made("b", 1e-6, 0.1)
    result = disagreement(low, high)
    assert (result.status, result.method) == ("unreliable", "b")
    assert result.log_interval == (low.log_interval[0], high.log_interval[1])
    assert "methods disagree" in result.warnings[0]


@pytest.mark.parametrize(
    ("score", "message"),
    [(lambda x: x.sum(), "must map shape"), (lambda x: x[:, 0] > 3, "True and False"), (3, "must be a function")],
)
def test_a_bad_score_is_refused(score, message):
    with pytest.raises(nnrare.InputError, match=message):
        nnrare.estimate(nnrare.Problem(score, NORMAL, 2))


def test_a_score_may_use_float64_numpy_or_write_into_its_input():
    weights = torch.tensor([0.6, 0.8], dtype=torch.float64)
    for score in (lambda x: x @ weights - 5, lambda x: x.numpy()[:, 0] - 5, lambda x: x.sub_(5)[:, 0]):
        assert_near(nnrare.estimate(nnrare.Problem(score, NORMAL, 2), rtol=0.2), tail(5))


@pytest.mark.parametrize(("budget", "status", "most"), [(600, "guaranteed", 0.01), (3000, "estimated", 1e-25)])
def test_a_small_budget_bounds_and_ranks_a_very_safe_input(budget, status, most):
    model = Function(lambda x: x[:, 1:].tanh().sum(1) / 30 + x[:, 0] / (1 + 0.02 * x[:, 0].abs()) - 14)
    result = audit(model, dim=300, max_evaluations=budget)
    assert (result.status, result.probability) == (status, 0)
    assert result.rough_probability < 1e-40 < result.interval[1] < most
