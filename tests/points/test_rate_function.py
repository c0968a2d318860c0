import math

import numpy as np
import pytest
from scipy.optimize import minimize

from nnrare.laws import STANDARD_NORMAL, Gaussian, Pareto, Uniform
from nnrare.points.rate_function import Region, dominating_set
from nnrare.problems import Exponential, GaussianBox, Sum, TwoSided, WalkMaximum, equicorrelated, parse_problem


def half_space(normal, level):
    return Region(np.array([normal], dtype=float), np.array([level], dtype=float))


def test_glasserman_and_wangs_tilts_and_rates():
    upper, lower = parse_problem("two-sided-sum:steps=30").dominating_set()
    assert upper.tilt == pytest.approx(np.full(30, (math.sqrt(5) - 1) / 2))
    assert lower.tilt == pytest.approx(np.full(30, math.sqrt(2) - 2))
    assert (upper.rate / 30, lower.rate / 30) == pytest.approx((0.2902, 0.7044), abs=1e-4)


def test_a_walk_has_one_point_for_each_step_the_longest_first():
    points = WalkMaximum(Gaussian(0.2), 10, 3).dominating_set()
    expected = [[3 / length] * length + [0] * (10 - length) for length in range(10, 0, -1)]
    assert np.array([point.point for point in points]) == pytest.approx(np.array(expected), abs=1e-6)


def test_count_and_ratio_stop_the_search():
    walk = WalkMaximum(Gaussian(0.2), 10, 3)
    assert len(walk.dominating_tilts(3, None)) == 3
    assert len(walk.dominating_tilts(10, 1.22)) == 6  # the rates rise by 10/9, 9/8, ..., 6/5, and then 5/4
    assert len(TwoSided(4, 3).dominating_tilts(10, 2)) == 1


def test_a_covered_region_adds_no_point_and_a_cut_moves_the_next():
    regions = [half_space([1, 0], 3), half_space([2, 0], 8), half_space([1, 0], 3), half_space([1, 0.5], 5)]
    points = dominating_set(STANDARD_NORMAL, regions)
    assert np.array([point.point for point in points]) == pytest.approx(np.array([[3, 0], [3, 4]]), abs=1e-6)


def test_a_polyhedron_under_a_lopsided_law_matches_direct_minimisation():
    region = Region(np.array([[1.0, 2, 0], [0, -1, 1]]), np.array([15.0, 1]))
    (found,) = dominating_set(Exponential(), [region])
    inside = {"type": "ineq", "fun": lambda x: region.normals @ x - region.levels}
    direct = minimize(lambda x: (x - 1 - np.log(x)).sum(), [5, 5, 7], bounds=[(0.01, 99)] * 3, constraints=inside)
    assert found.rate == pytest.approx(direct.fun, rel=1e-5)
    assert found.point == pytest.approx(direct.x, rel=1e-2)


def test_a_box_corner_need_not_be_its_point():
    covariance = equicorrelated(2, 0.8)
    box = GaussianBox([3, 1], covariance=covariance)
    assert box.law.times_root(box.dominating_tilts(5, None)) == pytest.approx(np.array([[3, 2.4]]), abs=1e-6)


def test_sides_outside_the_support_and_heavy_tails_have_no_points():
    assert len(Sum(Exponential(), 10, 20, -20).dominating_tilts(5, None)) == 1
    assert Sum(Uniform(1), 10, 11).dominating_tilts(5, None) is None
    assert Sum(Pareto(1, 3), 10, 100).dominating_tilts(5, None) is None
    assert Sum(Uniform(1), 10, 9.9).dominating_set()[0].point == pytest.approx(np.full(10, 0.99), rel=1e-5)


def test_an_event_that_holds_the_mean_has_that_one_point():
    assert not Sum(Exponential(), 10, 5, 1).dominating_tilts(5, None).any()
