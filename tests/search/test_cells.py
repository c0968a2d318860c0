"""The grid for up to three dimensions."""

import math

import numpy as np
import pytest
import torch

import nnrare
from nnrare.core import Run, Settings
from nnrare.estimators.auto.cuts import Approach, Rest
from nnrare.estimators.auto.measurements import ImportanceRuns
from nnrare.laws import STANDARD_NORMAL
from nnrare.sampling.proposals.cells import CellProposal
from nnrare.search.cells import refined_grid
from tests.cases import assert_covers, assert_near, tail


def proposal(score, dim, allowance, seed=0):
    problem = nnrare.Problem(score, STANDARD_NORMAL, dim)
    run = Run(problem, Settings(device="cpu", seed=seed))
    problem.place(run.device)
    return CellProposal(problem, refined_grid(problem, allowance, math.log(1e-30), run).cells), run


def estimate(cells, run):
    rest = Rest(Approach(cells.problem, run.margins(cells.problem, run.stream.normal(9, cells.problem.dim)), run))
    return ImportanceRuns("grid", cells, rest, cells.log_mass).estimate()


def test_a_band_that_the_margin_rises_towards_is_found_however_thin():
    cells, run = proposal(lambda x: torch.maximum(2e-4 - (x[:, 0] + 2.345).abs(), x[:, 0] - 6), 1, 0)
    assert run.evaluations < 300
    assert_near(estimate(cells, run), tail(2.3448) - tail(2.3452) + tail(6))


def test_a_band_that_no_margin_shows_is_found_within_the_allowance():
    def score(x):
        return torch.where((x[:, 0] - 3.21).abs() < 0.02, 1.0, x[:, 0] - 6)

    assert_near(estimate(*proposal(score, 1, 4000)), tail(3.19) - tail(3.23))
    assert_near(estimate(*proposal(score, 1, 0)), tail(6))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_every_draw_has_the_cells_mass_as_its_weight(dim):
    cells, run = proposal(lambda x: x.sum(1) / dim**0.5 - 5, dim, 1000)
    assert (cells.log_weights(cells.draw(500, run.stream)) == cells.log_mass).mean() > 0.99
    assert cells.log_weights(torch.zeros(1, dim)) == [np.inf]
    assert_near(estimate(cells, run), tail(5))


@pytest.mark.parametrize("limit", [None, 1e-9])
def test_a_margin_that_peaks_short_of_failure_gets_a_checked_bound(limit):
    result = nnrare.estimate(nnrare.Problem(lambda x: -(x[:, 0] - 1).abs() - 1e-3, STANDARD_NORMAL, 1), limit=limit)
    assert (result.status, result.probability, result.confirmation.method) == ("checked", 0, "subset")
    assert 0 < result.interval[1] < 1e-9


def test_its_intervals_cover_although_nearly_every_draw_fails():
    cells, run = proposal(lambda x: x[:, 0] - 5.43, 1, 4000)
    assert_covers([estimate(cells, run) for _ in range(200)], tail(5.43))


def test_a_run_of_a_given_size_is_confirmed():
    result = nnrare.estimate(nnrare.Problem(lambda x: x.sum(1) / 2**0.5 - 5, STANDARD_NORMAL, 2), samples=4000, seed=0)
    assert (result.method, result.status, result.confirmation.method) == ("grid", "checked", "inflated")
    assert_near(result, tail(5))
    assert_near(result.confirmation, tail(5))
