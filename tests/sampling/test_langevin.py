"""The Langevin step, the heights' units, the control variate and the climb."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import nnrare
from nnrare.core import Run
from nnrare.core.settings import Settings
from nnrare.sampling.langevin.chains import LangevinChains
from nnrare.sampling.langevin.climb import climb
from nnrare.sampling.langevin.controls import ControlVariate
from nnrare.sampling.langevin.heights import Units
from nnrare.sampling.langevin.step import Position, Spring, adjusted
from tests.cases import tail


def posed(score, dim, **settings):
    problem = nnrare.Problem(score, nnrare.Gaussian(1.0), dim)
    problem.place(torch.device("cpu"))
    return problem, Run(problem, Settings(device="cpu", **{"max_evaluations": 3000, **settings}))


def kinked(z):
    height = z[:, 0] + z[:, 1].abs()
    return Position(z, height[:, None], height, torch.stack([torch.ones_like(height), z[:, 1].sign()], 1))


def test_a_step_leaves_its_target_unchanged_though_it_is_far_too_long():
    generator, spring = torch.Generator().manual_seed(0), Spring(3.0, 2.0)
    z = torch.randn(200_000, 2, generator=generator)
    z = z[torch.rand(len(z), generator=generator).log() < spring.log_factor(kinked(z).height)]
    exact, position = kinked(z[::2]), kinked(z[1::2])
    uniform = 2 * torch.rand(len(position.z), generator=generator) - 1
    momentum = torch.randn(position.z.shape, generator=generator)
    for _ in range(10):
        momentum = 0.8 * momentum + 0.6 * torch.randn(momentum.shape, generator=generator)
        position, momentum, uniform, chance = adjusted(position, momentum, uniform, kinked, spring, torch.tensor(0.9))
    assert 0.2 < chance.mean() < 0.8
    assert stats.ks_2samp(position.height, exact.height).pvalue > 0.001
    assert stats.kstest(momentum[:, 1], "norm").pvalue > 0.001
    assert stats.kstest(uniform, "uniform", (-1, 2)).pvalue > 0.001


def test_the_control_variate_has_mean_zero_and_follows_the_height():
    _, run = posed(lambda x: x[:, 0], 2)
    spring, count = Spring(0.5, 4.0), 400
    chains = LangevinChains(kinked, run.stream.normal(count, 2), run, friction=0.7, acceptance=0.75)
    control, seen = ControlVariate(np.arange(count) // 4, run), []
    for _ in range(120):
        chains.step(spring, 1.0)
        seen.append(torch.stack([chains.position.height, control(chains, spring)]))
    heights, controls = torch.stack(seen[20:]).mean(0)
    assert abs(controls.mean()) < 3.5 * controls.std() / math.sqrt(count)
    assert np.corrcoef(heights, controls)[0, 1] > 0.6


@pytest.mark.parametrize(
    ("margin", "length"),
    [
        (lambda h: 7 * h, lambda h: 7 + 0 * h),
        (np.expm1, np.exp),
        (lambda h: np.tanh(h / 2), lambda h: 1 / (1 + np.cosh(h))),
    ],
)
def test_units_undo_the_margins_own_scale(margin, length):
    seen = np.random.default_rng(0).uniform(-7, 1, 40)
    units, heights = Units.fitted(margin(seen), length(seen)), np.arange(-6.0, 1)
    assert units.height(margin(heights)) - units.height(0.0) == pytest.approx(heights, abs=0.3)


def test_the_climb_finds_the_rivals_that_matter_among_a_thousand():
    def score(x):
        far = 0.1 * x[:, 3:4] - torch.linspace(10, 30, 997)
        return torch.cat([far, (x[:, :1] - 5).expm1(), 100 * (x[:, 1:2] - 5.2), x[:, 2:3] - 12], 1)

    problem, run = posed(score, 4, max_evaluations=10_000)
    found = climb(problem, run)
    assert (len(found.slopes), found.levels) == (2, None)
    assert found.heights.failing(torch.eye(1000)[997:] - 0.5).any(1).tolist() == [True, True, False]
    assert found.log_rough == pytest.approx(math.log(tail(5) + tail(5.2)), abs=3.5)
    assert run.evaluations < 2000


@pytest.mark.parametrize("seed", range(12))
def test_a_thin_band_that_the_climb_overshoots_is_not_dismissed(seed):
    # The band holds 6.4e-12, and the plane 1.3e-12.
    problem, run = posed(lambda x: torch.stack([x[:, 0] - 7, 0.05 - (x[:, 1] - 6.72).abs()], 1), 50, seed=seed)
    found = climb(problem, run)
    assert 1 in found.doubtful.union(found.chased)


def test_a_rival_that_looks_near_and_never_fails_hides_no_other():
    found = climb(*posed(lambda x: torch.stack([-(-x[:, 0]).exp() - 1e-9, x[:, 1] - 7], 1), 2))
    assert [slope.distance for slope in found.slopes] == [pytest.approx(7, abs=1.5)]


@pytest.mark.parametrize(
    "score", [lambda x: 0 * x[:, 0] - 1, lambda x: x[:, 0].round() - 9, lambda x: (x[:, 0] - 9).sqrt().nan_to_num(-1)]
)
def test_the_climb_gives_up_cheaply_without_a_gradient(score):
    problem, run = posed(score, 2, max_evaluations=10**6)
    assert not climb(problem, run).reached
    assert run.evaluations < 200


@pytest.mark.parametrize(("height", "stops"), [(4, False), (9, True), (300, True)])
def test_the_climb_stops_at_a_floor_only_if_failure_is_well_beyond_it(height, stops):
    problem, run = posed(lambda x: x[:, 0] - height, 2, max_evaluations=30_000)
    found = climb(problem, run, log_floor=math.log(tail(5)))
    assert found.reached
    assert found.levels.item() == pytest.approx(5 - height, abs=0.6) if stops else found.levels is None
    assert math.sqrt(-2 * found.log_rough) == pytest.approx(height, rel=0.25)
    assert run.evaluations < 800
