"""Pilot the exploration's proposals, and keep the cheapest that sees as much as the others."""

import math

from torch import Tensor

from nnrare.core import Run, work
from nnrare.estimators.auto.candidates import ImportanceRuns
from nnrare.estimators.auto.exploration import ROUGH_SHARE, Exploration, poorly_served
from nnrare.sampling.intervals.averaging import PILOT_SAMPLES, faults
from nnrare.sampling.levels import LevelPilot
from nnrare.sampling.proposals.base import Proposal

# A proposal that needs no more than this many multiply-adds is not worth trying to better.
_CHEAP_WORK = 2e9
_LONGEST_PILOT = 16_000


def best_proposal(
    exploration: Exploration, pilot: LevelPilot, held_out: list[Tensor], run: Run, *, error: float, effort: int
) -> ImportanceRuns | None:
    """The one that would reach this standard error soonest; None if none reaches the event."""
    log_probability = -math.inf if pilot.failures is None else pilot.log_probability
    each = work(pilot.importance.problem)
    piloted: list[ImportanceRuns] = []
    for build in (exploration.searched, exploration.fitted):
        if run.exhausted or (piloted and piloted[0].price(error) * each < _CHEAP_WORK):
            break
        if named := build(pilot):
            with run.share(0.1):
                piloted.append(ImportanceRuns(*named, run, _pilot_size(named[1], pilot, effort)))
            piloted[-1].hold_out(held_out, log_probability)
    # A proposal can be cheap just because it sees less.
    log_least = max(map(log_surely_above, piloted), default=-math.inf)
    fair = [one for one in piloted if one.pilot.hits and one.pilot.log_mean + 2 * one.pilot.relative_error >= log_least]
    return min(fair, key=lambda one: one.price(error), default=None)


def log_surely_above(weighted: ImportanceRuns | None) -> float:
    """A log probability that the pilot shows to be exceeded."""
    if weighted is None or not weighted.pilot.hits:
        return -math.inf
    return weighted.pilot.log_mean - 2 * weighted.pilot.relative_error - (2 if faults(weighted.pilot) else 0)


def _pilot_size(proposal: Proposal, pilot: LevelPilot, effort: int) -> int:
    """A longer pilot cannot save a proposal that the pilot run's failures already show to be poor."""
    failures = pilot.failures
    poor = failures is not None and poorly_served(proposal, failures, pilot.log_probability).mean() > ROUGH_SHARE
    return PILOT_SAMPLES if poor else effort * _LONGEST_PILOT
