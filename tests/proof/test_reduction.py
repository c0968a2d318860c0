import numpy as np
import pytest

from nnrare.networks.dense import DenseNetwork
from nnrare.proof.reduction import reduce


@pytest.mark.parametrize(
    ("neurons", "apart", "rank"), [(5, 1, 5), (5, 1e-2, 5), (5, 1e-5, 5), (5, 1e-9, 5), (5, 0, 4), (30, 1, 12)]
)
def test_the_basis_is_orthonormal_and_holds_all_that_the_network_sees_however_close_two_neurons_are(
    neurons, apart, rank
):
    rng = np.random.default_rng(0)
    weight = rng.normal(size=(neurons, 12))
    weight[1] = weight[0] + apart * weight[1]
    network, x = DenseNetwork((weight,), (rng.normal(size=neurons),)), rng.normal(size=(20, 12))
    reduced, basis = reduce(network)
    np.testing.assert_allclose(basis @ basis.T, np.eye(rank), rtol=0, atol=1e-10)
    np.testing.assert_allclose(reduced(x @ basis.T), network(x), rtol=0, atol=1e-10)
