"""How a sweep shares its chains among rivals. An excursion is a chain's way to the boundary and back."""

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from nnrare.core import GRADIENT_COST, Run
from nnrare.sampling.langevin.climb import Climb, most_chains
from nnrare.sampling.langevin.pooling import Excursions, Pooled, is_centred, is_noisier
from nnrare.sampling.langevin.rounds import Reading, Rounds
from nnrare.sampling.langevin.slopes import Slope
from nnrare.sampling.langevin.step import JUMP
from nnrare.sampling.langevin.top import Failures, Top
from nnrare.stats.weights import log_sum
from nnrare.support.arrays import Array

# An excursion takes at least the first of these many steps for each sigma of distance, and the second if it can.
_FEWEST_STEPS, _ENOUGH_STEPS = 6, 25
# Beyond that, chains grow as this power of the gradients, and steps as the rest, so that the lag stays below the error.
_CHAIN_POWER = 0.73
FEWEST_SWEEP_CHAINS = 4
# A chain keeps one failure from at least this many steps at the top, since neighbours are much alike.
_LEAST_SPAN = 8
# A sweep is not trusted with a wider gap than this, or with fewer failures.
_WIDEST_GAP, _FEWEST_HITS = 12.0, 5
# A team is left out of a round when it is due less than this part of a chain.
_LEAST_DUE = 0.5
# There is a team for each time that the budget holds this many first rounds. Teams are formed anew when the work ahead
# is this many times the work done.
_ROOM, _REFORM = 1.5, 4
# Groups that seem this many times rarer than the likeliest, in logs, share a team however large the budget.
_MINOR = 4.0


class SweepRecord(NamedTuple):
    """What the chains of one round did.

    Attributes:
        work: [steps - 1, chains], each step's change in the log normalising constant.
        corrections: the control variate's part in each, and `held` [held steps, chains] its values at the top.
    """

    work: Array
    corrections: Array
    held: Array
    top: Top

    def ways(self, chains: np.ndarray) -> tuple[Array, Array]:
        """These chains' parts [steps, chains] in the log normalising constant, by the way up and by the way down."""
        work, corrections, held = self.work[:, chains], self.corrections[:, chains], self.held[:, chains]
        ramp = (len(work) + 1 - len(held)) // 2
        # The control variate has mean 0 only if the gradient is the margin's own, which a jump or a detached part
        # breaks. The chains themselves stay exact, so they do without it then.
        parts = np.concatenate([corrections[:ramp] / 2, held / len(held) / 2, -corrections[-ramp:] / 2])
        plain, corrected = ((each[:ramp], -each[-ramp:]) for each in (work, work - corrections))
        # A chain that sticks on the way makes it huge, and so noisy that any mean passes for 0.
        helps = is_centred(parts) and not is_noisier(np.concatenate(corrected), np.concatenate(plain))
        return corrected if helps else plain


def _arrived(team: np.ndarray, heights: Array) -> np.ndarray:
    """The team's chains that came near the boundary at the top; or those that did not, if that leaves one alone.

    A chain that has stalled at a kink or on a low peak is far from equilibrium. Its work and its control variate are
    huge, and mean nothing.
    """
    near = heights.max(0) > -JUMP
    return team & near if (team & near).sum() > 1 else team & ~near


class ExcursionRounds(Rounds):
    """Each team of rivals has its own chains, and the teams' probabilities add.

    A chain follows the highest of its team, and seldom changes once it is under way. That costs variance, so each group
    is a team of its own as far as the budget allows.

    Attributes:
        members: [teams, groups], True where the group is in the team.
    """

    usual_variance = 4.0

    def __init__(self, climb: Climb, run: Run, stiffness: float) -> None:
        super().__init__(climb, run)
        self._stiffness = stiffness
        self._enough = _ENOUGH_STEPS * max(climb.distance, 3)
        self._wanted_chains = max(FEWEST_SWEEP_CHAINS, run.fewest_rows)
        self._form_teams(1)

    @abstractmethod
    def simulate(self, teams: np.ndarray, slopes: list[Slope], steps: int) -> SweepRecord:
        """One excursion of this many gradients for each chain, given its team and that team's slope."""

    def top(self, teams: np.ndarray, steps: int) -> Top:
        assert self.climb.heights is not None
        span = max(math.ceil(steps * len(teams) / self.most_failures), _LEAST_SPAN)
        return Top(self.climb.heights, self.members, teams, span, self.run)

    @property
    def fewest(self) -> int:
        """On an accelerator, as much as it does in about the same time, if the budget is ample."""
        least = FEWEST_SWEEP_CHAINS * self._enough * _FEWEST_STEPS / _ENOUGH_STEPS
        busy = min(self._wanted_chains * self._enough / 2, self.run.remaining / GRADIENT_COST / 2)
        return math.ceil(max(least, busy) if self._wanted_chains > FEWEST_SWEEP_CHAINS else least)

    @property
    def first(self) -> int:
        return math.ceil(self._enough * max(FEWEST_SWEEP_CHAINS * (1 + len(self.members)) / 2, self._wanted_chains))

    def prepare(self, gradients: float) -> None:
        logs = np.array([slope.log_probability for slope in self.climb.slopes])
        count = min(
            int((logs > logs[0] - _MINOR).sum()) + 1,
            len(logs),
            int(gradients / (_ROOM * FEWEST_SWEEP_CHAINS * self._enough)),
        )
        count = min(count, most_chains(self.climb.problem, self.run) // FEWEST_SWEEP_CHAINS)
        # New teams begin from nothing, so they are formed only if that loses little.
        if count > len(self.members) and gradients > _REFORM * self.gradients:
            self._form_teams(count)

    def _form_teams(self, count: int) -> None:
        """The likeliest groups each on their own, and all the others together."""
        self.members = np.minimum(np.arange(len(self.climb.slopes)), count - 1) == np.arange(count)[:, None]
        self._slopes, self.gradients = list(self.climb.slopes[:count]), 0
        self._done: list[list[Excursions]] = [[] for _ in range(count)]

    def add(self, gradients: int) -> None:
        teams = np.arange(len(self._slopes)).repeat(self._allotted(gradients))
        trace = self.simulate(teams, [self._slopes[k] for k in teams], steps := gradients // len(teams))
        log_weights, heights, found = trace.top.read()
        for k in np.unique(teams):
            own, slope = _arrived(teams == k, heights), self._slopes[k]
            arrived = own.sum() / (teams == k).sum()
            most = math.ceil(self.most_failures * own.mean())
            kept = found.take(np.flatnonzero(own[found.sources])).thinned(most, self.run)
            kept = kept._replace(sources=own.cumsum()[kept.sources] - 1)
            up, down = trace.ways(own)
            done = Excursions.of(up, log_weights[:, own], down, self.climb.distance, kept)
            # Chains that a spring holds well past the boundary miss the failures that weigh most.
            inside = int((heights[:, own] < 0).sum()) if slope.top(self._stiffness) else done.hits
            self._done[k].append(done.among(arrived)._replace(hits=min(done.hits, inside + 1)))
            self._slopes[k] = slope.refitted(self._stiffness, heights[:, own], min(steps / self._enough, 1))

    def _allotted(self, gradients: int) -> np.ndarray:
        """The chains for each team: none, or enough to be compared."""
        count = FEWEST_SWEEP_CHAINS * (gradients / (FEWEST_SWEEP_CHAINS * self._enough)) ** _CHAIN_POWER
        count = max(
            count,
            min(self._wanted_chains, 2 * gradients / self._enough) if self._wanted_chains > FEWEST_SWEEP_CHAINS else 0,
        )
        count = max(min(count, most_chains(self.climb.problem, self.run)), FEWEST_SWEEP_CHAINS)
        teams = self._teams()
        measured = np.array([each.hits > 0 for each in teams])
        # A team's due is in proportion to its probability, at the upper end of what is known of it.
        logs = np.array([each.value + math.sqrt(each.variance) + each.lag + each.unseen for each in teams])
        logs = np.where(measured, logs, logs.max() if measured.any() else 0)
        due = count * np.exp(logs - log_sum(logs))
        wanted = (due >= min(_LEAST_DUE, due.max())) | ~measured
        return np.where(wanted, np.maximum(np.ceil(due - 0.5), FEWEST_SWEEP_CHAINS - 1), 0).astype(int)

    def _teams(self) -> list[Pooled]:
        return [Pooled.over_rounds(rounds) for rounds in self._done]

    def read(self) -> Reading:
        teams = self._teams()
        if not any(each.hits for each in teams):
            return Reading(-math.inf, math.inf, math.inf, 0, ["no chain failed"])
        whole, faults = Pooled.over_teams(teams), []
        if abs(whole.gap) > _WIDEST_GAP:
            faults.append(
                "the ways to the boundary and back disagree widely, so the estimate may be far too low; "
                "allow more evaluations, or try subset or auto"
            )
        if teams[whole.shares.argmax()].hits < _FEWEST_HITS or not all(each.hits for each in teams):
            faults.append(
                "the chains seldom crossed the boundary, so the estimate may be far too low; allow more evaluations"
            )
        return Reading(*whole.interval(self.run.confidence), whole.hits, faults)

    def found(self) -> list[Failures]:
        return [
            each.failures.totalling(pooled.value + math.log(share))
            for rounds, pooled in zip(self._done, self._teams(), strict=True)
            for each, share in zip(rounds, pooled.shares, strict=True)
            if share
        ]
