import math
from dataclasses import replace

import pytest
from scipy.stats import binomtest

import nnrare
from nnrare import Gate, InputError
from nnrare.core.result import Estimate
from nnrare.core.settings import Settings
from nnrare.estimators import parse_method
from nnrare.stats.normal import two_sided
from nnrare.study.gate import estimate_for_gate, judge
from nnrare.study.rows import Row
from nnrare.study.shared_budget import SharedBudget
from tests.study.planes import NOISE, errored, inputs_failing_with, made_up, plane, results_of

SAFE = made_up(0, 1e-9)


class Tight:
    """An estimator whose upper bound misses as often as its confidence allows, which no real one comes near."""

    name = "tight"

    def __call__(self, problem, run):
        spread = run.rtol / two_sided(run.confidence)
        middle = math.log(problem.truth) + spread * run.stream.numpy.standard_normal()
        ends = middle - 10 * spread, middle + spread * two_sided(2 * run.confidence - 1)
        return Estimate(method=self.name, log_probability=middle, log_interval=ends, status="checked", hits=1)


def passes(gate, truths, estimator, settings):
    rows = []
    for index, truth in enumerate(truths):
        height = float(inputs_failing_with([truth])[0, 0])
        problem = nnrare.Problem(lambda x, height=height: x[:, 0] + height, nnrare.Gaussian(1.0), dim=1)
        problem.truth = truth
        estimate = estimate_for_gate(problem, SharedBudget(estimator, settings, 0.0), gate, len(truths), (index,))
        rows.append(Row.from_dict(replace(estimate, index=index).to_dict()))
    return judge(gate, NOISE, rows, len(rows)).passed


@pytest.mark.parametrize("estimator", [parse_method("crude"), Tight()], ids=["crude", "tight"])
@pytest.mark.parametrize(
    ("gate", "truths"),
    [
        (Gate(0.1), [0.1001]),
        (Gate(0.1, allow_share=0.5), [0.1001] * 2),
        (Gate(0.1, mean=True), [0.1901, 0.01]),
    ],
    ids=["all", "share", "mean"],
)
@pytest.mark.slow
def test_a_model_just_over_the_limit_rarely_passes(gate, truths, estimator):
    # A low confidence makes false passes common enough to count.
    runs, settings = 100, Settings(confidence=0.7, device="cpu")
    settings = replace(settings, rtol=0.25 if estimator.name == "crude" else 0.01)
    count = sum(passes(gate, truths, estimator, replace(settings, seed=seed)) for seed in range(runs))
    assert binomtest(count, runs, 0.3, alternative="greater").pvalue > 0.01


@pytest.mark.parametrize("gate", [Gate(0.1), Gate(0.1, allow_share=0.5), Gate(0.1, mean=True)])
def test_a_model_just_under_the_limit_passes(gate):
    assert passes(gate, [0.08, 0.08], parse_method("crude"), Settings(device="cpu"))


@pytest.mark.parametrize("method", ["crude", "auto"])
def test_effort_goes_to_the_inputs_near_the_limit(method):
    x = inputs_failing_with([1e-12, 0.85e-3, 0.2])
    results = nnrare.audit_dataset(plane(), x, NOISE, method=method, gate=Gate(1e-3), proof=False)
    far_below, near, far_above = (row.estimate for row in results)
    assert [each.details["gate_stages"] for each in (far_below, far_above)] == [1, 1]
    assert near.details["gate_stages"] > 1
    assert near.evaluations > max(far_below.evaluations, far_above.evaluations)
    assert not any("budget" in warning for warning in far_below.warnings)
    assert near.confidence == 0.95
    (verdict,) = results.verdicts
    assert ([row.index for row in verdict.blockers], verdict.broken, results.passed) == ([2], True, False)


def test_the_stages_share_one_budget():
    x = inputs_failing_with([1e-3])
    (row,) = nnrare.audit_dataset(plane(), x, NOISE, method="crude", gate=Gate(1e-3), max_evaluations=50_000)
    assert row.estimate.evaluations <= 50_000
    assert row.interval[0] < 1e-3 < row.interval[1]


@pytest.mark.parametrize("gate", [Gate(1e-6), Gate(1e-6, mean=True), Gate(1e-6, allow_share=0.4, exclude_wrong=True)])
@pytest.mark.parametrize(
    "weak",
    [errored(1), *(made_up(1, 1e-12, status=status) for status in ("estimated", "extrapolated", "unreliable"))],
)
def test_only_guaranteed_and_checked_results_pass(gate, weak):
    (verdict,) = results_of([SAFE, weak], gate=gate).verdicts
    assert (verdict.passed, verdict.broken, verdict.blockers) == (False, False, (weak,))


def test_wrong_inputs_are_left_out_only_when_asked_and_are_counted():
    rows = [SAFE, made_up(1, 0.9, wrong_without_noise=True)]
    assert not results_of(rows, gate=Gate(1e-6)).passed
    results = results_of(rows, gate=Gate(1e-6, exclude_wrong=True))
    assert results.passed
    assert "1 left out as wrong without noise" in str(results)


def test_nothing_passes_by_being_absent():
    assert not results_of([made_up(0, 0.9, wrong_without_noise=True)], gate=Gate(1e-6, exclude_wrong=True)).passed
    assert not results_of([SAFE], gate=Gate(1e-6, allow_share=0.9), inputs=2).passed
    assert not results_of([SAFE, made_up(0, 1e-3, noise="gaussian:2")], gate=Gate(1e-6)).passed


def test_the_allowed_share_is_rounded_down():
    rows = [made_up(index, 1e-3 if index < 29 else 1e-9) for index in range(100)]
    assert results_of(rows, gate=Gate(1e-6, allow_share=0.29)).passed
    assert not results_of(rows, gate=Gate(1e-6, allow_share=0.289)).passed


def test_the_mean_of_many_bounds_leaves_room_for_those_that_miss():
    (verdict,) = results_of([made_up(index, 1e-7) for index in range(100)], gate=Gate(1e-6, mean=True)).verdicts
    assert verdict.mean_bound == pytest.approx(1.1e-7 / 0.95)


@pytest.mark.parametrize(
    "options",
    [
        {"limit": 0},
        {"limit": math.nan},
        {"limit": 0.1, "allow_share": 1},
        {"limit": 0.1, "allow_share": 0.1, "mean": True},
    ],
)
def test_bad_gates_are_refused(options):
    with pytest.raises(InputError):
        Gate(**options)


def test_a_starved_stage_does_not_replace_an_estimate_with_a_useless_bound():
    options = {"index": 2, "clip": (0, 1), "gate": nnrare.Gate(1e-4), "max_evaluations": 3000, "proof": False}
    (row,) = nnrare.audit_dataset(nnrare.load_model(), nnrare.load_data(), "gaussian:0.08", **options)
    assert row.interval[1] < 1e-3
