import csv
import json
import math

import numpy as np
import pytest
from scipy.stats import binomtest

from nnrare.stats.binomial import clopper_pearson
from nnrare.study.mean import Mean
from tests.study.planes import errored, made_up, results_of


def test_figures_of_a_mixed_set():
    rows = [
        made_up(0, 1e-2),
        made_up(1, 1e-6, label=1),
        made_up(2, 0, 0, 1e-7, label=1, status="guaranteed"),
        made_up(3, 0.8, wrong_without_noise=True),
    ]
    summary = results_of(rows).summary()
    assert summary.mean.probability == pytest.approx((1e-2 + 1e-6 + 0.8) / 4)
    assert summary.mean_right.interval == pytest.approx((0.9 * 0.010001 / 3, (1.1 * 0.010001 + 1e-7) / 3))
    assert [(above.least, above.count, above.most) for above in summary.above[::2]] == [(2, 2, 2), (3, 3, 4)]
    assert (summary.above[1].least, summary.above[1].most) == (2, 3)
    assert [row.index for row in summary.worst] == [0, 1, 2]
    assert [row.index for row in summary.wrong] == [3]
    assert [(each.label, each.count, each.wrong, each.worst.index) for each in summary.classes] == [
        (0, 2, 1, 0),
        (1, 2, 0, 1),
    ]
    assert summary.statuses == {"guaranteed": 1, "checked": 3}


@pytest.mark.parametrize("unknown", [errored(1), made_up(1, 1e-12, status="unreliable")])
def test_an_input_without_a_usable_result_may_be_anywhere(unknown):
    summary = results_of([made_up(0, 1e-9), unknown]).summary()
    assert summary.mean.interval == pytest.approx((0.45e-9, 0.5))
    assert (summary.mean.unknown, summary.mean.status) == (1, "unreliable")
    assert summary.mean_known.probability == pytest.approx(1e-9)
    assert (summary.above[0].least, summary.above[0].most) == (0, 1)


def test_probabilities_too_small_for_a_float_keep_their_order_and_their_mean():
    results = results_of([made_up(0, -2000, -2001, -1999, log=True), made_up(1, -1000, -1001, -999, log=True)])
    summary = results.summary()
    assert [row.index for row in summary.worst] == [1, 0]
    assert summary.mean.log_probability == pytest.approx(-1000 - math.log(2))
    assert summary.mean.interval[1] > 0
    assert "e-435" in str(results)
    json.dumps(results.to_dict(), allow_nan=False)


@pytest.mark.parametrize("truths", [[0.02], [0.02, 1e-4, 1e-4], [0.01] * 4])
def test_the_means_interval_covers(truths):
    random, trials, runs, missed = np.random.default_rng(0), 1000, 300, 0
    for _ in range(runs):
        hits = random.binomial(trials, truths)
        rows = [made_up(0, count / trials, *clopper_pearson(count, trials, 0.95)) for count in hits]
        low, high = Mean.of(rows).interval
        missed += not low <= np.mean(truths) <= high
    assert binomtest(missed, runs, 0.05, alternative="greater").pvalue > 0.01


def test_names_are_inert_in_a_spreadsheet_and_a_terminal(tmp_path):
    names = ["=1+1", " +1", "-2", "@SUM(A1)", "\t=1", 'a;=1,"b"\n', "\x1b[2Jplain"]
    results = results_of([made_up(index, 1e-5, name=name) for index, name in enumerate(names)], class_names=["=A1"])
    results.to_csv(tmp_path / "results.csv")
    with open(tmp_path / "results.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["name"] for row in rows] == ["'=1+1", "' +1", "'-2", "'@SUM(A1)", "' =1", 'a;\'=1,"b" ', " [2Jplain"]
    assert rows[0]["class_name"] == "'=A1"
    assert float(rows[0]["log10_probability"]) == pytest.approx(-5)
    assert "\x1b" not in str(results)
