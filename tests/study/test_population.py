import json

import numpy as np
import pytest
from scipy import stats

import nnrare
from nnrare.study.population import PopulationMean
from nnrare.study.selection import select
from tests.study.planes import NOISE, errored, inputs_failing_with, made_up, plane, results_of


def population(rows, missing=0):
    return PopulationMean.behind(rows, missing, 0.95, random_sample=True)


def test_it_covers_where_a_few_inputs_carry_the_mean():
    random = np.random.default_rng(0)
    risks = np.where(random.random(5000) < 0.02, 0.9, 10 ** random.uniform(-20, -4, 5000))
    rows = [made_up(index, risk) for index, risk in enumerate(risks)]
    found = [population([rows[index] for index in select("random:50", 5000, seed=seed)]) for seed in range(60)]
    assert sum(each.probability < 1e-3 for each in found) > 10  # these samples hold none of the few
    assert sum(not each.interval[0] <= risks.mean() <= each.interval[1] for each in found) <= 3


def test_bounds_and_unusable_results_never_lower_it():
    rows = [made_up(index, 1e-9) for index in range(96)]
    bound, doubted = made_up(96, 0, 0, 0.5), made_up(97, 1e-12, status="unreliable")
    found = population([*rows, bound, doubted, errored(98)], missing=1)
    assert (found.count, found.unknown, found.bounded) == (100, 3, 1)
    assert found.probability == pytest.approx(0.035)
    assert found.interval[0] < 1e-9 < stats.beta.ppf(0.975, 4, 97) < found.interval[1]


def test_an_unreliable_result_counts_at_what_its_plain_draws_prove():
    row = made_up(0, 1e-12, status="unreliable", plain_bound=0.02)
    assert (population([row]).probability, population([row.doubted()]).probability) == (pytest.approx(0.02), 1)


def test_a_tighter_claim_holds_for_as_many_inputs_as_it_says():
    rows = [made_up(index, 0.8 if index < 10 else 1e-7, status="guaranteed") for index in range(50)]
    now = population(rows)
    assert now.interval[1] > now.tighter[0].under > now.tighter[1].under > 0.176
    for under, inputs in now.tighter:
        assert population(rows * round(1.1 * inputs / 50 + 0.5)).interval[1] < under
        assert population(rows * int(0.85 * inputs / 50)).interval[1] > under


def test_the_json_is_shaped_like_the_mean_and_survives_underflow():
    results = results_of([made_up(index, -2000, -2001, -1999, log=True) for index in range(20)])
    (summary,) = json.loads(json.dumps(results.to_dict(), allow_nan=False))["summaries"]
    assert summary["mean"].keys() < summary["population"].keys()
    assert summary["population"]["interval"][1] == pytest.approx(1 - 0.025 ** (1 / 20), rel=0.01)
    assert -2002 < results.summary().population.log_interval[0] < -2001


def test_a_random_index_is_seeded_nested_and_uniform():
    assert select("random:3", 10_000) == select("random:8", 10_000)[:3] == [6027, 2930, 2353]
    assert sorted(select("random:7", 7, seed=5)) == list(range(7))
    counts = np.bincount([index for seed in range(1000) for index in select("random:2", 5, seed=seed)])
    assert stats.chisquare(counts).pvalue > 0.001
    for text in ("random", "random:0", "random:6", "random:2,3"):
        with pytest.raises(nnrare.InputError, match="random:N, with N from 1 to the data's 5"):
            select(text, 5)


def test_it_says_when_the_inputs_were_chosen(tmp_path):
    def audit(index):
        options = {"index": index, "samples": 50, "method": "crude", "out": tmp_path / "a.jsonl"}
        nnrare.audit_dataset(plane(), inputs_failing_with([0.3] * 20), NOISE, **options)
        return nnrare.read_results(tmp_path / "a.jsonl")

    assert "not a random sample" not in str(audit("random:3"))
    assert (len(audit("random:5")), audit("random:5").summary().population.random_sample) == (5, True)
    assert "not a random sample" in str(audit("0:10"))
    assert audit("all").summary().population.random_sample
