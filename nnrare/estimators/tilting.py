"""Exponential tilting: multiply the law's density by exp(tilt · x), so that its mean moves to the likeliest failure.

This is the textbook sampler that Bai, Dieker and Lam ("Curse of dimensionality in rare-event simulation") and Glynn
and Choi ("Small-sample behavior for importance sampling rare-event estimators") put on trial. It is efficient for one
half-space, and fails on a box of many faces or an event with a second region.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nnrare.core import Estimate, Problem, Run
from nnrare.problems.benchmark import known_tilts
from nnrare.sampling.importance import importance_sample
from nnrare.sampling.proposals.tilt_mixture import TiltMixture
from nnrare.support.arrays import Array
from nnrare.support.errors import InputError, NotApplicable


@dataclass(frozen=True, kw_only=True)
class Tilting:
    """Importance sampling with one exponential tilt.

    Attributes:
        tilt: one tilt for every element, instead of the tilt to the most significant dominating point.
    """

    name: ClassVar[str] = "tilting"
    tilt: float | None = None

    def __call__(self, problem: Problem, run: Run) -> Estimate:
        tilts = known_tilts(problem, 1) if self.tilt is None else common_tilt(problem, self.tilt)
        if tilts is None:
            raise NotApplicable(
                f"{self.name} needs a dominating point, and none is known for this problem; "
                "use mixture:points=1 for a ReLU network, or else auto"
            )
        return importance_sample(self.name, problem, equal_mixture(problem, tilts), run)


def equal_mixture(problem: Problem, tilts: Array) -> TiltMixture:
    return TiltMixture(problem.for_tilting, tilts, np.ones(len(tilts)))


def common_tilt(problem: Problem, tilt: float) -> Array:
    """The tilts [1, dim] that give every element this one."""
    law, tilts = problem.law.tiltable, np.full((1, problem.dim), tilt)
    if law is None or problem.rivals is not None:
        raise NotApplicable("the option tilt needs independent light-tailed elements, and no classifier; leave it out")
    if not math.isfinite(tilt) or (law.allowed(tilts) != tilts).any():
        raise InputError(f"{law.spec} cannot be tilted by {tilt}; use a tilt nearer to 0")
    return tilts
