import math

import numpy as np
import pytest
from scipy import stats

from nnrare.problems import equicorrelated
from nnrare.support.errors import InputError, NotApplicable
from nnrare.theory.dimension import TiltedBox, independent_box

CHAIN = 0.4 ** np.abs(np.subtract.outer(range(4), range(4)))


@pytest.mark.parametrize("dim", [1, 7, 100])
def test_example_1(dim):
    box, height = TiltedBox(1.5, np.eye(dim), rarity=3), math.sqrt(3) * 1.5
    tail = stats.norm.sf(height)
    expected = dim * math.log(tail), dim * math.log(math.exp(height**2) * stats.norm.sf(2 * height) / tail**2)
    assert independent_box(dim, height) == pytest.approx(expected)
    assert (box.probability().log, box.relative_second_moment().log) == pytest.approx(expected)
    assert box.hit_chance().log == pytest.approx(-dim * math.log(2))


@pytest.mark.parametrize("covariance", [equicorrelated(4, 0.3), CHAIN], ids=["quadrature", "sampled"])
def test_lemma_1_matches_simulation(covariance):
    corner, mean = np.array([1.5, 1.2, 1.4, 1.6]), 0.2
    true, tilted = (stats.multivariate_normal(centre, covariance / 2) for centre in (np.full(4, mean), corner))
    x = tilted.rvs(200_000, random_state=0)
    squares = np.where((x >= corner).all(1), np.exp(true.logpdf(x) - tilted.logpdf(x)), 0) ** 2
    moment = TiltedBox(corner, covariance, mean=mean, rarity=2).second_moment()
    assert abs(math.exp(moment.log) - squares.mean()) < 4 * stats.sem(squares)
    assert moment.error < 1e-3


@pytest.mark.parametrize("covariance", [np.eye(3), equicorrelated(10, 0.5), equicorrelated(2, -0.7)])
def test_theorem_1_encloses_lemma_1_and_closes_on_it(covariance):
    for rarity in (0.1, 1, 10, 1e4):
        box = TiltedBox(2, covariance, rarity=rarity)
        low, high = box.log_bounds()
        assert low < box.relative_second_moment().log < high
    assert high - low < 0.05


def test_theorem_1_is_refused_where_the_corner_is_not_the_likeliest_point():
    box = TiltedBox([3, 1], equicorrelated(2, 0.8))
    with pytest.raises(NotApplicable, match="element 1 is -3"):
        box.log_bounds()
    assert box.relative_second_moment().log > 0


def test_a_singular_covariance_is_refused():
    with pytest.raises(InputError, match="positive definite"):
        TiltedBox(1, np.ones((2, 2)))
