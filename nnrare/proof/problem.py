"""The kind of problem that the exact search applies to."""

from nnrare.core import Problem
from nnrare.proof.exact import ExactSearch


class ReluProblem(Problem):
    """Standard normals z, which fail where some output of a ReLU network at `sigma * z` is 0 or more."""

    #: The search on that network. It does not depend on sigma, so problems can share it.
    search: ExactSearch
    sigma: float
