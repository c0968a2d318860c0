"""A short pilot run that pushes the noise up each promising rival's gradient, harder and harder, until it fails.

It finds which rivals could matter, the units of each one's height, and about how hard it must be pushed. Nothing that
it measures enters an estimate.
"""

import math
import time
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtri_exp
from torch import Tensor

from nnrare.core import GRADIENT_COST, Problem, Run
from nnrare.core.run import HUGE
from nnrare.sampling.langevin.heights import Heights, Rivals
from nnrare.sampling.langevin.pushed import Pushed
from nnrare.sampling.langevin.slopes import Slope
from nnrare.sampling.langevin.trails import Trail, doubtful_groups, mattering_groups
from nnrare.stats.weights import log_sum
from nnrare.support.arrays import Array, to_array

# The plain draws that screen the rivals, if the caller has none, and the most that are looked at.
_PLAIN_DRAWS, _MOST_PLAIN = 24, 256
# The climb plans on this share of the budget, up to this many evaluations, and on this many steps for a chain.
_SHARE, _MOST_PLANNED, _USUAL_STEPS = 0.12, 4000, 20
# Between these many rivals are climbed on their own, and the others as one group.
_CANDIDATES = (3, 12)
# Each has up to this many chains. About this share of them is climbed to the end.
_MOST_CHAINS, _CLIMBED_SHARE = 8, 0.4
# The chains' progress is read after this many steps at a time.
_STAGE = 4
# A far group's heights are stretched by at most this, since its distance is only roughly known.
_MOST_STRETCH = 1.3
# The climb is given up at this many times its planned cost.
_OVERRUN = 4
# Failure is well beyond a floor when it is this many sigmas further.
_WELL_BEYOND = 0.75


@dataclass(frozen=True)
class Climb:
    """What the pilot run found.

    Attributes:
        problem: in the normal space.
        log_rough: a rough log probability of the real event, extrapolated if need be. It is for ranking only.
        heights, slopes: of the groups of rivals that could matter, if the climb reached the event or the floor.
        levels: [branches], at most 0, if it stopped at the floor. The event that the runs then estimate is that some
            branch's margin is at its level or above, which holds every failure.
        pace: the seconds that a gradient took, which matter only under a time limit.
        chased: the branches that are groups of their own among those.
        doubtful: the branches that it could not follow well enough to dismiss.
    """

    problem: Problem
    log_rough: float = -math.inf
    heights: Heights | None = None
    slopes: tuple[Slope, ...] = ()
    levels: Tensor | None = None
    pace: float = 0.0
    doubtful: frozenset[int] = frozenset()
    chased: tuple[int, ...] = ()

    @property
    def reached(self) -> bool:
        return self.heights is not None

    @property
    def distance(self) -> float:
        """About how many sigmas away the target is, and at least 1."""
        return max(min((slope.distance for slope in self.slopes), default=1.0), 1.0)


def climb(
    problem: Problem, run: Run, plain_margins: Tensor | None = None, log_floor: float = -math.inf, *, wary: bool = False
) -> Climb:
    """Climb towards failure, or only to a level of about the floor's probability if failure is well beyond that.

    Args:
        plain_margins: [n, branches], of plain draws that have been paid for.
        log_floor: the log of a probability that is small enough, so that a bound near it will do.
        wary: leave the doubtful rivals out, for a caller that follows them in another way.
    """
    can_climb, problem = problem.differentiable and not problem.law.discrete, problem.in_normal_space
    if not can_climb or run.remaining < _PLAIN_DRAWS + GRADIENT_COST * _USUAL_STEPS:
        return Climb(problem)
    if plain_margins is None or len(plain_margins) < _PLAIN_DRAWS / 2:
        plain_margins = run.margins(problem, run.stream.normal(_PLAIN_DRAWS, problem.dim))
    rows = min(_SHARE * run.remaining, _MOST_PLANNED * math.sqrt(run.fewest_rows)) / (GRADIENT_COST * _USUAL_STEPS)
    rivals = _screened(problem, run, to_array(plain_margins[:_MOST_PLAIN]), int(np.clip(rows, *_CANDIDATES)))
    trails = [Trail(plain) for plain in to_array(rivals.best(plain_margins[:_MOST_PLAIN])[0]).T]
    chains = min(rows / max(_CLIMBED_SHARE * len(trails), 1.5), most_chains(problem, run) / len(trails))
    chains = int(np.clip(chains, 1, max(_MOST_CHAINS, run.fewest_rows // 2)))
    started, before = time.perf_counter(), run.evaluations
    with run.at_most(_OVERRUN * GRADIENT_COST * _USUAL_STEPS * max(rows, len(trails))):
        finished = _ascend(rivals, trails, chains, log_floor)
    pace = GRADIENT_COST * (time.perf_counter() - started) / max(run.evaluations - before, 1)

    log_rough = min(log_sum(np.array([trail.slope().log_probability for trail in trails if not trail.lost])), 0.0)
    kept = [k for k in mattering_groups(trails) if trails[k].arrived]
    if not (finished and kept):
        return Climb(problem, log_rough)
    doubted = doubtful_groups(trails)
    kept = [k for k in kept if not (wary and k in doubted)] or kept
    kept.sort(key=lambda k: trails[k].slope(trails[k].level).distance)
    levels = np.array([trails[k].level for k in kept])
    slopes = [trails[k].slope(trails[k].level) for k in kept]
    stretches = [_stretch(slope, slopes[0]) for slope in slopes]
    units = [each.stretched(by) for k, by in zip(kept, stretches, strict=True) if (each := trails[k].units) is not None]
    slopes = [Slope(by * depth, by**2 * variance) for (depth, variance), by in zip(slopes, stretches, strict=True)]
    heights = Heights(Rivals(problem, run, rivals.members[kept], rivals.scales), units, levels)
    doubtful = frozenset(np.flatnonzero(rivals.members[doubted].any(0)).tolist())
    chased = tuple(int(members.argmax()) for members in rivals.members[kept] if members.sum() == 1)
    nearer = heights.levels if levels.any() else None
    return Climb(problem, log_rough, heights, tuple(slopes), nearer, pace, doubtful, chased)


def _stretch(slope: Slope, nearest: Slope) -> float:
    """What a group's heights are multiplied by.

    A chain that follows the highest of several groups settles on one about halfway up, where the far ones are not yet
    as rare as at the top. Stretching a far one's way down makes up for that.
    """
    if min(nearest.depth, nearest.distance) < 1:
        return 1.0
    return float(np.clip(min(slope.depth / nearest.depth, slope.distance / nearest.distance), 1, _MOST_STRETCH))


def most_chains(problem: Problem, run: Run) -> int:
    """Half of what one population may be, since a step holds about a dozen copies of them."""
    return max(run.most_elements // (2 * problem.dim), 4)


def _screened(problem: Problem, run: Run, plain: Array, count: int) -> Rivals:
    """A group for each of the most promising branches, and one for all the others."""
    centres, spreads = np.median(plain, 0), plain.clip(-HUGE, 0).std(0)
    # A margin that saturates seems many of its own deviations away, so the highest margins are promising too.
    by_distance = np.argsort(np.argsort(-centres / np.maximum(spreads, 1 / HUGE)))
    by_margin = np.argsort(np.argsort(-centres))
    order = np.argsort(np.minimum(by_distance, 2 * by_margin + 0.5))
    groups = np.minimum(np.argsort(order), count)
    scales = np.maximum(np.abs(centres), spreads)
    return Rivals(problem, run, groups == np.arange(groups.max() + 1)[:, None], np.where(scales > 1 / HUGE, scales, 1))


def _sigmas(log_probability: float) -> float:
    return -float(ndtri_exp(min(log_probability, -2)))


def _ascend(rivals: Rivals, trails: list[Trail], chains: int, log_floor: float) -> bool:
    """Run the groups that matter until they arrive, and say whether the budget allowed that.

    The others wait, since a group that seemed nearer than they are may recede.
    """
    run, active, stages = rivals.run, list(range(len(trails))), 0
    if run.remaining < GRADIENT_COST * chains * len(trails) * (_STAGE + 1):
        return False
    pushed = [*Pushed.start(rivals, chains).split(chains)]
    while active and run.remaining >= GRADIENT_COST * chains * len(active) * _STAGE:
        run.report("climbing", stages := stages + 1)
        state, seen = Pushed(*map(torch.cat, zip(*(pushed[k] for k in active), strict=True))), []
        for _ in range(_STAGE):
            before, state = state.direction, state.step(rivals)
            turn = torch.linalg.vecdot(before, state.direction)
            seen.append(torch.stack([state.margin, state.length, state.response, turn]))
        steps = to_array(torch.stack(seen, 1)).reshape(4, _STAGE, -1, chains)
        others = np.median(to_array(rivals.best(state.margins)[0]).reshape(len(active), chains, -1), 1)
        for place, (k, part) in enumerate(zip(active, state.split(chains), strict=True)):
            pushed[k] = part
            trails[k].read(*steps[:, :, place])
            for trail, margin in zip(trails, others[place], strict=True):
                trail.elsewhere.append((min(margin, 0), trails[k].risen))
        mattering = mattering_groups(trails)
        beyond = all(trails[k].slope().distance > _sigmas(log_floor) + _WELL_BEYOND for k in mattering)
        for trail in trails:
            trail.settle(_sigmas(log_floor - math.log(len(mattering) or 1)) if beyond else math.inf)
        active = [k for k in mattering_groups(trails) if not trails[k].arrived]
    return not active
