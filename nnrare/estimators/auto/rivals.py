"""Follow the rivals that no piece has by their own margins, with subset simulation.

That is for those which the climb could not follow, since their margins have no gradient or too many kinks. Distorted
noise may never hit them.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from nnrare.core import HUGE, Problem, Run
from nnrare.estimators.auto import tuning
from nnrare.estimators.auto.cuts import Rest
from nnrare.estimators.auto.leads import ChangedMargins, Lead, Seen, Starter, descents_in, subset_runs, sweep_runs
from nnrare.sampling.distorted import MOVE_COST
from nnrare.sampling.langevin.climb import Climb
from nnrare.sampling.levels import pilot_levels
from nnrare.support.arrays import to_indices


def _alone(problem: Problem, branches: Tensor) -> Problem:
    """The event that one of these branches fails, other than by NaN."""
    return ChangedMargins(problem, lambda margins: margins.where(branches & (margins < HUGE), -HUGE))


class OtherRivals:
    """`log_left` is a bound on those that have been reached and found to be small. The `unfollowed` led nowhere."""

    def __init__(self, problem: Problem, plain_margins: Tensor, climb: Climb | None, run: Run) -> None:
        self._problem, self._plain, self._climb, self._run = problem, plain_margins, climb, run
        self._waiting: list[list[int]] | None = None
        self._passed_over: list[list[int]] = []
        self.log_left = -math.inf
        self.unfollowed = frozenset((~(plain_margins.std(0) > 0)).nonzero()[:, 0].tolist())

    def follow_each(self) -> None:
        """After a run on all the rivals at once has come to nothing. With a lone one, that would only repeat it."""
        if self._waiting is None:
            self._climb, self._waiting = None, None if self._plain.shape[1] > 1 else []

    def reconsider(self) -> None:
        """Those that were small beside a larger answer."""
        self._waiting, self._passed_over, self.log_left = [*self._passed_over, *(self._waiting or ())], [], -math.inf

    def next_lead(self, rest: Rest, log_small: float) -> Lead | None:
        """That of the next one that is not small."""
        measured = rest.measured_ways()
        if self._run.remaining < tuning.SAMPLE:
            return None
        if self._waiting is None:
            self._waiting = self._groups(measured)
        while self._waiting and not self._run.exhausted:
            rivals = [rival for rival in self._waiting.pop(0) if rival not in measured]
            if rivals and (lead := self._followed(rivals, rest, log_small)):
                return lead
            self._passed_over.append(rivals)
        return None

    def _followed(self, rivals: list[int], rest: Rest, log_small: float) -> Lead | None:
        run, needed = self._run, torch.zeros(self._plain.shape[1] + 1, dtype=torch.bool, device=self._run.device)
        needed[rivals] = True
        alone, region = _alone(self._problem, needed[:-1]), replace(rest, needed=needed)
        log_floor, chains = log_small + math.log(tuning.BELOW_LIMIT), tuning.MORE_CHAINS * tuning.FEWEST_CHAINS
        pilot = pilot_levels(alone, run, log_floor=log_floor, chains=chains, patience=2)
        self.unfollowed |= frozenset(rivals if pilot.stalled else ())
        if pilot.failures is None or run.remaining < MOVE_COST * len(pilot.failures):
            return None
        # It may mostly fail beside another rival, and so lie in that one's piece.
        if not len(failures := pilot.failures[region(pilot.failures)]):
            return None
        log_share = math.log(len(failures) / len(pilot.failures))
        if pilot.log_bound + log_share < log_small:
            self.log_left = float(np.logaddexp(self.log_left, pilot.log_bound + log_share))
            return None
        others: list[Starter] = [partial(descents_in, region, log_floor, run), lambda _: sweep_runs(alone, run)]
        runs, seen = subset_runs(pilot, run), Seen(failures, pilot.log_probability + log_share)
        return Lead("margins", region, runs, others, seen=seen) if runs else None

    def _groups(self, measured: set[int]) -> list[list[int]]:
        """The rivals whose margins vary, the most promising first and each alone, and then the others together."""
        plain, spreads = self._plain, self._plain.std(0)
        order = (plain.mean(0) / spreads).masked_fill(~(spreads > 0), -math.inf).argsort(descending=True)
        rivals = [rival for rival in order[: int((spreads > 0).sum())].tolist() if rival not in measured]
        first, others = rivals[: tuning.EXEMPLARS], rivals[tuning.EXEMPLARS :]
        if self._climb and rivals:  # it has screened those that it could follow
            lost = self._climb.doubtful.union(self._without_gradient(first))
            first, others = ([rival for rival in group if rival in lost] for group in (first, others))
        return [*([rival] for rival in first), others]

    def _without_gradient(self, rivals: list[int]) -> list[int]:
        view, run = self._problem.in_normal_space, self._run
        tried = to_indices(np.array(rivals), run.device)
        gradients = run.gradients(view, run.stream.normal(len(tried), view.dim), lambda _, rows: tried[rows])[1]
        return tried[~gradients.any(1)].tolist()
