import io
import math

import numpy as np
import pytest

import nnrare
from nnrare.report import plots
from nnrare.report.headline import headline
from tests.study.planes import NOISE, errored, inputs_failing_with, made_up, plane, results_of


def test_the_histogram_holds_each_input_in_its_decade():
    rows = [made_up(0, 3e-4), made_up(1, 5e-4), made_up(2, 0, 0, 2e-7), made_up(3, -2000, -2001, -1999, log=True)]
    (axes,) = plots.plot_risk(results_of([*rows, errored(4)])).axes
    bars = {math.floor(bar.get_x()): bar.get_height() for bar in axes.patches if bar.get_height()}
    assert bars == {-4: 2, -7: 1, -24: 1}


def test_the_curve_draws_estimates_bounds_and_impossible_events():
    rows = [
        made_up(0, 1e-3, noise="gaussian:0.2"),
        made_up(0, -1000, -1001, -999, log=True, noise="gaussian:0.1"),
        made_up(0, 0, 0, 1e-9, noise="gaussian:0.05"),
        made_up(0, 0, 0, 0, noise="uniform:0.1"),
    ]
    figure = plots.plot_noise(results_of(rows))
    gaussian, uniform = ({line.get_label(): line.get_xydata() for line in axes.lines} for axes in figure.axes)
    assert gaussian["estimate"] == pytest.approx(np.array([[0.1, -1000 / math.log(10)], [0.2, -3]]))
    assert gaussian["upper bound only"] == pytest.approx(np.array([[0.05, -9]]))
    assert list(uniform) == ["impossible"]
    figure.savefig(io.BytesIO())


def test_a_cell_is_the_mean_probability_from_one_class_to_another():
    rows = [
        made_up(0, 4e-3, classes={1: 0.5, 2: 0.5}),
        made_up(1, 1e-30, classes={1: 1.0}),
        made_up(2, 0.9, label=1, classes={0: 1.0}, wrong_without_noise=True),
    ]
    grid = plots.plot_classes(results_of(rows)).axes[0].collections[0].get_array()
    assert grid[0, 1:].tolist() == pytest.approx([-3, -3])
    assert grid.count() == 2


def test_the_feature_that_matters_comes_first():
    results = nnrare.audit_dataset(plane(), inputs_failing_with([0.01, 0.1]), NOISE, method="crude", rtol=0.2)
    (axes,) = plots.plot_input(results).axes
    assert axes.get_xticklabels()[0].get_text() == "0\n-1.28"
    with pytest.raises(nnrare.InputError, match="input 5"):
        plots.plot_input(results, 5)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (made_up(0, 1e-6), "misclassified about 1 time in 1 million."),
        (made_up(0, 1e-6, 1e-7, 4e-6), "about 1 time in 1 million (at most 1 time in 250,000)"),
        (made_up(0, 0, 0, 1e-9), "less than 1 time in 1 billion"),
        (made_up(0, 1e-6, status="extrapolated"), "by extrapolation"),
        (made_up(0, 1e-6, status="unreliable"), "no reliable figure"),
    ],
)
def test_the_headline_claims_no_more_than_is_known(row, words):
    results = results_of([row])
    assert words in headline(results, [results.summary()]).title
