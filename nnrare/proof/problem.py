"""The kind of problem whose failures can be covered."""

from functools import cached_property

import numpy as np

from nnrare.core import Problem
from nnrare.laws.base import Tiltable
from nnrare.networks.dense import DenseNetwork
from nnrare.proof.exact import ExactSearch
from nnrare.support.arrays import Array


class ReluProblem(Problem):
    """Independent light-tailed elements, which fail where a ReLU network's outputs meet some linear conditions."""

    law: Tiltable
    #: The conditions' values, as a network on the draws. A branch fails where all of its own are 0 or more.
    conditions: DenseNetwork
    conjunctions: tuple[tuple[int, ...], ...]
    #: The search's coordinates, over `sigma`, have means of 0 and variances of 1.
    sigma: float = 1.0

    @property
    def search(self) -> ExactSearch:
        """The search on that network. Under standard normals its coordinates are the draws times sigma."""
        raise NotImplementedError

    def on_draws(self, normals: Array) -> Array:
        """Linear functions [k, rank] of the search's coordinates, as functions [k, dim] of the centred draws."""
        return normals

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """Each element's mean and variance."""
        return self.law.tilted_moments(np.zeros(self.dim))
