import tracemalloc

import numpy as np
import pytest

from nnrare.stats.peaks import Peaks, ThresholdRule, mean_residuals
from nnrare.support.errors import InputError


def fitted(values, pieces=1, **rule):
    peaks = Peaks(ThresholdRule(**rule))
    for piece in np.array_split(values, pieces):
        peaks.add(piece)
    return peaks.fit()


@pytest.mark.parametrize("rule", [{}, {"quantile": 0.99}, {"threshold": 2.5}])
def test_a_stream_gives_the_fit_of_the_whole_sample(rule):
    values = np.random.default_rng(0).standard_normal(200_000)
    fit = fitted(values, 100, **rule)
    assert fit == fitted(values, **rule)
    assert fit.exceedances == (values > fit.threshold).sum()


def test_a_quantile_leaves_its_share_above_the_threshold():
    assert fitted(np.random.default_rng(0).standard_normal(100_000), quantile=0.999).exceedances == 100


def test_memory_holds_only_the_tail():
    generator, peaks = np.random.default_rng(0), Peaks(ThresholdRule())
    tracemalloc.start()
    for _ in range(500):
        peaks.add(generator.random(8000))
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert most < 8 * peaks.count / 30


def test_the_automatic_threshold_rises_past_a_change_of_shape():
    # Exponential down to a tail of 5e-4, and Pareto with shape 1 beyond.
    tails = np.random.default_rng(1).random(10**6)
    values = np.where(tails > 5e-4, -np.log(tails), -np.log(5e-4) + 20 * (5e-4 / tails - 1))
    fit = fitted(values)
    assert fit.exceedances < 600
    assert fit.shape == pytest.approx(1, abs=3 * fit.shape_error)


def test_rounded_data_keeps_its_scale():
    fit = fitted(np.random.default_rng(0).exponential(4, 10**6).round(), quantile=0.99)
    assert fit.scale == pytest.approx(4, rel=0.06)


def test_the_mean_residual_of_an_exponential_is_level():
    means, errors = mean_residuals(np.random.default_rng(0).exponential(2, 50_000), [0, 3, 9])
    assert (np.abs(means - 2) < 4 * errors).all()


@pytest.mark.parametrize("rule", [{"quantile": 99.0}, {"threshold": np.nan}, {"quantile": 0.9, "threshold": 1.0}])
def test_a_bad_rule_is_refused(rule):
    with pytest.raises(InputError):
        ThresholdRule(**rule)
