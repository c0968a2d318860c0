"""Input laws."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

from nnrare.laws.base import Law, Tiltable
from nnrare.laws.gaussian import STANDARD_NORMAL, Gaussian
from nnrare.laws.independent import Constant, CorrelatedNormals, Independent
from nnrare.laws.laplace import Laplace
from nnrare.laws.marginal import Marginal
from nnrare.laws.pareto import Pareto
from nnrare.laws.uniform import Uniform
from nnrare.support.errors import InputError

__all__ = [
    "NAMED_LAWS",
    "STANDARD_NORMAL",
    "Gaussian",
    "Laplace",
    "Law",
    "Pareto",
    "Tiltable",
    "Uniform",
    "as_law",
    "parse_noise",
]

#: What makes each law from its numbers, and their names.
NAMED_LAWS: Mapping[str, tuple[Callable[..., Law], tuple[str, ...]]] = {
    "gaussian": (Gaussian, ("SIGMA",)),
    "laplace": (Laplace, ("SCALE",)),
    "pareto": (Pareto, ("SCALE", "SHAPE")),
    "uniform": (Uniform, ("HALF_WIDTH",)),
}


def parse_noise(spec: str) -> Law:
    """Read a noise spec such as `gaussian:0.1`."""
    name, _, text = spec.partition(":")
    try:
        law, parameters = NAMED_LAWS[name.strip().lower()]
        numbers = [float(number) for number, _ in zip(text.split(","), parameters, strict=True)]
    except (KeyError, ValueError):
        forms = ", ".join(f"{known}:{','.join(names)}" for known, (_, names) in NAMED_LAWS.items())
        raise InputError(f"cannot read the noise {spec!r}; write one of {forms}, as in gaussian:0.1") from None
    try:
        return law(*numbers)
    except InputError as error:
        raise InputError(f"in the noise {spec!r}, {error}") from None


def as_law(law: Any) -> Law:
    """A `Law` from a law, a noise spec, a scipy.stats law, or a list of those and of plain numbers."""
    if isinstance(law, Law):
        return law
    if isinstance(law, str):
        return parse_noise(law)
    if isinstance(law, Sequence):
        return Independent([Constant(part) if isinstance(part, Real) else as_law(part) for part in law])
    return CorrelatedNormals(law) if type(law).__name__ == "multivariate_normal_frozen" else Marginal(law)
