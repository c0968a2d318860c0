import json
import math

import numpy as np
import pytest
from scipy.stats import binomtest, norm

import nnrare
from nnrare import InputError
from tests.study.planes import plane

X = np.array([-1, 0, 0], np.float32)


def exact(noise, p):
    """The scale at which one element of the noise exceeds 1 with probability p."""
    return {"gaussian": 1 / norm.isf(p), "uniform": 1 / (1 - 2 * p), "pareto:0.1,3": 1 / (p ** (-1 / 3) - 1.5)}[noise]


@pytest.mark.parametrize(("method", "p", "rtol"), [("crude", 1e-2, 0.02), ("auto", 1e-9, 0.2)])
@pytest.mark.parametrize("noise", ["gaussian", "uniform", "pareto:0.1,3"])
def test_each_family_against_its_exact_scale(noise, method, p, rtol):
    found = nnrare.tolerance(plane(), X, noise, probability=p, method=method, rtol=rtol)
    low, high = found.interval
    assert low <= exact(noise, p) <= high
    assert low <= found.scale <= high
    assert (high - low) / (high + low) <= rtol
    assert found.status in ("guaranteed", "checked")
    assert not found.warnings


def test_the_interval_covers():
    runs, options = 40, {"probability": 0.05, "method": "crude", "confidence": 0.6, "rtol": 0.05, "scout": False}
    intervals = [nnrare.tolerance(plane(), X, "gaussian:0.4", seed=seed, **options).interval for seed in range(runs)]
    missed = sum(not low <= exact("gaussian", 0.05) <= high for low, high in intervals)
    assert binomtest(missed, runs, 0.4, alternative="greater").pvalue > 0.01


@pytest.mark.parametrize("start", [1e-4, 1e3])
def test_a_start_far_from_the_answer(start):
    low, high = nnrare.tolerance(plane(), X, nnrare.Gaussian(start), probability=0.01, method="crude").interval
    assert 0.95 * high < low <= exact("gaussian", 0.01) <= high


def test_an_input_that_is_wrong_without_noise_tolerates_none():
    found = nnrare.tolerance(plane(), X, label=1)
    assert (found.scale, found.interval) == (0, (0, 0))
    assert "wrong without noise" in found.warnings[0]


@pytest.mark.parametrize("method", ["crude", "auto"])
def test_an_input_that_never_fails_has_no_upper_end(method):
    found = nnrare.tolerance(plane(), X - 1, clip=(-3, -0.5), probability=0.01, method=method)
    assert found.scale is None
    assert found.interval[0] >= 1e5
    assert found.interval[1] == math.inf
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["interval"][1] is None
    assert "at least" in str(found)


def test_a_limit_out_of_reach_gives_no_lower_end():
    found = nnrare.tolerance(plane(), X, "gaussian:1", probability=1e-12, method="crude", max_evaluations=100_000)
    assert (found.scale, found.interval[0]) == (None, 0)
    assert found.interval[1] > exact("gaussian", 1e-12)
    assert found.evaluations < 101_000
    assert "no scale was shown" in found.warnings[0]


@pytest.mark.parametrize(
    "options",
    [
        {"probability": 0},
        {"samples": 100},
        {"noise": "pareto"},
        {"noise": nnrare.Gaussian(covariance=[[1, 0, 0], [0, 1, 0], [0, 0, 1]])},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        nnrare.tolerance(plane(), X, **options)
