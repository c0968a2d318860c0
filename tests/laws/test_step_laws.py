import numpy as np
import pytest
import torch
from scipy import stats

from nnrare.problems import Exponential, NormalMinusExponential
from nnrare.support.errors import InputError
from nnrare.support.stream import Stream

LAWS = [Exponential(2.0), Exponential(0.5, centred=True), NormalMinusExponential(), NormalMinusExponential(-1, 0.1, 2)]
CPU = torch.device("cpu")


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_the_map_from_a_normal_keeps_the_upper_tail_and_has_a_gradient(law):
    z = torch.tensor([[-2.0, 0.0, 0.3, 2.0, 5.0, 8.0, 15.0]], requires_grad=True)
    x = law.from_normal(z)
    values, normals = x.detach().double().numpy(), z.detach().double().numpy()
    assert law.log_tail(values) == pytest.approx(stats.norm.logsf(normals), rel=1e-4)
    slopes = np.exp(stats.norm.logpdf(normals) - law.log_density(values))
    assert torch.autograd.grad(x.sum(), z)[0].numpy() == pytest.approx(slopes, rel=5e-3)


def test_normal_minus_exponential_matches_scipy_in_its_lower_tail():
    z = np.array([-9.0, -5.0, -1.0])
    x = NormalMinusExponential().from_normal(torch.tensor(z, dtype=torch.float32)[None])[0].double().numpy()
    assert stats.exponnorm(1, loc=-1.5).logsf(-x) == pytest.approx(stats.norm.logcdf(z), rel=1e-5)


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_tilted_draws_have_the_stated_moments_and_weights_of_mean_one(law):
    count, tilts = 100_000, np.array([[-0.3, 0.2]])
    x = law.tilted(tilts, Stream(0, device=CPU))(torch.zeros(count, dtype=torch.int64)).double().numpy()
    mean, variance = law.tilted_moments(tilts[0])
    assert (np.abs(x.mean(0) - mean) < 4 * np.sqrt(variance / count)).all()
    assert x.var(0) == pytest.approx(variance, rel=4 * np.sqrt(8 / count))
    weights = np.exp(law.log_mgf(tilts) - tilts * x)
    assert (np.abs(weights.mean(0) - 1) < 4 * weights.std(0) / np.sqrt(count)).all()


@pytest.mark.parametrize(("law", "tilt"), [(Exponential(2.0), 3.0), (NormalMinusExponential(), -1.0)], ids=repr)
def test_a_tilt_beyond_the_mgf_is_infinite_and_is_pulled_back(law, tilt):
    assert law.log_mgf(np.array(tilt)) == np.inf
    assert np.isfinite(law.log_mgf(law.allowed(np.array(tilt))))


def test_bad_parameters_are_named():
    with pytest.raises(InputError, match="rate"):
        Exponential(0)
    with pytest.raises(InputError, match="mean"):
        NormalMinusExponential(float("nan"))
