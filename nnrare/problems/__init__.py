"""The systems of the papers. The names load on first use, since their exact values need much of scipy."""

from nnrare.support.lazy import lazy_names

_HOMES = {
    "GaussianBox": "problems.polyhedron",
    "GaussianPolyhedron": "problems.polyhedron",
    "equicorrelated": "problems.polyhedron",
    "Sum": "problems.sums",
    "SampleMean": "problems.sums",
    "TwoSided": "problems.sums",
    "WalkMaximum": "problems.sums",
    "TandemQueue": "problems.queue",
    "Exponential": "laws.exponential",
    "NormalMinusExponential": "laws.normal_minus_exponential",
    "PROBLEMS": "problems.named",
    "parse_problem": "problems.named",
}

__all__ = list(_HOMES)
__getattr__ = lazy_names(__name__, _HOMES)


def __dir__() -> list[str]:
    return sorted(__all__)
