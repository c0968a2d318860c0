import math

import numpy as np
import pytest
from scipy import stats

from nnrare.stats.spiked import SpikedGaussian, WeightedSample
from nnrare.support.errors import InputError
from nnrare.theory.adaptive import (
    divergence,
    expected_fit_divergence,
    finite_moments,
    half_space_moments,
    has_finite_variance,
)

AXES = np.eye(3)
PROPOSAL = SpikedGaussian(np.array([2.0, 0.3, -0.1]), np.array([[0.6, 0.8, 0.0]]), np.array([0.6]))


def test_the_weights_are_the_ratio_of_densities():
    x = PROPOSAL.from_normal(np.random.default_rng(0).standard_normal((100_000, 3)))
    covariance = AXES - 0.4 * PROPOSAL.directions.T @ PROPOSAL.directions
    expected = stats.norm.logpdf(x).sum(1) - stats.multivariate_normal(PROPOSAL.mean, covariance).logpdf(x)
    assert PROPOSAL.log_weights(x) == pytest.approx(expected)
    assert np.cov(x.T) == pytest.approx(covariance, abs=0.02)


def test_a_half_spaces_moments_and_divergence():
    generator, beyond = np.random.default_rng(0), stats.truncnorm(2, math.inf)
    moments = half_space_moments(AXES[0], 2.0)
    assert (moments.mean[0], moments.variances[0]) == pytest.approx((beyond.mean(), beyond.var()))
    x = np.column_stack([beyond.rvs(100_000, random_state=generator), generator.standard_normal((100_000, 2))])
    terms = PROPOSAL.log_weights(x) - stats.norm.logsf(2)
    assert divergence(PROPOSAL, moments, stats.norm.logsf(2)) == pytest.approx(terms.mean(), abs=4 * stats.sem(terms))
    assert abs(WeightedSample.of(x).ranked_eigenvectors()[0, 0]) > 0.999


def test_proposition_1_6_against_simulation():
    generator, found = np.random.default_rng(0), []
    for _ in range(2000):
        sample = WeightedSample.of(PROPOSAL.from_normal(generator.standard_normal((20, 3))))
        found.append(divergence(sample.fit(sample.ranked_eigenvectors()), SpikedGaussian.shifted(np.zeros(3)), 0.0))
    assert expected_fit_divergence(PROPOSAL, 20) == pytest.approx(np.mean(found), abs=4 * stats.sem(found))
    with pytest.raises(InputError):
        expected_fit_divergence(PROPOSAL, 5)


def test_a_full_fit_stays_bounded_only_with_the_dimension_squared():
    def cost(dim, samples):
        return expected_fit_divergence(SpikedGaussian.shifted(np.zeros(dim)), samples)

    assert cost(1000, 1000**2) == pytest.approx(0.25, rel=0.01)
    assert cost(1000, 100 * 1000) > 9 * cost(100, 100 * 100)


@pytest.mark.parametrize(("variance", "order"), [(0.2, 1.25), (0.5, 2), (0.75, 4), (1.5, math.inf)])
def test_the_finite_variance_condition(variance, order):
    proposal = SpikedGaussian(np.zeros(3), AXES[:1], np.array([variance]))
    assert finite_moments(proposal) == pytest.approx(order)
    assert has_finite_variance(proposal) == (order > 2)
