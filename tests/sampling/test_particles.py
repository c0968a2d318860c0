"""Lineages of particles, annealing's test for missed regions, and the kernels."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import nnrare
from benchmarks.exact import case
from nnrare.core.run import Run
from nnrare.core.settings import Settings
from nnrare.estimators.annealing import Annealing, AnnealingSampler
from nnrare.estimators.subset import Subset, SubsetSampler
from nnrare.laws.normal_tail import normal_heights
from nnrare.sampling.chains import JUMPS, STEPS, SWAPS, LevelKernel, Move, Subspace
from nnrare.sampling.kernels import JumpFloors, hamiltonian
from nnrare.sampling.levels import pilot_levels, searched_pilot
from nnrare.sampling.particles import Particles, resample
from nnrare.sampling.populations import Populations
from nnrare.sampling.proposals.shift_mixture import MixtureKernel, ShiftMixture
from tests.cases import assert_near, tail

CPU = torch.device("cpu")


def started(score, dim, **settings):
    problem = nnrare.Problem(score, nnrare.Gaussian(1.0), dim)
    run = Run(problem, Settings(device="cpu", **settings))
    problem.place(run.device)
    return problem, run


@given(st.lists(st.floats(-30, 0) | st.just(-math.inf), min_size=1, max_size=30).filter(lambda v: max(v) > -math.inf))
def test_resampling_gives_every_stretch_of_particles_its_share_to_within_one(log_weights):
    weights = np.exp(np.array(log_weights) - max(log_weights))
    rows = resample(torch.tensor(log_weights).double(), 17, started(lambda x: x, 1)[1].stream.uniform(1)).numpy()
    counts = np.bincount(rows, minlength=len(weights))
    assert (np.diff(rows) >= 0).all()
    assert not counts[weights == 0].any()
    assert np.abs(counts.cumsum() - 17 * weights.cumsum() / weights.sum()).max() < 1 + 1e-5


def test_the_lineages_of_one_population_predict_the_spread_of_many():
    problem, run = started(lambda x: x[:, 0] - 3.5, 3, rtol=0.2)
    pilot, populations = searched_pilot(problem, run), []
    for _ in range(80):
        populations.append(Populations("subset", SubsetSampler(Subset(), pilot, run)))
        populations[-1].add(2000)
    ratios = np.exp([population.weights.log_mean for population in populations]) / tail(3.5)
    predicted = np.mean([population.weights.relative_error**2 for population in populations])
    # The prediction is meant to err high, by up to a half.
    low, high = stats.chi2.ppf([0.001, 0.999], 79) / 79
    assert low / 1.5 < ratios.var(ddof=1) / predicted < high


def test_a_small_pilot_does_not_freeze_in_a_corner_of_few_dimensions():
    errors = []
    for seed in range(8):
        problem, run = started(lambda x: x[:, :10].amin(1) - 1.3, 13, seed=seed)
        pilot = pilot_levels(problem, run, chains=64)
        errors.append(pilot.log_probability - 10 * math.log(tail(1.3)))
    # Its own guess at the error of a logarithm, which is also low by half its variance.
    variance = pilot.relative_variance() / pilot.size
    assert np.median(errors) == pytest.approx(-variance / 2, abs=2 * math.sqrt(variance))


def test_annealing_serves_a_rough_margin():
    rough = case("rough plane, 60 dimensions")
    result = nnrare.estimate(rough.problem, method="annealing", rtol=0.1)
    assert_near(result, rough.truth)
    assert result.status == "estimated"


def test_annealing_is_flagged_by_failures_in_a_region_that_its_shifts_miss():
    problem, run = started(lambda x: x[:, 0].abs() - 5, 2, rtol=0.2, max_evaluations=200_000)
    pilot = searched_pilot(problem, run)
    held_out = pilot.failures
    pilot.failures, pilot.level_states = held_out.abs(), [states.abs() for states in pilot.level_states]
    pilot.design_points = None
    result = Populations("annealing", AnnealingSampler(Annealing(), pilot, run, held_out)).afresh()
    assert result.status == "unreliable"
    assert result.probability < 1.5 * tail(5) < 2 * tail(5) < result.interval[1]


@pytest.mark.parametrize(("moves", "size"), [(STEPS, 0.5), (SWAPS[:1], 1), (JUMPS[:1], 0.3), (JUMPS[:1], 1.0)])
def test_a_levels_kernel_leaves_the_standard_normal_unchanged(moves, size):
    stream, jumps = (
        started(lambda x: x, 1)[1].stream,
        JumpFloors.at(torch.tensor([0.03, 0.08, 0.28, 0.003]).double().log()),
    )
    subspace = Subspace(torch.tensor([[0.6, 0.8, 0, 0]]), torch.ones(1), torch.tensor([0.2]))
    kernel = LevelKernel(subspace, {Move.STEP: torch.tensor(float(size))}, moves, jumps)
    first = z = stream.normal(40_000, 4)
    for turn in range(8):
        z = kernel.propose(z, turn, stream)
    assert (z != first).any(1).float().mean() > 0.9
    for values, law in [*((column, stats.norm.cdf) for column in z.T), (z.amax(1), lambda x: stats.norm.cdf(x) ** 4)]:
        assert stats.kstest(values.numpy(), law).pvalue > 1e-3


def test_the_mixtures_kernel_leaves_it_unchanged():
    stream = started(lambda x: x, 1)[1].stream
    mixture = ShiftMixture(np.array([[3.0, 0], [-1, 0]]), np.array([0.3, 0.7]), np.empty((0, 2)), CPU)
    z, kernel = mixture.draw(40_000, stream), MixtureKernel(mixture, torch.tensor(0.6), 0.35)
    for turn in range(7):
        z = kernel.propose(z, turn, stream)
    assert stats.kstest(z[:, 0], lambda x: 0.3 * stats.norm.cdf(x - 3) + 0.7 * stats.norm.cdf(x + 1)).pvalue > 1e-3


def test_hamiltonian_moves_reach_the_tempered_law_and_change_no_argument():
    def evaluate(z):
        return Particles.first(z, z[:, 0], -(z[:, 0] ** 2), -2 * z)

    stream = started(lambda x: x, 1)[1].stream
    particles = evaluate(stream.normal(20_000, 1))
    for _ in range(30):
        momentum = stream.normal(20_000, 1)
        given = momentum.clone(), particles.z.clone()
        proposed, ratios = hamiltonian(particles, momentum, evaluate, temperature=1.5, angle=torch.tensor(0.6), steps=2)
        assert all(map(torch.equal, given, (momentum, particles.z)))
        particles = proposed.where(stream.uniform(20_000).log() < ratios, particles)
    assert stats.kstest(particles.z[:, 0], stats.norm(0, 0.5).cdf).pvalue > 1e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_normal_heights_invert_the_tail(dtype):
    heights = np.linspace(0, 13, 40)
    assert normal_heights(torch.tensor(stats.norm.logsf(heights), dtype=dtype)) == pytest.approx(heights, abs=1e-4)


def test_copies_of_one_state_do_not_freeze_the_chains():
    subspace = Subspace.of(torch.tensor([[4.0, 0.3]]).repeat(100, 1), np.eye(1, 2), 4.0)
    assert subspace.caps.tolist() == pytest.approx([1.3 / 4])
