"""scipy's laws, alone and in lists with constants and correlated normals."""

import numpy as np
import pytest
import torch
from scipy import stats

import nnrare
from nnrare.laws import as_law
from tests.cases import assert_near, assert_signed_off, audit, dense, plane, tail


def estimate(score, law, dim, **options):
    return nnrare.estimate(nnrare.Problem(score, law, dim), **{"rtol": 0.2, **options})


@pytest.mark.parametrize("law", [stats.exponnorm(1), stats.skewnorm(3), stats.invgauss(1), stats.exponnorm([1, 2])])
def test_far_quantiles_match_the_distribution_function(law):
    z = torch.tensor([7.0, 8.2, 9, 12, 20])[:, None].expand(-1, 2)
    upper, lower = (as_law(law).from_normal(side * z).numpy() for side in (1, -1))
    assert law.sf(upper) == pytest.approx(stats.norm.sf(z), rel=2e-4, abs=0)
    assert law.cdf(lower) == pytest.approx(stats.norm.sf(z), rel=2e-4, abs=0)


def test_an_event_beyond_the_reach_of_scipys_own_quantiles_is_right():
    law = stats.exponnorm(1)
    result = estimate(lambda x: x[:, 0] - 45, law, 1, method="local", scout=False, rtol=None, samples=1200)
    assert_near(result, law.sf(45))


@pytest.mark.slow
def test_a_law_whose_own_tail_has_no_digits_left_is_flagged():
    result = estimate(lambda x: x[:, 0] - 9.2, stats.rice(1), 1, method="subset", rtol=0.5, max_evaluations=2e5)
    assert result.status == "unreliable"
    assert any("quantiles of rice(1)" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("law", "level"),
    [
        (stats.rice(1), 6),
        (stats.poisson(3), 15),
        (stats.poisson(2, loc=0.1), 8.05),
        (stats.triang(0.3), 0.999),
        (stats.binom(9, 0.3), 9),
    ],
)
def test_a_law_is_not_flagged_for_a_tail_that_cannot_matter(law, level):
    assert_signed_off(estimate(lambda x: x[:, 0] - level, law, 1), law.sf(level - 1e-9))


def test_different_laws_have_different_names():
    a, b = stats.norm(0, 1), stats.norm(0, 2)
    long = np.ones(2000)
    laws = [[a, b, b], [a, a, b], [b, a, a], [a, 0, 0], [a, 0, 1], stats.norm(0, long)]
    laws += [stats.norm(0, long + (np.arange(2000) == 1000)), stats.norm(0, [1, 1 + 1e-9]), stats.norm(0, [1.0, 1.0])]
    laws += [stats.rv_histogram((counts, [0, 1, 2])) for counts in ([1, 2], [2, 1])]
    laws += [stats.multivariate_normal([0, mean], [[1, r], [r, 1]]) for mean, r in ((0, 0), (0, 0.5), (1, 0))]
    assert len({as_law(law).spec for law in laws}) == len(laws)
    assert [as_law(law).spec for law in (a, [a, a], [a, b])] == ["norm(0, 1)", "norm(0, 1)", "norm(0, 1), norm(0, 2)"]


def test_two_lists_of_the_same_laws_are_two_noise_levels():
    a, b = stats.norm(0, 1), stats.norm(0, 2)
    model = dense(([[0, 0, 0], [0, 1, 0]], [0, -2]))
    results = nnrare.audit_dataset(model, np.zeros((1, 3)), [[a, b, b], [a, a, b]], rtol=0.1, device="cpu")
    for row, truth in zip(results, (tail(1), tail(2)), strict=True):
        assert np.exp(row.log_probability) == pytest.approx(truth, rel=0.18)


def test_a_plain_number_among_the_laws_is_a_constant():
    assert_signed_off(estimate(lambda x: x[:, 0] * x[:, 1] - x[:, 2], [stats.norm(), 2, 8.0], 3), tail(4))
    with pytest.raises(nnrare.InputError, match="plain numbers"):
        audit(plane(3), [0.1, 0.2])


def test_correlated_normals_alone_and_among_other_laws():
    pair = stats.multivariate_normal([1e7, 2], [[1, 0.8], [0.8, 2]])
    assert_signed_off(estimate(lambda x: x.sum(1) - 1e7 - 12, pair, 2), tail(10 / 4.6**0.5))
    assert_signed_off(estimate(lambda x: x.sum(1) - 1e7 - 13, [1, pair, nnrare.Gaussian(2)], 4), tail(10 / 8.6**0.5))
    with pytest.raises(nnrare.InputError, match="3 laws"):
        nnrare.Problem(np.sum, [1, pair], 2)


def test_a_covariance_keeps_its_small_variances():
    deviations = np.array([1e7, 1e-7, 1])
    covariance = (0.5 + 0.5 * np.eye(3)) * deviations * deviations[:, None]
    assert_signed_off(estimate(lambda x: x[:, 1] - 3e-7, nnrare.Gaussian(covariance=covariance), 3), tail(3))


@pytest.mark.parametrize(
    "score",
    [
        lambda x: np.sum(x, axis=1) - 7,
        lambda x: x.dot(np.ones(2)) - 7,
        lambda x: [sum(row.astype(float)) - 7 for row in x],
    ],
)
def test_a_numpy_score(score):
    assert_signed_off(estimate(score, nnrare.Gaussian(1), 2), tail(7 / 2**0.5))
