"""Count hits among independent draws from a region of known mass. The interval is exact, however the run stops."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nnrare.core import Diagnostics, Estimate, Problem, Run
from nnrare.sampling.failures import FailureSummary
from nnrare.stats.binomial import clopper_pearson, hits_needed
from nnrare.stats.weights import safe_log

_GROWTH, _FIRST_BATCH = 8, 100


@dataclass(frozen=True)
class Hits:
    """The hits in one batch: their rising row numbers [k], values [k, dim] and margins [k, branches]."""

    rows: Tensor
    x: Tensor
    margins: Tensor

    def where(self, kept: Tensor | slice) -> "Hits":
        return Hits(self.rows[kept], self.x[kept], self.margins[kept])


def failures_among(problem: Problem, run: Run, x: Tensor) -> Hits:
    margins = run.margins(problem, x)
    rows = (margins.amax(1) >= 0).nonzero()[:, 0]
    return Hits(rows, x.index_select(0, rows), margins.index_select(0, rows))


class PlainPilot(NamedTuple):
    """Plain draws that no estimate uses. `margins` are those of the first batches, if there was room for any."""

    hits: int
    draws: int
    margins: Tensor | None


def plain_pilot(problem: Problem, run: Run, most: int, enough_hits: int, kept: int = 0) -> PlainPilot:
    """At most so many draws, until enough have failed, with the margins of `kept`. They count for `plain_bound`."""
    hits, draws, batches = 0, 0, []
    for size in run.batches(most, first=_FIRST_BATCH):
        margins = run.margins(problem, problem.law.draw(run.stream, size, problem.dim))
        batches += [margins] * (draws < kept)
        hits, draws = hits + int((margins.amax(1) >= 0).sum()), draws + size
        if hits >= enough_hits:
            break
    run.note_plain(hits, draws)
    return PlainPilot(hits, draws, torch.cat(batches)[:kept] if batches else None)


def count_hits(method: str, problem: Problem, run: Run, draw: Callable[[int], Hits], log_mass: float = 0.0) -> Estimate:
    """Draw until `samples` are done or, failing that, up to the very hit that makes the interval meet `rtol`.

    Args:
        draw: makes that many independent trials.
        log_mass: the log probability of the region that the trials come from, which holds every failure.
    """
    wanted = math.inf if run.settings.samples else hits_needed(run.rtol, run.confidence)
    summary, hits, trials = FailureSummary(problem, run), 0, 0
    while size := next(run.batches(_lacking(hits, trials, wanted, run)), 0):
        batch = draw(size)
        used = int(min(len(batch.rows), wanted - hits))
        summary.add(batch.x[:used], batch.margins[:used], np.zeros(used))
        hits += used
        trials += int(batch.rows[used - 1]) + 1 if hits == wanted else size
        run.report(method, *((trials, run.settings.samples) if run.settings.samples else (hits, int(wanted))))
    return summary.describe(counted(method, hits, trials, run, log_mass))


def _lacking(hits: int, trials: int, wanted: float, run: Run) -> int:
    """The trials still to make, or under `rtol` a guess at them that grows by steps."""
    if run.settings.samples:
        return run.settings.samples - trials
    if hits == wanted:
        return 0
    guess = (wanted - hits + math.sqrt(wanted - hits)) * (trials + 1) / (hits + 1)
    return math.ceil(min(guess, max(_GROWTH * trials, wanted)))


def counted(method: str, hits: int, trials: int, run: Run, log_mass: float = 0.0) -> Estimate:
    low, high = clopper_pearson(hits, trials, run.confidence)
    estimate = Estimate(
        method=method,
        log_probability=log_mass + safe_log(hits / max(trials, 1)),
        log_interval=(log_mass + safe_log(low), log_mass + safe_log(high)),
        status="guaranteed",
        samples=trials,
        hits=hits,
        diagnostics=Diagnostics(
            effective_sample_size=float(hits), largest_weight_share=1 / hits if hits else None, missed_share=0.0
        ),
    )
    return estimate if hits else only_a_bound(estimate)


def only_a_bound(estimate: Estimate) -> Estimate:
    samples = estimate.samples
    return estimate.warned(f"the run did not reach the event in {samples:,} samples, so only the upper bound is known")
