"""The smallest change found that makes an audited input fail. It only illustrates a result, so it has a small budget.

The steps are those of `search/local.py`. Here they have a fixed plan and stay on the device, which is read only once.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from nnrare.audits.problems import AdditiveProblem
from nnrare.core import GRADIENT_COST, Estimate, Problem, Run, work
from nnrare.search.local import schedule
from nnrare.support.arrays import Array, to_array, to_tensor, widest

#: The most of the evaluations and of the time that is kept from the method for this search.
SEARCH_SHARE = 0.03

_STEPS = 24
# As many branches are followed as this many multiply-adds buy, the most promising first.
_WORK, _MOST_BRANCHES = 2e10, 24
# The last move is straight towards the input. Each round tries up to this many places, which gives 12 bits in all.
_ROUNDS, _PLACES = 4, 7
# Shorter vectors have no direction.
_TINY = 1e-30


class _Plan(NamedTuple):
    branches: int
    steps: int
    places: int

    @classmethod
    def within(cls, evaluations: int, problem: AdditiveProblem) -> "_Plan":
        places = min(evaluations // (3 * _ROUNDS), _PLACES)  # a third at most
        gradients = max(evaluations - _ROUNDS * places - 1, 0) // GRADIENT_COST
        if not (problem.differentiable and gradients > 1):
            return cls(0, 0, places)
        affordable = min(gradients, int(_WORK / (GRADIENT_COST * work(problem)))) // _STEPS
        branches = max(min(affordable, _MOST_BRANCHES, len(problem.rivals or ()) or _MOST_BRANCHES), 1)
        return cls(branches, min(gradients, _STEPS), places)

    @property
    def evaluations(self) -> int:
        return bool(self.steps) + GRADIENT_COST * self.branches * self.steps + _ROUNDS * self.places


class NearestSearch:
    """Plan it before the method runs, leave it its `evaluations`, and call it afterwards."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self.evaluations, self._run = 0, run
        self._problem: AdditiveProblem | None = None
        self._shared: Array | None = None
        if not (run.settings.scout and isinstance(problem, AdditiveProblem)):
            return
        if problem.audited.wrong or not problem.audited.criterion.has_clean_input:
            return
        audited, allowed = problem.audited, int(SEARCH_SHARE * run.remaining)
        # Its draws are offsets of the input, even where the method's problem is reduced.
        self._problem = problem.unbounded
        self._problem.differentiable = problem.differentiable
        ramp = np.linspace(1, 2, self._problem.dim)[None]
        self._moves_freely = np.array_equal(problem.noise.movable(ramp), ramp)
        self._plan = _Plan.within(allowed, self._problem)
        self.evaluations = self._plan.evaluations
        if problem.bounded and self._moves_freely:
            # The exact search starts from the same points, which it finds faster on the network's matrices.
            points, evaluations = audited.search.local
            if len(points) and evaluations <= allowed:
                self._shared, self.evaluations = audited.offsets(points[0]), evaluations

    def __call__(self, estimate: Estimate) -> Array | None:
        """The offset, given an estimate whose examples are offsets."""
        run, problem = self._run, self._problem
        if self._shared is not None:
            run.spend(self.evaluations)
        if estimate.distance_proven:
            return estimate.examples.nearest
        if problem is None or self._shared is not None:
            return self._shared
        rivals, first = problem.rivals or (), None
        if self._plan.branches < len(rivals) and (likeliest := next(iter(estimate.classes), None)) in rivals:
            first = rivals.index(likeliest)
        known = problem.audited.nearest_failures
        key = None if self._moves_freely else problem.noise.spec, self._plan, first
        if key in known:
            # A search that noise levels share is charged each time, so that no result depends on what ran before it.
            nearest, evaluations = known[key]
            run.spend(evaluations)
        else:
            before, nearest = run.evaluations, self._by_gradients(problem, first)
            if not run.out_of_time:
                known[key] = nearest, run.evaluations - before
        if nearest is None and (typical := estimate.examples.typical) is not None:
            return typical * float(self._failing_part(problem, to_tensor(typical, run.device)))
        return nearest

    def _by_gradients(self, problem: AdditiveProblem, first: int | None) -> Array | None:
        """Follow the branch `first`, and those that are nearest to failing without noise."""
        run, pipeline, dtype = self._run, problem.audited.pipeline, widest(self._run.device)
        if not self._plan.steps or run.out_of_time:
            return None
        low, high = (to_tensor(end, run.device, dtype) for end in pipeline.room or (-math.inf, math.inf))
        clean = run.margins(problem, torch.zeros(1, problem.dim, device=run.device))[0]
        if first is not None:
            clean[first].fill_(math.inf)
        branches = clean.argsort(descending=True, stable=True)[: self._plan.branches]
        points = best = torch.zeros(len(branches), problem.dim, device=run.device, dtype=dtype)
        best_sizes = torch.full_like(points[:, :1], math.inf)
        longest_first = max(float(np.linalg.norm(pipeline.exact_x)) / 4, 1.0)
        for turn, overshoot in schedule(self._plan.steps):
            if run.out_of_time:
                break
            margins, gradients = run.gradients(problem, points.float(), lambda _, rows: branches[rows])
            margins, sizes = margins.gather(1, branches[:, None]), points.norm(dim=1, keepdim=True)
            better = (margins >= 0) & (sizes < best_sizes)
            best, best_sizes = points.where(better, best), sizes.where(better, best_sizes)

            if not self._moves_freely:
                gradients = to_tensor(problem.noise.movable(to_array(gradients)), run.device, dtype)
            gradients = gradients.to(dtype).masked_fill(torch.where(gradients > 0, points >= high, points <= low), 0)
            slopes = gradients.norm(dim=1, keepdim=True)
            wanted = (sizes - torch.where(slopes > _TINY, margins / slopes, -margins.sign() * sizes)) * (1 + overshoot)
            lengths = torch.where(sizes > 0, wanted.clamp(sizes / 2, 2 * sizes), wanted.clamp_max(longest_first))
            directions = normalize(normalize(points, eps=_TINY) + turn * gradients / slopes.clamp_min(_TINY), eps=_TINY)
            points = (lengths * directions).clamp(low, high)
        size, row = best_sizes[:, 0].min(0, keepdim=True)
        if not float(size) < math.inf:
            return None
        return to_array(best[row][0] * self._failing_part(problem, best[row][0]))

    def _failing_part(self, problem: Problem, point: Tensor) -> Tensor:
        """The least fraction of this failing offset that is found to fail too."""
        places, run = self._plan.places, self._run
        steps, part, gap = torch.arange(1, places + 1, device=run.device), point.new_ones(()), 1.0
        for _ in range(_ROUNDS if places else 0):
            if run.out_of_time:
                break
            gap /= places + 1
            tried = part - gap * steps
            fails = run.margins(problem, (tried[:, None] * point).float()).amax(1) >= 0
            part = tried.where(fails, part).min()
        return part
