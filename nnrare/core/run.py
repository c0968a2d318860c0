"""One estimate in the making: its randomness, budget, batching and progress. Every evaluation goes through here."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nnrare.core.problem import Problem
from nnrare.core.record import Record
from nnrare.core.result import Estimate, scientific
from nnrare.core.settings import DEFAULT_RTOL, Settings
from nnrare.stats.binomial import clopper_pearson
from nnrare.stats.normal import two_sided
from nnrare.support.devices import Batcher, find_device, joined, memory, most_elements, speed
from nnrare.support.stream import Stream
from nnrare.support.text import SO_FAR

#: Called with a stage's name, the work done in it, and its total where that is known.
Progress = Callable[[str, int, int | None], None]

GRADIENT_COST = 3
#: Stands in for infinite margins and for NaN, which counts as a failure.
HUGE = 1e30

# The default budget is this many multiply-adds, a few minutes' work, for each core that the device is worth. It stays
# within these counts of evaluations.
_DEFAULT_WORK = 4e12
_DEFAULT_EVALUATIONS = (100_000, 100_000_000)
#: Drawing and weighing one element costs about as much as this many multiply-adds.
ELEMENT_WORK = 400
# A batch stays in a CPU's cache and takes under a second. An accelerator takes one such batch for each so many
# bytes of its memory.
_BATCH_ELEMENTS = 2**19
_BATCH_WORK = 2e10
_BATCH_SIZES = (8, 8192)
_MEMORY_A_BATCH = 2**30
# The float32 values that a batch of gradients keeps may fill an eighth of the memory.
_MEMORY_AN_ACTIVATION = 32
# On a CPU, more of them than this are slower, since the system must supply fresh pages for each batch.
_CACHED_ACTIVATIONS = 2**21
# An accelerator scores this many rows about as fast as one.
_ACCELERATOR_ROWS = 96


def work(problem: Problem) -> float:
    """The cost of one evaluation in multiply-adds: a count and not a timing, so that a seed fixes the answer."""
    return problem.cost + ELEMENT_WORK * problem.dim


class OutOfTime(Exception):
    """The time limit has passed, within `Run.interruptible`."""


class Run:
    """What a method is given beside its problem.

    Attributes:
        evaluations: inputs scored so far, a gradient counting as three.
        most_elements: the most numbers that a population of particles may hold on this device.
        fewest_rows: how many chains it takes to keep this device busy.
        record: a few of the inputs, to be scored again at the end.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        key: tuple[object, ...] = (),
        progress: Progress | None = None,
        started: float | None = None,
        spent: int = 0,
    ) -> None:
        self.settings = settings
        self.device = (settings.device == "auto" and problem.device) or find_device(settings.device)
        self.record, self._problem = Record(), problem
        self.stream = Stream(settings.seed, *key, device=self.device)
        self.confidence = settings.confidence
        self.evaluations = spent
        self.most_elements = most_elements(self.device)
        self._nans: Tensor | int = 0
        self._interruptible = False
        self._progress, self._estimate_text = progress, ""
        self._plain_samples: list[tuple[int, int]] = []
        self.started = time.perf_counter() if started is None else started
        self._deadline = self.started + (settings.max_seconds or math.inf)
        self._scoring_seconds = self._last_scored = 0.0
        self._scored = 0
        fewest, most = _DEFAULT_EVALUATIONS
        default = int(min(max(speed(self.device) * _DEFAULT_WORK / work(problem), fewest), most))
        self._budget = settings.max_evaluations or spent + default + (settings.samples or 0)
        factor = 1 if self.device.type == "cpu" else math.ceil(memory(self.device) / _MEMORY_A_BATCH)
        size = min(_BATCH_ELEMENTS / problem.dim, _BATCH_WORK / work(problem), _BATCH_SIZES[1])
        self.batch_size = settings.batch_size or factor * max(int(size), _BATCH_SIZES[0])
        self.batcher = Batcher(self.batch_size)
        fitting = max(memory(self.device) // (_MEMORY_AN_ACTIVATION * problem.activations), 1)
        if self.device.type == "cpu":
            fitting = min(fitting, max(_CACHED_ACTIVATIONS // problem.activations, 2 * _BATCH_SIZES[0]))
        self._gradient_batcher = Batcher(min(self.batch_size, fitting))
        self.fewest_rows = (
            1 if self.device.type == "cpu" else int(min(_ACCELERATOR_ROWS, self.most_elements / (32 * problem.dim)))
        )

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def nans(self) -> int:
        """How many evaluations gave NaN."""
        return int(self._nans)

    @property
    def rtol(self) -> float:
        return self.settings.rtol or DEFAULT_RTOL

    @property
    def target_error(self) -> float:
        """The relative standard error at which a log-symmetric interval meets `rtol`."""
        return math.asinh(self.rtol) / two_sided(self.confidence)

    @property
    def out_of_time(self) -> bool:
        return time.perf_counter() >= self._deadline

    @property
    def seconds_left(self) -> float:
        return max(self._deadline - time.perf_counter(), 0.0)

    @property
    def exhausted(self) -> bool:
        return self.evaluations >= self._budget or self.out_of_time

    @property
    def remaining(self) -> int:
        """How many more evaluations fit the budget and, at the pace so far, the time limit."""
        left = float(self._budget - self.evaluations)
        if self._deadline < math.inf and self._scored:
            left = min(left, self.seconds_left * self._scored / self._scoring_seconds)
        return 0 if self.out_of_time else max(int(left), 0)

    @property
    def plain_bound(self) -> float:
        """The lowest exact upper bound that a noted sample gives, or 1 if there is none.

        The k-th sample has 1 / (k (k + 1)) of the chance of error. Those shares add up to 1, so all the bounds hold
        together, whichever is the lowest and however one sample led to the next.
        """
        error = 1 - self.confidence
        bounds = (
            # The upper end of a two-sided interval has half of that interval's chance of error.
            clopper_pearson(hits, draws, 1 - 2 * error / (k * (k + 1)))[1]
            for k, (hits, draws) in enumerate(self._plain_samples, 1)
        )
        return min(bounds, default=1.0)

    def is_own(self, problem: Problem) -> bool:
        """Whether this is the user's problem, or a view of it with the same margins and the same probability."""
        return problem.posed is self._problem

    def note_plain(self, hits: int, draws: int) -> None:
        """Note a whole sample of plain draws of a problem that `is_own`, whatever it showed.

        Its size must be fixed before it is drawn, unless it ends at a set number of hits or with the budget.
        """
        if draws:
            self._plain_samples.append((hits, draws))

    def reserve(self, seconds: float) -> None:
        """Keep this much time, or half of what is left if that is less, for work that follows the method's."""
        self._deadline -= min(seconds, self.seconds_left / 2)

    def share(self, fraction: float) -> AbstractContextManager[None]:
        """Hold the work inside to a fraction of the evaluations and time that are left."""
        return self.at_most(fraction * (self._budget - self.evaluations), fraction * self.seconds_left)

    @contextmanager
    def at_most(self, evaluations: float, seconds: float = math.inf) -> Iterator[None]:
        saved = self._budget, self._deadline
        self._budget = int(min(self._budget, self.evaluations + evaluations))
        self._deadline = min(self._deadline, time.perf_counter() + seconds)
        try:
            yield
        finally:
            self._budget, self._deadline = saved

    @contextmanager
    def asking(self, **changes: Any) -> Iterator[None]:
        """Change what the work inside is asked for: `rtol`, `samples`, `limit` or `scout`."""
        saved, self.settings = self.settings, replace(self.settings, **changes)
        try:
            yield
        finally:
            self.settings = saved

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Let an evaluation that begins after the time limit raise `OutOfTime`."""
        self._interruptible = True
        try:
            yield
        finally:
            self._interruptible = False

    def report(self, stage: str, done: int, total: int | None = None) -> None:
        if self._progress:
            self._progress(stage + self._estimate_text, done, total)

    def report_estimate(self, estimate: Estimate) -> None:
        """Show this as the answer so far, after the name of each stage that is reported from now on."""
        if estimate.log_probability > -math.inf:
            self._estimate_text = f"{SO_FAR}{scientific(estimate.log_probability, 2)}"
        else:
            log_top = estimate.log_interval[1]
            self._estimate_text = f"{SO_FAR}under {scientific(log_top, 2)}" if log_top < 0 else ""

    def batches(self, total: int | None, stage: str | None = None, *, first: int | None = None) -> Iterator[int]:
        """Batch sizes that add up to `total`, or to less if the budget ends.

        Args:
            total: None goes on to the end of the budget.
            stage: the name to report progress under.
            first: a small size to start from and double, for a caller that may soon have enough.
        """
        done, size = 0, first or self.batch_size
        while (total is None or done < total) and not self.exhausted:
            size = min(size, self.batch_size, self._budget - self.evaluations, size if total is None else total - done)
            if self._deadline < math.inf:
                size = min(size, max(self.remaining // 2, 1) if self._scored else max(done, _BATCH_SIZES[0]))
            yield size
            done, size = done + size, 2 * size
            if stage:
                self.report(stage, done, total)

    def spend(self, evaluations: int) -> None:
        """Count work that did not go through `margins` or `gradients`."""
        self.evaluations += evaluations

    def margins(self, problem: Problem, x: Tensor) -> Tensor:
        """The finite margins [n, branches] of x [n, dim]."""
        started = self._start()
        with torch.no_grad():
            margins = joined(self.batcher(lambda part, _: problem.margins(part), x))
            return self._finish(problem, x, margins, 1, started)

    def gradients(self, problem: Problem, x: Tensor, pick: Callable[[Tensor, slice], Tensor]) -> tuple[Tensor, Tensor]:
        """The margins of x, and the gradient [n, dim] of one branch in each row.

        Args:
            pick: given some rows' margins and their place in x, the branch to differentiate in each.
        """

        def differentiate(part: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
            part = part.clone().requires_grad_()
            values = problem.margins(part)
            chosen = values.gather(1, pick(finite(values.detach()), rows)[:, None])
            return values.detach(), torch.autograd.grad(chosen.sum(), part, materialize_grads=True)[0]

        started = self._start()
        with torch.enable_grad():
            margins, gradients = map(torch.cat, zip(*self._gradient_batcher(differentiate, x), strict=True))
        return self._finish(problem, x, margins, GRADIENT_COST, started), gradients.nan_to_num_(0, 0, 0)

    def _start(self) -> float:
        if self._interruptible and self.out_of_time:
            raise OutOfTime
        return time.perf_counter()

    def _finish(self, problem: Problem, x: Tensor, raw: Tensor, cost: int, started: float) -> Tensor:
        """Count and record a batch, and make its margins finite. Nothing here waits for an accelerator."""
        margins, rows = finite(raw), x.shape[0]
        # On the CPU, one quick look nearly always saves the count.
        if not raw.is_cpu or math.isnan(raw.numpy().max(initial=0)):
            self._nans = self._nans + raw.isnan().any(1).sum()
        if rows and self.is_own(problem):
            self.record.add(problem, x, margins)
        # An accelerator works on after a call returns, so the time between its calls counts too.
        now = time.perf_counter()
        self._scoring_seconds += now - (started if raw.is_cpu else self._last_scored or started)
        self._last_scored = now
        self._scored += cost * rows
        self.evaluations += cost * rows
        return margins


def finite(margins: Tensor) -> Tensor:
    return margins.nan_to_num(HUGE, HUGE, -HUGE)
