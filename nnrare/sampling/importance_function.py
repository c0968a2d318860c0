"""The importance function of splitting and tempering: one number that rises towards failure, and is 0 there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nnrare.core import HUGE, Problem, Run
from nnrare.sampling.normal_scores import NormalScores
from nnrare.sampling.particles import Particles
from nnrare.search.averaged import DesignPoints
from nnrare.support.arrays import to_array, to_tensor

# Nearness to a guide raises the value no further than this, so it never counts as failure.
_GUIDED_TOP = -0.01
# Beyond this many sigmas a branch is as good as flat.
_FARTHEST = 40.0


@dataclass(frozen=True)
class ImportanceFunction:
    """The highest margin of a problem in the normal space, with each branch in its own unit.

    Any positive units give the same event. Units in which a margin reads as a distance to failure keep a rival that
    is high but far from hiding one that is low but near.

    Attributes:
        guides: points [k, dim] in known failure regions. Nearing one also raises the value, which leads particles to
            regions that the margins give no hint of.
        scores: from a pilot run without guides. They put the margins on the guides' scale, so that at every level
            about as many particles follow the one as the other.
    """

    problem: Problem
    units: Tensor
    guides: Tensor | None = None
    scores: NormalScores | None = None

    def of_margins(self, margins: Tensor) -> Tensor:
        return (margins * self.units).amax(1).clamp_(-HUGE, HUGE)

    def evaluate(self, z: Tensor, run: Run) -> Particles:
        return self.particles(z, run.margins(self.problem, z))

    def particles(self, z: Tensor, margins: Tensor) -> Particles:
        values = self.of_margins(margins)
        if self.guides is not None:
            values = self._on_guides_scale(values)[0].maximum(self._nearness(z)[0])
        return Particles.first(z, values)

    def gradients(self, z: Tensor, run: Run) -> tuple[Tensor, Tensor]:
        """The values [n] and their gradients [n, dim]."""
        margins, gradients = run.gradients(self.problem, z, lambda rows, _: (rows * self.units).argmax(1))
        values, scales = self.of_margins(margins), self.units[(margins * self.units).argmax(1)]
        if self.guides is None:
            return values, gradients.mul_(scales[:, None])
        (values, slopes), (nearness, nearest) = self._on_guides_scale(values), self._nearness(z)
        led = nearness > values
        gradients.mul_((scales * slopes * ~led)[:, None])
        gradients.addcmul_(self._half_spaces[0][nearest], (led & (nearness < _GUIDED_TOP))[:, None].to(z.dtype))
        return values.maximum(nearness), gradients

    def _on_guides_scale(self, values: Tensor) -> tuple[Tensor, Tensor | float]:
        """The values as minus a distance in sigmas, and the derivative of that. Their signs are kept."""
        if self.scores is None:
            return values, 1.0
        scores, slopes = self.scores(values)
        return torch.where(values >= 0, scores.clamp(min=0), scores.clamp(max=-1e-6)), slopes

    def _nearness(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the distance to the nearest guide's half-space, and which guide that is."""
        directions, distances = self._half_spaces
        nearness, nearest = (z @ directions.T - distances).max(1)
        return nearness.clamp_(max=_GUIDED_TOP), nearest

    @cached_property
    def _half_spaces(self) -> tuple[Tensor, Tensor]:
        assert self.guides is not None
        distances = self.guides.norm(dim=1).clamp_(min=1e-6)
        return self.guides / distances[:, None], distances


def branch_units(margins: Tensor, design_points: DesignPoints | None) -> Tensor:
    """Scale each branch so that its typical margin is minus its distance to failure, in sigmas."""
    low, centre, high = np.quantile(to_array(margins), [0.16, 0.5, 0.84], axis=0)
    gap = np.maximum(np.maximum(-centre, (high - low) / 2), 1e-20)
    distances = gap / np.maximum((high - low) / 2, gap / _FARTHEST)
    if design_points is not None:
        distances = design_points.branch_distances(distances)
    return to_tensor(np.maximum(distances, 1) / gap, margins.device)
