"""Look for failures outside the cuts, in ways that no margin can mislead.

Under each distortion, scan for draws that land in the rest, and follow them down to the true noise. A descent follows
whichever region is reached with the least distortion. A deep network has many rivals that are reached early and yet
are negligible, so each rival whose margin jumps to failure also gets a descent of its own.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from nnrare.core import Problem, Run, work
from nnrare.estimators.auto import tuning
from nnrare.estimators.auto.cuts import Rest, ways_failed
from nnrare.estimators.auto.scan import Scan, Sighting, Visibility
from nnrare.sampling.distorted import LENGTH, MOST_THINNING, MOVE_COST, DistortedLevels, LevelPath
from nnrare.sampling.distortions import (
    INFLATED,
    Distortion,
    element_use,
    sparing_directions,
    towards,
    used_directions,
)
from nnrare.sampling.particles import Particles, evenly
from nnrare.stats.normal import two_sided
from nnrare.stats.weights import safe_log


class Finding(NamedTuple):
    """One descent, the region that it followed, its number of chains, and a bound on its log probability."""

    levels: DistortedLevels
    region: Rest
    path: LevelPath
    chains: int
    log_bound: float


class Search(NamedTuple):
    """What the descents found.

    Attributes:
        log_bound: on the rest; minus infinity if no distorted draw landed in it.
        found: a region that is not small, or one of abrupt failures that the budget could not follow.
        finished: whether every scan and descent was made.
        stuck: whether a descent ended because its chains did not mix, which no budget would mend.
        uses: for each region that it found to be small, how clearly it uses each element.
    """

    log_bound: float
    found: Finding | None
    finished: bool
    stuck: bool = False
    uses: Sequence[Tensor] = ()


def scan_draws(problem: Problem) -> int:
    return int(np.clip(tuning.SCAN_WORK / work(problem), *tuning.SCAN_DRAWS))


def minor_draws(problem: Problem) -> int:
    return max(int(tuning.OTHER_SCANS * scan_draws(problem)), tuning.SAMPLE // 2)


def search_rest(rest: Rest, log_small: float, run: Run, distortions: Sequence[Distortion] = ()) -> Search:
    """See whether the rest is under exp(log_small). The search ends at the first region that is not."""
    draws, minor = scan_draws(rest.approach.problem), minor_draws(rest.approach.problem)
    # A smaller scan cannot sign off, but it still shows a large region. It leaves most of the budget to the descents.
    finished = run.remaining >= MOVE_COST * draws
    if not finished and (fewer := run.remaining // (2 * MOVE_COST)) >= tuning.SCAN_DRAWS[0]:
        draws, minor = fewer, minor * fewer // draws
    chains = max(draws // tuning.DRAWS_A_CHAIN, tuning.FEWEST_CHAINS, run.fewest_rows)
    log_bound, stuck, rivals_followed = -math.inf, False, False
    uses, crowding = list[Tensor](), list[Tensor]()
    seen = dict[Distortion, Visibility]()

    def each_scan() -> Iterator[tuple[Distortion, int]]:
        yield from ((each, draws if each.is_main else minor) for each in distortions or rest.distortions())
        if distortions:
            return
        # The cut of a region that distorted noise favours takes in distorted draws, whatever they fail by.
        known = [cut.directions for cut in rest.cuts if cut.directions is not None]
        is_shadowed, spared = seen[INFLATED] is Visibility.SHADOWED, None
        for each in rest.sparing(uses) if known or is_shadowed else ():
            yield each, draws
            spared = seen[each]
        if seen[INFLATED] is Visibility.SILENT:
            yield from _second_scans(rest, draws, minor, run)
        elif is_shadowed and spared is Visibility.SILENT:
            yield rest.sparing_less(uses), max(_second(draws, run), draws)
        samples = crowding if draws == tuning.SCAN_DRAWS[1] else []
        yield from ((each, draws) for each in _going_round(samples, [each for each in known if len(each)]))

    for distortion, count in each_scan():
        if run.remaining < MOVE_COST * count:
            return Search(log_bound, None, finished=False)
        scan = Scan(rest, distortion, count, tuning.MORE_CHAINS * chains, run)
        seen[distortion] = scan.visibility
        for sighting in scan.sightings():
            is_abrupt = sighting.is_abrupt
            # Margins that rise are the same rivals under any distortion, so one descent has shown how far they are.
            if rivals_followed and not is_abrupt and not _is_cut_anywhere(rest, sighting.hits.margins):
                continue
            rivals_followed |= not (is_abrupt or rest.has_near_rivals)
            # Nothing else looks for abrupt failures, and small populations lose regions that compete.
            more = min(tuning.MORE_CHAINS * chains, run.most_elements // (LENGTH * rest.approach.problem.dim))
            found = _followed(sighting, max(chains, more * is_abrupt), log_small, run)
            path = found.path
            if found.log_bound > log_small and (path.failures is not None or (path.cut_short and is_abrupt)):
                return Search(max(log_bound, found.log_bound), found, finished=False)
            finished, stuck = finished and not path.cut_short, stuck or path.is_stuck
            log_bound = max(log_bound, -math.inf if path.cut_short else found.log_bound)
            if distortion.is_main and path.states is not None and found.chains > tuning.FEWEST_CHAINS:
                uses.append(element_use(path.states))
                crowding += [path.states] * scan.is_full
    return Search(log_bound, None, finished, stuck, uses)


def _second(first: int, run: Run) -> int:
    """The draws of a second scan, after so many. It takes only what the budget can spare."""
    return min(tuning.SECOND_SCAN * first, tuning.SCAN_DRAWS[1] - first, run.remaining // (2 * MOVE_COST))


def _second_scans(rest: Rest, draws: int, minor: int, run: Run) -> Iterator[tuple[Distortion, int]]:
    """Under inflated noise, and on the way to each piece."""
    for distortion, first in [(INFLATED, draws), *((towards(centre), minor) for centre in rest.centres)]:
        if (count := _second(first, run)) >= minor:
            yield distortion, count


def _going_round(crowding: list[Tensor], known: list[Tensor]) -> Iterator[Distortion]:
    """Distortions that go round the known directions, and round these samples of small regions as more are added.

    A region that holds a hundredth of a scan's hits has a chain or two, and mostly loses them on the way down.
    """
    count = 0
    for _ in range(tuning.MOST_PIECES if crowding or known else 0):
        if not count < len(used := used_directions(crowding, tuning.USED, known)) < used.shape[1]:
            return
        count = len(used)
        yield sparing_directions(used)


def rest_fails_plainly(rest: Rest, draws: int, run: Run) -> bool:
    """Whether any of so many plain draws lands in it. They find the small pockets that no distortion favours."""
    view = rest.approach.problem
    sizes = run.batches(draws, "looking for other failures")
    return any(rest.holds(z := run.stream.normal(size, view.dim), run.margins(view, z)).any() for size in sizes)


def left_of(found: Finding, rest: Rest, log_small: float, run: Run) -> Finding | None:
    """The part of an earlier finding that later cuts have left in the rest, unless that is small."""
    path, region = found.path, replace(rest, needed=found.region.needed, unlike=found.region.unlike)
    assert path.failures is not None
    if (count := min(tuning.SAMPLE, run.remaining // MOVE_COST)) < tuning.EXEMPLARS:
        return None if path.log_probability <= log_small else found._replace(path=path._replace(failures=None))
    tried = path.failures.map(lambda part: evenly(part, count))
    left = tried.take(region(tried.z).nonzero()[:, 0])
    log_share = safe_log(left.size / tried.size)
    if path.log_probability + log_share <= log_small:
        return None
    levels = DistortedLevels(found.levels.distortion, region, left.z.shape[1], run)
    path = path._replace(log_probability=path.log_probability + log_share, failures=left)
    return Finding(levels, region, path, found.chains, found.log_bound + log_share)


def _is_cut_anywhere(rest: Rest, margins: Tensor) -> bool:
    """Whether most of these failures are of rivals that a piece already has, and so lie in another region of those."""
    return any(float(cut.admits(ways_failed(margins)).float().mean()) > 0.5 for cut in rest.cuts)


def _followed(sighting: Sighting, chains: int, log_small: float, run: Run) -> Finding:
    """A descent from the lowest hits, and up to two larger ones while it is open whether the region is small."""
    hits, log_floor = sighting.hits.take(slice(chains)), log_small + math.log(tuning.NEGLIGIBLE)
    levels = DistortedLevels(sighting.distortion, sighting.region, hits.u.shape[1], run)

    def descend(first: Particles, log_each: float, count: int, thinning: int) -> Finding:
        path = levels.descend(first, log_each + math.log(first.size), count, log_floor, thinning)
        return Finding(levels, sighting.region, path, count, path.log_bound(two_sided(run.confidence)))

    # Many chains from few seeds would all explore the same place.
    count = min(chains, max(tuning.MORE_CHAINS * len(hits.u), tuning.FEWEST_CHAINS, run.fewest_rows))
    # Where the margins rise, the hits are mostly a piece's own fringe: a thin shell, dear to follow, and far too small
    # to matter. So that descent does not wait for its chains to mix, and its bound allows for that.
    thinning = MOST_THINNING if sighting.is_abrupt else 1
    seeds = Particles.first(hits.u, -hits.amounts)
    first = descend(seeds, sighting.log_each, count, thinning)
    if first.log_bound <= log_small or (sighting.is_abrupt and first.path.log_probability > log_small):
        return first
    last = first
    for more in (2 * count, 4 * count):
        fresh, log_each = levels.first_states(first.path.levels[0], more)
        if not fresh.size:
            break
        if (again := descend(fresh, log_each, more, MOST_THINNING)).path.cut_short:
            return last
        last = again
        # A region that only its error keeps from being small would make a piece that nothing can measure.
        if last.log_bound <= log_small or last.path.log_probability > log_floor:
            break
    if last is not first:
        return last
    # No fresh draw has hit it, so only the same seeds can show whether chains that wait to mix get further.
    if first.path.is_stuck and thinning < MOST_THINNING:
        first = descend(seeds, sighting.log_each, count, MOST_THINNING)
    # A sliver that one draw hit by luck is beyond what a scan can be expected to see, so a guess must do for it.
    guess = first.path.log_probability
    is_small = guess <= log_small and not run.exhausted
    return first._replace(path=LevelPath([], guess, 0.0), log_bound=guess) if is_small else first
