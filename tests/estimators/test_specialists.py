"""The methods that exploit a named problem's structure."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import nnrare
from nnrare.core.run import Run
from nnrare.core.settings import Settings
from nnrare.estimators.auto.route import _by_specialist
from nnrare.problems import GaussianBox, GaussianPolyhedron, Sum, equicorrelated, parse_problem
from nnrare.support.errors import InputError, NotApplicable


def run(spec, method, **settings):
    problem = parse_problem(spec) if isinstance(spec, str) else spec
    return nnrare.estimate(problem, method=method, **{"scout": False, **settings})


def holds(estimate, truth):
    return estimate.interval[0] <= truth <= estimate.interval[1]


@pytest.mark.parametrize(
    ("method", "spec", "settings"),
    [
        ("tilting", "sum:law=exponential", {"samples": 2000}),
        ("tilting:tilt=1.3", "mean", {"samples": 2000}),
        ("glasserman-wang", "two-sided-sum", {"samples": 2000}),
        ("glasserman-wang", "example-1", {"rtol": 0.1}),
        ("dynamic", "two-sided-sum:steps=5,level=9", {"samples": 1000}),
        ("dynamic", "sum:steps=5,level=10,lower=-10.2", {"samples": 1000}),
        ("mixture", "walk:steps=2,law=exponential,level=15", {"samples": 2000}),
        ("critical-path", "queue:customers=1,queues=4,level=25", {"samples": 1000}),
        ("long-service", "queue:customers=1,law=pareto,level=200", {"samples": 500}),
    ],
)
@pytest.mark.slow
def test_about_95_percent_of_intervals_hold_the_exact_value(method, spec, settings):
    problem, seeds = parse_problem(spec), 100
    runs = [run(problem, method, seed=seed, **settings) for seed in range(seeds)]
    assert stats.binomtest(sum(holds(each, problem.exact) for each in runs), seeds, 0.95).pvalue > 0.005
    values = [each.probability for each in runs]
    assert abs(np.mean(values) - problem.exact) < 4 * stats.sem(values)


def test_minimax_meets_5_percent_on_a_box_where_tilting_has_no_hit():
    box = GaussianBox(2, covariance=equicorrelated(100, 0.1))
    tilted, minimax = (run(box, method, samples=10_000) for method in ("tilting", "minimax"))
    assert (tilted.hits, tilted.status) == (0, "unreliable")
    assert (minimax.status, minimax.evaluations) == ("guaranteed", 10_000)
    assert holds(minimax, box.exact)
    assert minimax.relative_half_width < 0.05


def test_minimax_intervals_hold_and_meet_rtol():
    box = parse_problem("box:dim=5,correlation=0.9,lower=3,upper=6,mean=-0.5")
    runs = [run(box, "minimax", seed=seed) for seed in range(40)]
    assert all(each.status == "guaranteed" and each.relative_half_width <= 0.05 for each in runs)
    assert sum(holds(each, box.exact) for each in runs) >= 38


def test_minimax_matches_crude_sampling_with_more_faces_than_dimensions():
    generator = np.random.default_rng(1)
    covariance = 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))
    problem = GaussianPolyhedron(generator.normal(1, 1, (9, 4)), 1, 9, mean=0.1, covariance=covariance)
    minimax, crude = run(problem, "minimax", rtol=0.02), run(problem, "crude", rtol=0.03, confidence=0.9999)
    assert holds(crude, minimax.probability)


def test_minimax_takes_a_singular_covariance_and_a_probability_that_underflows():
    assert holds(run("box:dim=5,correlation=1,lower=5", "minimax"), stats.norm.sf(5))
    far = parse_problem("box:dim=3,correlation=0.5,lower=40")
    low, high = run(far, "minimax").log_interval
    assert low <= far.log_exact <= high


def test_minimax_claims_no_guarantee_when_its_ceiling_is_loose():
    chain = 0.8 ** np.abs(np.subtract.outer(range(100), range(100)))
    assert run(GaussianBox(2, covariance=chain), "minimax", samples=3000).status == "estimated"


def test_an_empty_polyhedron_is_not_given_a_probability():
    empty = run(GaussianPolyhedron([[1, 0], [0, 1], [-1, -1]], 1), "minimax", max_evaluations=20_000)
    assert empty.probability == 0
    assert empty.interval[1] > 0


def test_one_tilt_on_example_1_is_46_percent_low_and_the_test_for_missed_regions_says_so():
    exact = parse_problem("example-1").exact
    silent = run("example-1", "glasserman-wang:estimator=alpha", samples=100_000)
    assert 1 - silent.probability / exact == pytest.approx(0.4577, abs=4 * 0.54 * math.sqrt(4.5 / 100_000))
    tested = run("example-1", "tilting", scout=True)
    assert tested.status == "unreliable"
    assert holds(tested, exact)


def test_the_dynamic_samplers_variance_stays_small_as_the_sum_grows():
    for steps in (10, 100):
        found = run(f"two-sided-sum:steps={steps}", "dynamic", samples=3000)
        assert found.samples / found.diagnostics.effective_sample_size - 1 < 2.5


def test_the_dynamic_sampler_serves_bounded_steps():
    irwin_hall = 1 / math.factorial(6)  # six uniforms on [0, 1] sum to under 1
    assert holds(run(Sum(nnrare.Uniform(1), 6, 4, -4), "dynamic", confidence=0.999), 2 * irwin_hall)


def test_a_pareto_queue_fails_by_one_long_service():
    found = run("queue:law=pareto,scale=0.1,shape=2,level=1000", "long-service", confidence=0.999)
    assert holds(found, 10 * (1 - 0.8**10) / 0.2 * (0.1 / 1000) ** 2)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("long-service", "law=pareto,level=20"),
        ("critical-path", "rate=2,arrival-rate=3,onward=0.6,level=4"),
        ("critical-path", "onward=0,level=6"),
        ("critical-path", "onward=1,level=12"),
    ],
)
def test_the_queue_samplers_match_crude_sampling_where_customers_wait(method, options):
    spec = f"queue:queues=3,customers=4,{options}"
    crude = run(spec, "crude", rtol=0.08, confidence=0.9999)
    assert holds(crude, run(spec, method, rtol=0.03).probability)


def test_the_papers_exponential_queue():
    assert holds(run("queue", "critical-path", samples=20_000, confidence=0.999), 3.5e-7)


@pytest.mark.parametrize(
    ("spec", "method"), [("sum:law=exponential", "bracket:tilt=0.9"), ("sum:law=exponential", "bracket")]
)
def test_the_bracket_holds_whatever_the_proposal(spec, method):
    problem = parse_problem(spec)
    runs = [run(problem, method, samples=2000, seed=seed) for seed in range(60)]
    assert {each.status for each in runs} == {"guaranteed"}
    assert sum(holds(each, problem.exact) for each in runs) >= 57
    assert all(each.warnings for each in runs) == ("tilt" in method)


@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        ("mean", 1.0507e-6),
        ("mean:law=pareto,shape=2,level=1000", 1.004e-7),
        (nnrare.Problem(lambda x: x[:, 0] - 5, nnrare.Gaussian(1), 3), stats.norm.sf(5)),
    ],
)
def test_the_brackets_lower_end_is_close_where_crude_sampling_sees_nothing(problem, truth):
    found = run(problem, "bracket", samples=10_000)
    assert 0.7 * truth < found.interval[0] < truth
    assert found.interval[1] == pytest.approx(3.69e-4, rel=0.01)


@pytest.mark.parametrize(
    ("spec", "specialist"),
    [
        ("box", "minimax"),
        ("queue", "critical-path"),
        ("two-sided-sum:steps=30", "glasserman-wang"),
        ("mean:law=pareto,level=50", "asmussen-kroese"),
        ("queue:law=pareto,level=500", "long-service"),
    ],
)
def test_each_specialist_is_chosen_for_its_problem_and_keeps_to_its_device(spec, specialist):
    with torch.device("meta"):
        problem = parse_problem(spec)
        found = _by_specialist(problem, Run(problem, Settings(samples=20_000, device="cpu")))
    assert found.estimate().method == specialist


@pytest.mark.parametrize(
    ("spec", "method"),
    [
        ("sum", "minimax"),
        ("walk", "dynamic"),
        ("sum:law=pareto", "dynamic"),
        ("sum:law=pareto", "glasserman-wang"),
        ("sum:law=pareto", "tilting"),
        ("sum:law=pareto", "tilting:tilt=1"),
        ("queue", "long-service"),
        ("queue:law=pareto", "critical-path"),
    ],
)
def test_a_method_says_why_it_does_not_apply(spec, method):
    with pytest.raises(NotApplicable, match="needs"):
        run(spec, method)


def test_a_tilt_beyond_the_mgf_is_refused():
    with pytest.raises(InputError, match="cannot be tilted by 1"):
        run("sum:law=exponential", "tilting:tilt=1")
