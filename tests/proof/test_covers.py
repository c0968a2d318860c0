"""No failure lies outside a cover, and no stratum is heavier than its bound: on seeded random networks and laws."""

import math

import numpy as np
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

import nnrare
from nnrare.audits.input import audited_input
from nnrare.audits.problems import pose
from nnrare.core import Run, Settings
from nnrare.events.criteria import as_criterion
from nnrare.proof.envelope import envelopes
from nnrare.proof.majorant import majorant
from nnrare.sampling.covers.envelopes import Envelopes
from nnrare.sampling.covers.planning import Planner
from nnrare.sampling.intervals.counting import failures_among
from nnrare.support.arrays import to_array
from tests.cases import random_dense
from tests.proof.test_properties import SEEDS, examples, forever


def random_problem(seed, hidden):
    """Any law, clip range and linear event, with some elements on a bound and some without noise."""
    rng = np.random.default_rng(seed)
    dim = int(rng.choice([2, 6, 40]))
    model, x = random_dense(seed, dim, *hidden, 4), torch.tensor(rng.normal(0.4, 0.5, dim).clip(0, 1)).float()
    model[0].weight.data *= 4
    scales = 10 ** rng.uniform(-1.3, -0.5) * np.append(1, rng.choice([0, 0.5, 1, 1, 2], dim - 1))
    law = [nnrare.Gaussian, nnrare.Uniform, nnrare.Laplace][rng.integers(3)](scales)
    rival = (int(model(x[None]).argmax()) + 1) % 4
    criterion = as_criterion(["top:1", "top:2", f"class:{rival}", "change:1"][rng.integers(4)], False, None)
    problem = pose(audited_input(model, x, "cpu", criterion, clip=[None, (0, 1)][rng.integers(2)]), law)
    assume(not problem.search.wrong)
    return problem, Run(problem, Settings(seed=seed, device="cpu"))


def failures_near_and_far(problem, run):
    stretches = torch.logspace(0, 1.3, 4000)[:, None]
    normal = (stretches * run.stream.normal(len(stretches), problem.dim)).clamp(-30, 30)
    failures = failures_among(problem, run, problem.law.from_normal(normal))
    assume(len(failures.rows) > 10)
    return failures


def assert_masses_bound_the_mean_heights(strata, problem, run):
    """Over the failures, where that mean is not so rare that plain draws say nothing of it."""
    count = 4000
    failures = failures_among(problem, run, problem.law.draw(run.stream, count, problem.dim))
    heights = to_array(strata.heights(failures)).clip(max=10)
    assert ((heights.sum(0) - 5 * np.sqrt(np.square(heights).sum(0))) / count <= np.exp(strata.log_masses)).all()


@given(SEEDS, st.lists(st.integers(2, 12), max_size=3), st.integers(0, 4), st.integers(0, 1))
@examples(30)
def test_every_failure_is_under_a_trees_cover(seed, hidden, ball, copy):
    problem, run = random_problem(seed, hidden)
    failures = failures_near_and_far(problem, run)
    allotment, _ = Planner(problem, run, math.inf).allotted(problem.search.cover(ball, copy, forever))
    assert to_array(allotment.strata.heights(failures))[:, ~allotment.guides].max(1).min() > 0.999
    assert_masses_bound_the_mean_heights(allotment.strata, problem, run)


@given(SEEDS, st.integers(2, 40))
@examples(30)
def test_every_failure_is_under_an_envelope(seed, neurons):
    problem, run = random_problem(seed, [neurons])
    failures, found = failures_near_and_far(problem, run), envelopes(problem, 2e9, -700, lambda: False)
    assume(found)
    strata = Envelopes(found, problem.law, run.stream)
    assert strata.heights(failures).amax(1).min() > 0.999
    assert_masses_bound_the_mean_heights(strata, problem, run)
    # No trial's weight is over its stratum's mass, even before it is held to that.
    x, log_factors = strata.draw(np.full(300, heaviest := strata.log_masses.argmax()))
    drawn = failures_among(problem, run, x)
    own = to_array(strata.heights(drawn))[:, heaviest]
    assert (np.exp(log_factors[drawn.rows.numpy()]) <= 1.001 * own).all()


@given(SEEDS, st.integers(1, 12))
@examples(25)
def test_a_majorant_holds_over_its_whole_range(seed, readings):
    (problem, _), rng = random_problem(seed, []), np.random.default_rng(seed)
    low, centre, high = np.sort(rng.uniform(-0.9, 0.9, (3, problem.dim)), 0) / problem.law.spread
    bound, tilts = majorant(problem.law, centre, low, high, readings), rng.uniform(low, high, (500, problem.dim))

    def gaps(tilts):
        return (
            bound.constant + tilts @ bound.means + tilts**2 @ bound.variances / 2 - problem.law.log_mgf(tilts).sum(-1)
        )

    assert gaps(tilts).min() >= -1e-9
    assert gaps(centre) == pytest.approx(0, abs=10 * problem.dim / readings**2)
