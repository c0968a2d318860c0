import numpy as np
import pytest
import torch
from scipy import stats

from nnrare import Gaussian, InputError, Laplace, Pareto, Uniform
from nnrare.laws import as_law, parse_noise
from nnrare.laws.bernoulli import Bernoulli
from nnrare.laws.blocks import Blocks
from nnrare.laws.clipped import clipped
from nnrare.support.stream import Stream

LOW, HIGH = np.array([0.0, -0.3, -2.0, -np.inf]), np.array([1.0, 0.2, 0.0, 0.4])
TILTABLE = {
    "gaussian": Gaussian(0.5),
    "sigmas": Gaussian([0.1, 0.5, 0.0, 0.7]),
    "uniform": Uniform(0.5),
    "clipped gaussian": clipped(Gaussian(0.5), LOW, HIGH),
    "clipped sigmas": clipped(Gaussian([0.1, 0.5, 0.0, 0.7]), LOW, HIGH),
    "clipped uniform": clipped(Uniform(0.5), LOW, HIGH),
    "half-widths": Uniform([0.1, 0.5, 0.0, 0.7]),
    "clipped half-widths": clipped(Uniform([0.1, 0.5, 0.0, 0.7]), LOW, HIGH),
    "laplace": Laplace([0.1, 0.15, 0.0, 0.7]),
    "clipped laplace": clipped(Laplace([1.0, 0.5, 0.2, 0.7]), LOW, HIGH),
    "blocks": Blocks([(Bernoulli(0.1), 2), (Gaussian(0.5), 1), (Uniform(1), 1)]),
}


def stream():
    return Stream(0, device=torch.device("cpu"))


@pytest.mark.parametrize(
    ("law", "peer"),
    [
        (Gaussian(0.3), stats.norm(0, 0.3)),
        (Uniform(2), stats.uniform(-2, 4)),
        (Laplace(0.5), stats.laplace(0, 0.5)),
        (Pareto(0.5, 3), stats.pareto(3, loc=-0.75, scale=0.5)),
        (as_law(stats.gamma(2)), stats.gamma(2)),
    ],
)
def test_a_law_has_scipys_quantiles_far_into_the_tail(law, peer):
    z = np.array([-4.0, -1.0, 0.3, 2.0, 6.0, 10.0])
    values = law.from_normal(torch.tensor(z[:, None], dtype=torch.float32))[:, 0]
    np.testing.assert_allclose(values, peer.isf(stats.norm.sf(z)), rtol=1e-4)


def test_a_discrete_law_goes_beyond_its_own_quantile_function():
    (count,) = as_law(stats.poisson(3)).from_normal(torch.tensor([[10.0]]))[0].tolist()
    assert stats.poisson.sf(round(count), 3) <= stats.norm.sf(10) < stats.poisson.sf(round(count) - 1, 3)


def test_scipy_laws_have_gradients():
    z = torch.tensor([[0.5, -1.0]], requires_grad=True)
    as_law([stats.lognorm(1), stats.norm(0, 3)]).from_normal(z).sum().backward()
    np.testing.assert_allclose(z.grad[0], [np.exp(0.5), 3], rtol=1e-4)


@pytest.mark.parametrize("law", TILTABLE.values(), ids=TILTABLE)
def test_a_tilt_matches_reweighted_plain_draws(law):
    count, tilts = 100_000, np.array([[1.5, -2.0, 1.0, 0.0]])
    plain = law.draw(stream(), count, 4).double().numpy()
    weights = np.exp(tilts * plain - law.log_mgf(tilts))
    assert (np.abs(weights.mean(0) - 1) <= 4 * weights.std(0) / count**0.5 + 1e-9).all()
    tilted = law.tilted(tilts, stream())(torch.zeros(count, dtype=torch.int64)).double().numpy()
    for statistic in (lambda x: x, np.square, lambda x: x == 0):
        error = np.hypot((weights * statistic(plain)).std(0), statistic(tilted).std(0)) / count**0.5
        assert (np.abs((weights * statistic(plain)).mean(0) - statistic(tilted).mean(0)) <= 4 * error + 1e-9).all()
    mean, variance = law.tilted_moments(tilts)
    assert (np.abs(mean - tilted.mean(0)) <= 4 * np.sqrt(variance / count) + 1e-6).all()


@pytest.mark.parametrize("spec", ["gaussian:0.1", "pareto:0.002,3", "uniform:1e-05"])
def test_a_spec_reads_back(spec):
    assert parse_noise(spec).spec == spec


@pytest.mark.parametrize(
    "spec",
    ["", "gaussian", "normal:1", "gaussian:0", "gaussian:-1", "gaussian:nan", "gaussian:0,1", "pareto:1", "pareto:1,1"],
)
def test_a_bad_spec_is_named(spec):
    with pytest.raises(InputError, match=f"noise '{spec}'"):
        parse_noise(spec)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gaussian(), "either"),
        (lambda: Gaussian([1, -1]), "0 or more"),
        (lambda: Gaussian(covariance=[[1, 2], [2, 1]]), "semi-definite"),
        (lambda: Gaussian(covariance=[[1, 0], [0.5, 1]]), "symmetric"),
        (lambda: Gaussian(np.eye(3)).check(3), "covariance="),
        (lambda: as_law(stats.gamma), "freeze"),
        (lambda: as_law(stats.dirichlet([1, 1])), "not an input law"),
        (lambda: as_law([stats.norm()] * 2).check(3), "2 laws"),
    ],
)
def test_a_bad_law_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
