"""A typical failure in the user's terms, from a sample of failing draws.

A stage's share is its Shapley value. The stages of a failure are switched on in a random order, and each is credited
with what it adds to the failing branch's margin, on the way from the clean input's up to 0.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from nnrare.audits.problems import AuditProblem, ChainProblem
from nnrare.core import HUGE, Problem, Run
from nnrare.core.result import Failure, StageEffect
from nnrare.core.run import finite
from nnrare.support.arrays import Array, narrowed, to_array, to_tensor

# The most of the evaluations that is kept from the method for this.
_SHARE = 0.03
# Fewer failures than this would make the shares mostly noise.
_FEWEST = 8


class Explanation:
    """Plan it before the method runs, leave it its `evaluations`, and call it afterwards."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self._run, self._rows, self.evaluations = run, 0, 0
        if isinstance(problem, AuditProblem):
            stages = len(problem.chain.stages)
            if stages > 1 or problem.audited.event.rivals is None:
                self._rows = min(problem.sample_size, int(_SHARE * run.remaining) // stages)
                self._rows *= self._rows >= _FEWEST
                self.evaluations = self._rows * stages

    @torch.no_grad()
    def __call__(self, problem: AuditProblem, sample: Array | None) -> Failure | None:
        if sample is None:
            return None
        run, stages, audited = self._run, problem.chain.stages, problem.audited
        draws = to_tensor(sample, run.device, audited.pipeline.x.dtype)
        shares: Sequence[float | None] = [None] * len(stages)
        outcome = None
        if self._rows and not run.out_of_time:
            tried = draws[np.linspace(0, len(draws) - 1, min(self._rows, len(draws)), dtype=int).tolist()]
            outputs, margins = self._scored(problem, problem.noisy(tried))
            outcome = audited.event.outcome(outputs, margins)
            if isinstance(problem, ChainProblem) and len(stages) > 1:
                shares = self._shares(problem, tried, margins.argmax(1, keepdim=True))
        changes = problem.changes(draws, run.stream)
        effects = (
            StageEffect(stage.spec, stage.describe(own, audited.pipeline.space), share)
            for stage, own, share in zip(stages, changes, shares, strict=True)
        )
        return Failure(tuple(effects), outcome)

    def _scored(self, problem: AuditProblem, x: Tensor) -> tuple[Tensor, Tensor]:
        audited, parts = problem.audited, x.split(self._run.batch_size)
        self._run.spend(len(x))
        outputs = torch.cat([audited.network(audited.pipeline.normalized(part)) for part in parts])
        return outputs, finite(narrowed(audited.event.of_inputs(audited.event.margins(outputs), x)))

    def _shares(self, problem: ChainProblem, draws: Tensor, branches: Tensor) -> Sequence[float | None]:
        count, event = len(problem.chain.stages), problem.audited.event
        # Each order comes with its reverse, which takes out most of the noise.
        turns = self._run.stream.numpy.random((len(draws), count)).argsort(1)
        turns[1::2] = count - 1 - turns[: len(draws) - 1 : 2]
        steps = [finite(narrowed(event.margins(event.clean.outputs[None]))).expand(len(draws), -1)]
        for turn in range(1, count):
            active = to_tensor(turns < turn, draws.device) > 0
            steps.append(self._scored(problem, problem.some_stages(draws, active))[1])
        margins = to_array(torch.cat([step.gather(1, branches) for step in steps], 1)).clip(-HUGE, 0)
        if not (margins[:, 0] < 0).all():
            return [None] * count
        gains = np.take_along_axis(np.diff(margins, append=0) / -margins[:, :1], turns, 1).mean(0).clip(min=0)
        return (gains / gains.sum()).tolist()
