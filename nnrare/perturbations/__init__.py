"""Perturbations: how random draws turn a clean input into noisy ones."""

from typing import Any

from nnrare.laws import NAMED_LAWS, as_law, parse_noise
from nnrare.perturbations.additive import Additive
from nnrare.perturbations.base import Perturbation

__all__ = ["NOISES", "Additive", "Perturbation", "as_perturbation"]

#: Each name that `--noise` takes, with what makes it and the names of its numbers. A law is added to the input.
NOISES = {**NAMED_LAWS}


def as_perturbation(noise: Any) -> Perturbation:
    """A `Perturbation` from itself, a spec such as `gaussian:0.1`, or anything that is a law."""
    noise = parse_noise(noise, NOISES) if isinstance(noise, str) else noise
    return noise if isinstance(noise, Perturbation) else Additive(as_law(noise))
