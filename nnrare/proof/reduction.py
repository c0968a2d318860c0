"""A dense network sees its input only through the first layer, so isotropic noise matters only in that row space."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from nnrare.networks.dense import DenseNetwork
from nnrare.support.arrays import Array

# Rows are scaled to length 1 first, so a singular value this small is rounding and not a weak neuron.
_RANK_TOLERANCE = 1e-12
# Unit rows whose inverse is no larger than this are made orthonormal to about 1e-10 from their inner products alone.
_WELL_CONDITIONED = 1e3
# A layer whose SVD takes under about a second: its size times its shorter side.
_SVD_WORK = 1e9


def reduce(network: DenseNetwork) -> tuple[DenseNetwork, Array]:
    """The same network on an orthonormal basis [rank, inputs] of what it sees: `reduced(basis @ x) == network(x)`."""
    first = network.weights[0]
    # An SVD takes tens of times as long as the other factorisations, and only helps if the rows are dependent.
    small = min(first.shape) * first.size <= _SVD_WORK
    if len(first) >= network.inputs and not small:
        return network, np.eye(network.inputs)
    rows = first / np.maximum(np.linalg.norm(first, axis=1, keepdims=True), 1e-300)
    basis = _orthonormalised(rows)
    if basis is None and not small:
        basis = np.linalg.qr(rows.T)[0].T
    elif basis is None:
        _, values, basis = np.linalg.svd(rows, full_matrices=False)
        basis = basis[: max(int((values > _RANK_TOLERANCE).sum()), 1)]
    return with_first_weight(network, first @ basis.T), basis


def with_first_weight(network: DenseNetwork, weight: Array) -> DenseNetwork:
    return DenseNetwork((weight, *network.weights[1:]), network.biases)


def _orthonormalised(rows: Array) -> Array | None:
    """A basis by Cholesky's method, ten times faster than the SVD; None unless the rows are clearly independent."""
    if len(rows) > rows.shape[1]:
        return None
    root, failed = dpotrf(rows @ rows.T, lower=True)
    if failed:
        return None
    inverse = dtrtri(root, lower=True)[0]
    return inverse @ rows if np.linalg.norm(inverse) < _WELL_CONDITIONED else None
