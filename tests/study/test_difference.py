import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import nnrare
from nnrare.cli import main
from nnrare.report.page import render_difference
from tests.study.planes import NOISE, errored, inputs_failing_with, made_up, plane, results_of

RISKS = 10.0 ** -np.linspace(3, 12, 40)


def audited(risks, **options):
    rows = [errored(n) if risk is None else made_up(n, risk, high=min(1.1 * risk, 1)) for n, risk in enumerate(risks)]
    return results_of(rows, **options)


@pytest.mark.parametrize(
    ("old", "new", "verdict", "grounds"),
    [
        (RISKS, RISKS * 1.1, "no clear difference", ()),
        (RISKS, RISKS * 10, "worse", ("count", "these inputs")),
        (RISKS, RISKS / 10, "better", ()),
        ([1e-9], [1e-6], "worse", ("these inputs",)),
        ([1e-9, 1e-3], [1e-2, 1e-4], "no clear difference", ()),
        (RISKS, [*RISKS[:30] / 10, *[0.9] * 10], "mixed", ("mean",)),
        (RISKS, [*RISKS[1:], None], "better", ()),
        (RISKS, [None, *RISKS[1:]], "not shown", ()),
        ([None, *RISKS], [None, *RISKS], "no clear difference", ()),
        ([None, None], [1e-9, 1e-9], "not shown", ()),
    ],
)
def test_the_verdict(old, new, verdict, grounds):
    found = nnrare.diff(audited(old), audited(new))
    assert (found.verdict, found.changes[0].against) == (verdict, grounds)
    assert found.passed == (verdict in ("better", "no clear difference"))
    assert replace(found, require="better").passed == (verdict == "better")
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["verdict"] == verdict
    assert "The requirement, no-worse, is" in str(found)


def test_equally_good_models_are_seldom_told_apart_and_the_intervals_cover():
    random, told, missed = np.random.default_rng(0), 0, np.zeros(2)
    for _ in range(100):
        shared = random.uniform(-10, 0, 30)
        old, new = (audited(0.9 * 10 ** np.minimum(shared + random.normal(size=30), 0)) for _ in range(2))
        (change,) = nnrare.diff(old, new).changes
        told += change.verdict != "no clear difference"
        missed += [not low <= 0 <= high for _, (low, high) in (change.population, change.log_ratio)]
    assert max(told, *missed) <= stats.binom.ppf(0.99, 100, 0.05)


def test_the_figures_and_the_inputs_that_got_worse():
    new = RISKS / 100
    new[[5, 9]] = 0.01, 0.2
    (change,) = nnrare.diff(audited(RISKS), audited(new)).changes
    assert [pair.new.index for pair in change.worse] == [9, 5]
    assert change.difference.estimate == pytest.approx((new - RISKS).mean())
    assert change.population.interval[0] < 0 < change.difference.interval[0] < change.difference.estimate
    assert np.exp(change.log_ratio.estimate) == pytest.approx(0.01)


def test_bounds_and_impossible_failures_are_compared_and_names_stay_text():
    old = results_of([made_up(0, 0, 0, 0, name="<b>"), made_up(1, 0, 0, 1e-9), made_up(2, 0, 0, 0)], name="<i>")
    new = results_of([made_up(0, 1e-4), made_up(1, 1e-5), made_up(2, 0, 0, 0)])
    found = nnrare.diff(old, new)
    assert ("it could not fail before" in str(found), "over 9.0e+03×" in str(found)) == (True, True)
    page = render_difference(found)
    assert ("0 &lt;b&gt;" in page, "old: &lt;i&gt;" in page, "The new model is less robust" in page) == (True,) * 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": {"sha256": "2", "name": "other"}}, "different data"),
        ({"event": {"spec": "top:5"}}, "different failures"),
        ({"definitions": "3"}, "different files"),
    ],
)
def test_audits_of_different_questions_are_refused(changes, message):
    other = audited(RISKS)
    other.header = replace(other.header, **changes)
    with pytest.raises(nnrare.InputError, match=message):
        nnrare.diff(audited(RISKS), other)


def test_the_command(tmp_path, capfd):
    weaker, x, old, new = plane(), inputs_failing_with([1e-4, 1e-6, 1e-9]), tmp_path / "a.jsonl", tmp_path / "b.jsonl"
    weaker[0].bias.data[1] = 1
    nnrare.audit_dataset(plane(), x, [NOISE, "gaussian:2"], rtol=0.2, out=old)
    nnrare.audit_dataset(weaker, x, NOISE, rtol=0.2, index="0:2", out=new)
    assert main(["diff", str(old), str(new), "--json", "-o", str(tmp_path / "a.html")]) == 3
    document = json.loads(capfd.readouterr().out)
    exact = (stats.norm.cdf(x[:2, 0] + 1) - stats.norm.cdf(x[:2, 0])).mean()
    low, high = document["noises"][0]["difference"]["interval"]
    assert low < exact < high < 1.5 * low
    assert [each.split()[0] for each in document["warnings"]] == ["1", "only", "the"]
    assert "Sequential of 8 parameters" in (tmp_path / "a.html").read_text()
    assert main(["diff", str(new), str(old), "--require", "better"]) == main(["diff", str(old), str(old)]) == 0
    assert main(["diff", str(old), str(new), "-o", str(old)]) == 2
