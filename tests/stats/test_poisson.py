import numpy as np
import pytest
import torch
from scipy import stats

from nnrare.stats.poisson import poisson_counts


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("spread", [1, 3, 8])
def test_each_count_has_the_normals_rank(dtype, spread):
    random = np.random.default_rng(0)
    rates, z = (
        torch.tensor(each, dtype=dtype)
        for each in (10 ** random.uniform(-4, 4, 30_000), random.normal(0, spread, 30_000).clip(-37, 37))
    )
    counts, law, z = poisson_counts(rates, z).double().numpy(), stats.poisson(rates.double()), z.double().numpy()
    tails, slack = stats.norm.sf(np.abs(z)), 1 + 1e-7
    above = (law.sf(counts) <= tails * slack) & (tails < law.sf(counts - 1) * slack)
    below = (law.cdf(counts - 1) < tails * slack) & (tails <= law.cdf(counts) * slack)
    assert np.where(z > 0, above, below).all()


def test_no_rate_gives_no_count():
    assert not poisson_counts(torch.zeros(5), torch.tensor([-50, -1, 0, 9, 50.0])).any()
