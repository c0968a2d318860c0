"""The short route of `auto` under Pareto noise, for when one element's jump causes nearly every failure.

Big-jump sampling gives the estimate, and conditional Monte Carlo confirms it. Both are blind to failures that several
lower jumps share. So a pilot run is made with the high jumps forbidden, and must get far below the estimate without
meeting one. That is a sharper test than an unrestricted run, where nearly all particles follow the single jumps.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.special import log_ndtr, ndtri_exp, softmax
from torch import Tensor

from nnrare.core import HUGE, Estimate, Run, View
from nnrare.estimators.auto.candidates import ImportanceRuns
from nnrare.estimators.auto.verdict import confirms
from nnrare.estimators.big_jump import BigJump
from nnrare.laws import STANDARD_NORMAL
from nnrare.sampling.intervals.averaging import averaged, collect
from nnrare.sampling.levels import pilot_levels
from nnrare.sampling.proposals.jumps import Jumps
from nnrare.support.arrays import Array, to_array, to_indices, to_tensor

_PILOT_SAMPLES = 1000
# Past this relative variance the single jumps are a poor description, and the general route takes over.
_MOST_VARIANCE = 30
# Failures without a high jump may make up this share of `rtol`. It is small, since a pilot run can be far too low.
_NEGLIGIBLE = 0.05
_PILOT_EFFORT = 0.5
# The second opinion's draws, and its search: down to this far below an element's log chance of failing alone.
_DRAWS = 128
_DEEPEST = 8.0
_HALVINGS = 7
# The main run is taken to these shares of its error, until the two agree.
_TRIES = (1.0, 0.5)


def by_one_jump(jumps: Jumps, run: Run) -> Estimate | None:
    """A checked estimate, or None if single jumps do not account for the failures."""
    weighted = ImportanceRuns(BigJump.name, jumps, run, _PILOT_SAMPLES)
    if weighted.pilot.relative_variance > _MOST_VARIANCE:
        return None
    log_floor = weighted.pilot.log_mean + math.log(_NEGLIGIBLE * run.rtol)
    rest = pilot_levels(_WithoutHighJumps(jumps, run), run, log_floor=log_floor, effort=_PILOT_EFFORT)
    if rest.log_probability >= log_floor or rest.crossed_plateau:
        return None
    second = averaged("conditional", collect(lambda count: _conditional(jumps, count, run), run, _DRAWS), run)
    second = replace(second, confidence=run.confidence)
    # One pair in twenty differs by chance, and then seldom does so again.
    for share in _TRIES:
        with run.asking(scout=False):
            weighted.reach(share * run.target_error)
            estimate = replace(weighted.estimate(), confidence=run.confidence)
        if confirms(second, estimate):
            break
    else:
        return None
    diagnostics = replace(estimate.diagnostics, missed_share=math.exp(rest.log_probability - estimate.log_probability))
    return replace(estimate, status="checked", confirmation=second, diagnostics=diagnostics)


class _WithoutHighJumps(View):
    """The failures that big-jump sampling does not serve well, in the normal space."""

    def __init__(self, jumps: Jumps, run: Run) -> None:
        super().__init__(jumps.problem, STANDARD_NORMAL)
        self._floors, self.heavy_tailed = to_tensor(jumps.high_floors, run.device), True

    def margins(self, x: Tensor) -> Tensor:
        forbidden = (x - self._floors).amax(1, keepdim=True) >= 0
        return self._problem.margins(x).masked_fill(forbidden, -HUGE)


def _conditional(jumps: Jumps, count: int, run: Run) -> Array:
    """Log values whose mean is the probability, after Asmussen and Kroese.

    Draw all elements but one, and find by bisection the chance that this one both does the most harm and causes a
    failure. It takes a higher jump to be no safer, so it serves only as a second opinion.
    """
    stream, log_chances = run.stream, jumps.log_chances
    shares = softmax(log_chances)
    chosen = stream.numpy.choice(len(shares), count, p=shares)
    columns, z = to_indices(chosen[:, None], run.device), stream.normal(count, len(shares))
    # An element does more harm the smaller its tail is beside its chance of failing alone.
    others = to_array(z.scatter(1, columns, -math.inf))
    low, high = (
        log_chances[chosen] - _DEEPEST,
        np.minimum((log_ndtr(-others) - log_chances).min(1) + log_chances[chosen], 0),
    )
    low = np.minimum(low, high)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        z.scatter_(1, columns, to_tensor(-ndtri_exp(middle[:, None]), run.device))
        fails = to_array(torch.amax(run.margins(jumps.problem, z), 1)) >= 0
        low, high = np.where(fails, middle, low), np.where(fails, high, middle)
    return (low + high) / 2 - np.log(shares[chosen])
