"""Two ways to come by the sample that a Gaussian proposal is fitted to: rising levels, and Markov chains."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from nnrare.core import Problem, Run
from nnrare.sampling.chains import CHAIN_LENGTH, Subspace
from nnrare.sampling.importance_function import ImportanceFunction, branch_units
from nnrare.sampling.levels import moved_failures, pilot_levels
from nnrare.sampling.proposals.gaussian_mixture import GaussianProposal
from nnrare.stats.spiked import SpikedGaussian, WeightedSample
from nnrare.support.arrays import to_array

#: Fits a proposal to points that lie at or above a level of the importance function.
Fitter = Callable[[WeightedSample, ImportanceFunction, float], SpikedGaussian]

# A level is a quantile of this many draws, whatever the dimension.
_LEVEL_SAMPLES = 1000
# A tight budget is shared out as if this many levels were still to come.
_LEVELS_AHEAD = 4
# The method gives up after this many levels, or after this many in a row that are no higher than the best.
_MOST_LEVELS = 100
_PATIENCE = 5
# Each level that is no higher halves the share that passes, down to this.
_SMALLEST_ELITE = 0.01
# Chains give one state in this many walks, so that those kept are nearly independent.
_WALKS_A_STATE = 2


@dataclass(frozen=True)
class Adaptation:
    """The last proposal fitted, the effective size of the sample behind it, and whether that lay in the event."""

    proposal: GaussianProposal
    effective_size: float
    levels: int
    reached: bool


def by_levels(problem: Problem, run: Run, fitter: Fitter, points: int, elite: float) -> Adaptation:
    """Draw from the proposal, set a level that the top `elite` pass, and refit to fresh draws above it, until 0."""
    view = problem.in_normal_space
    proposal = GaussianProposal(view, SpikedGaussian.shifted(np.zeros(view.dim)), run.device)
    importance, effective_size, levels = None, 0.0, [-math.inf]
    while len(levels) <= _MOST_LEVELS and np.argmax(levels) >= len(levels) - _PATIENCE:
        count = min(_LEVEL_SAMPLES, run.remaining // (2 * _LEVELS_AHEAD))
        batches = [run.margins(view, proposal.draw(size, run.stream)) for size in run.batches(count)]
        if not batches:
            break
        margins = torch.cat(batches)
        importance = importance or ImportanceFunction(view, branch_units(margins, None))
        values = to_array(importance.of_margins(margins))
        level = min(float(np.quantile(values, 1 - elite, method="lower")), 0.0)
        if level <= max(levels):
            # A narrow event, such as a corner, never holds so large a share of a Gaussian with a variance floor.
            elite = max(elite / 2, _SMALLEST_ELITE)
        wanted = math.ceil(points / (values >= level).mean())
        affordable = run.remaining if level == 0 else run.remaining // _LEVELS_AHEAD
        sample = _passing(proposal, importance, level, min(wanted, affordable), run, f"level {len(levels)}")
        if sample is None:
            break
        proposal = GaussianProposal(view, fitter(sample, importance, level), run.device)
        effective_size = sample.effective_size
        levels.append(level)
        if level == 0:
            break
    return Adaptation(proposal, effective_size, len(levels) - 1, levels[-1] == 0)


def _passing(
    proposal: GaussianProposal, importance: ImportanceFunction, level: float, count: int, run: Run, stage: str
) -> WeightedSample | None:
    """Those of `count` draws that reach the level, weighted back to the standard normal."""
    parts = [np.empty((0, proposal.problem.dim))]
    for size in run.batches(count, stage):
        z = proposal.draw(size, run.stream)
        parts.append(to_array(z[importance.evaluate(z, run).values >= level]))
    x = np.concatenate(parts)
    return WeightedSample.of(x, proposal.law.log_weights(x)) if len(x) > 1 else None


def by_chains(problem: Problem, run: Run, fitter: Fitter, points: int) -> Adaptation:
    """Reach the event by subset simulation, run chains inside it, and fit once to the states of the chains."""
    view, found = problem.in_normal_space, pilot_levels(problem, run)
    if found.failures is None:
        plain = GaussianProposal(view, SpikedGaussian.shifted(np.zeros(view.dim)), run.device)
        return Adaptation(plain, 0.0, len(found.levels), False)
    chains, states = len(found.failures), [to_array(found.failures)]
    # Short steps along the failures' mean let every other direction take long ones.
    lead = WeightedSample.of(states[0]).mean_direction()
    level = found.levels[-1]
    subspace = Subspace.of(found.failures, lead, found.distance)
    level, z, walks = replace(level, kernel=replace(level.kernel, subspace=subspace)), found.failures, 0
    while (len(states) - 1) * chains < points and run.remaining >= chains * CHAIN_LENGTH:
        z, level = moved_failures(z, level, found.importance, run, tune=walks < _WALKS_A_STATE)
        walks += 1
        if walks % _WALKS_A_STATE == 0:
            states.append(to_array(z))
        run.report("chains", (len(states) - 1) * chains, points)
    sample = WeightedSample.of(np.concatenate(states)[-points:])
    proposal = GaussianProposal(view, fitter(sample, found.importance, 0.0), run.device)
    return Adaptation(proposal, sample.effective_size, len(found.levels), True)
