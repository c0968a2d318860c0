"""`auto` under each noise and event, against an exact value, and what it says a failure looks like."""

import math
from functools import cache

import pytest
import torch
from scipy import stats

import nnrare
from benchmarks import sensors
from tests.cases import Function, assert_covers, assert_near, assert_signed_off, dense, tail

# The others take seconds each, and are left to the calibration benchmark.
SLOW = (
    "shot, 0.3 photons",
    "shot, 30 photons",
    "rotate+shift+gaussian",
    "impulse",
    "error",
    "speckle",
    "brightness+shot",
)


@cache
def result(name):
    return sensors.case(name)(rtol=0.4, device="cpu")


@pytest.mark.parametrize("name", [name for name in sensors.NAMES if name not in SLOW])
def test_an_exact_case_is_signed_off(name):
    assert_signed_off(result(name), sensors.case(name).truth)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("rotate, in thin bands", ["turned by 24°", "anticlockwise", " clockwise"]),
        ("shift, into a small disc", ["moved 2.4 pixels down and left"]),
        ("zoom", ["enlarged by 8"]),
        ("dead, in colour", ["14 dead pixels, where 2.9 are usual"]),
        ("top:3", ["the label falls to place 4"]),
        ("change", ["output 1 strays to either side of its clean value"]),
        ("VNN-LIB, three boxes", ["X_1 from 0.9", "Y_0 ≥ 5.95"]),
    ],
)
def test_a_failure_is_put_into_words(name, words):
    assert all(each in str(result(name).failure) for each in words), result(name).failure


def test_a_column_is_named():
    model, noise = dense(([[0, 0, 0], [0, 1, -1]], [0, -1])), nnrare.Gaussian([5, 0.2, 0.001])
    found = nnrare.audit(model, torch.zeros(3), noise, columns=["age", "sugar", "mass"], rtol=0.3)
    assert str(found.failure) == "sugar 1.0 too high"
    assert "typical failure  sugar 1.0 too high" in str(found)


def test_each_stage_has_its_share_of_the_harm():
    # Given failure, independent normal terms share a sum as their variances do: 1.6², and 0.1² for each of 64 elements.
    model = Function(lambda x: x.sum(1) - 5 * math.sqrt(3.2))
    found = nnrare.audit(model, torch.zeros(64), "brightness:0.025+gaussian:0.1", rtol=0.3)
    assert_signed_off(found, tail(5))
    assert [stage.share for stage in found.failure.stages] == pytest.approx([0.8, 0.2], abs=0.06)
    assert nnrare.Estimate.from_dict(found.to_dict()).failure == found.failure


def test_speckle_alone_keeps_the_guarantee():
    found = nnrare.audit(dense(([[0, 0], [1, 1]], [0, -9])), torch.tensor([3.0, 4]), "speckle:0.08", rtol=0.2)
    assert_near(found, tail(5), status=["guaranteed"])


def test_discrete_noise_is_tilted_by_each_elements_effect():
    # An impulse can only raise a black pixel, and only lower a white one.
    x, model = torch.arange(60.0) % 2, Function(lambda x: x[:, ::2].sum(1) - 6.5)
    found = nnrare.audit(model, x, "impulse:0.02", method="averaged", samples=4000, scout=False)
    assert_near(found, stats.binom.sf(6, 30, 0.01), width=0.15)
    with pytest.raises(nnrare.NotApplicable, match="discrete"):
        nnrare.audit(model, x, "impulse:0.02", method="soft-levels")


def test_soft_levels_take_the_sweeps_place_where_gradients_show_only_the_average_effect():
    model, x = Function(lambda x: x.sum(1) - 1400.5 / 20), torch.ones(60)
    found = nnrare.audit(model, x, "shot:20", max_evaluations=15_000)
    assert_near(found, stats.poisson.sf(1400, 1200), width=3)
    assert found.method == "soft-levels"
    with pytest.raises(nnrare.NotApplicable, match="moves in steps"):
        nnrare.audit(model, x, "shot:20", method="sweep")


def test_intervals_cover_under_discrete_noise():
    model, options = Function(lambda x: 33.5 - x.sum(1)), {"method": "subset", "samples": 500}
    runs = [nnrare.audit(model, torch.ones(40), "dead:0.03", seed=seed, **options) for seed in range(20)]
    assert_covers(runs, stats.binom.sf(6, 40, 0.03))
