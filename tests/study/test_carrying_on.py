import math

import pytest
from scipy import stats

import nnrare
from nnrare.study.carrying_on import kept
from tests.study.planes import NOISE, errored, inputs_failing_with, made_up, numbers, plane

pytestmark = pytest.mark.filterwarnings("ignore::nnrare.NnrareWarning")


def audit(risks, out=None, **options):
    return nnrare.audit_dataset(plane(), inputs_failing_with(risks), NOISE, out=out, method="crude", **options)


def test_a_larger_budget_redoes_just_the_unsettled_inputs(tmp_path):
    risks, out = [0.3, 1e-3, 0.2], tmp_path / "a.jsonl"
    first = list(audit(risks, out, rtol=0.2, max_evaluations=2000))
    with pytest.warns(nnrare.NnrareWarning, match="1 of the 3 results .* are taken further"):
        second = list(audit(risks, out, rtol=0.2, max_evaluations=10**6))
    assert [row.round for row in second] == [1, 2, 1]
    assert (second[0], second[2]) == (first[0], first[2])
    assert second[1].interval == audit(risks, rtol=0.2, max_evaluations=10**6).row(1).interval != first[1].interval
    stored, size = nnrare.read_results(out), out.stat().st_size
    assert (list(stored), stored.header.round, stored.header.settings["max_evaluations"]) == (second, 2, 10**6)
    assert list(audit(risks, out, rtol=0.2, max_evaluations=10**6)) == second
    assert out.stat().st_size == size


def test_a_round_that_was_stopped_resumes_to_the_same_numbers(tmp_path):
    risks, out = [0.3, 0.1, 0.2], tmp_path / "a.jsonl"
    audit(risks, out, rtol=0.3)
    whole = numbers(audit(risks, out, rtol=0.05).records())
    assert all(record["interval"][1] < 1.06 * record["probability"] for record in whole)
    out.write_bytes(b"".join(out.read_bytes().splitlines(keepends=True)[:-2]))
    assert numbers(audit(risks, out, rtol=0.05).records()) == whole


@pytest.mark.parametrize(
    "options", [{"rtol": 0.3}, {"rtol": 0.1, "max_evaluations": 10}, {"rtol": 0.1, "seed": 1}, {"max_seconds": 9}]
)
def test_less_effort_or_other_settings_are_refused(options, tmp_path):
    given = {"rtol": 0.2, "max_evaluations": 1000}
    audit([0.3], tmp_path / "a.jsonl", **given)
    with pytest.raises(nnrare.InputError, match="holds results from"):
        audit([0.3], tmp_path / "a.jsonl", **given | options)


def test_a_gate_is_settled_by_a_later_round_with_a_smaller_chance_of_error(tmp_path):
    options = {"gate": nnrare.Gate(1e-3), "rtol": 0.5, "out": tmp_path / "a.jsonl"}
    for number, budget in enumerate((100, 1000, 10_000)):
        results = audit([1e-12, 0.5], max_evaluations=budget, **options)
        safe = results.row(0).estimate
        # With no hit, the upper end shows the chance of error that it was given.
        assert (1 - safe.interval[1]) ** safe.samples == pytest.approx(0.025 / 2**number)
    assert [row.index for row in results.verdicts[0].blockers] == [1]
    assert results.row(1).round == 1


@pytest.mark.slow
def test_many_rounds_seldom_pass_a_model_over_the_limit(tmp_path):
    passes = 0
    for seed in range(2):
        for budget in (30, 60, 120, 250, 500):
            options = {"gate": nnrare.Gate(0.1), "rtol": 0.5, "max_evaluations": budget, "seed": seed, "scout": False}
            results = audit([0.1001] * 50, tmp_path / f"{seed}.jsonl", **options)
        passes += 50 - len(results.verdicts[0].blockers)
    assert passes <= stats.binom.ppf(0.95, 100, 0.05)


def test_nothing_that_was_learned_is_thrown_away():
    signed, bound = made_up(0, 1e-6, 5e-7, 2e-6), made_up(0, 0, 0, 0.1, status="guaranteed")
    rough, tight = made_up(0, 1e-6, status="estimated"), made_up(0, 1e-6)
    assert (kept(signed, rough), kept(signed, errored(0)), kept(signed, tight)) == (signed, signed, tight)
    assert (kept(bound, rough), kept(errored(0), rough)) == (rough, rough)
    overlooking = kept(rough, made_up(0, 1e-9))
    assert (overlooking.status, overlooking.log_interval[1]) == ("unreliable", pytest.approx(math.log(1.1e-6)))
