"""Score some of a run's own inputs again, to confirm that it measured the function that the user means.

Each is scored alone, which shows dependence on the batch, and in float64, which shows rounding. Given failure, a margin
is about exponential. So an error e in the margins changes the probability by about e over their mean excess. Where no
failure was seen, a normal tail stands in: there the change is 2 |log p| e over the distance of a plain margin from 0.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nnrare.audits.problems import AuditProblem
from nnrare.core import HUGE, Estimate, Problem, Run, work
from nnrare.core.record import Scored
from nnrare.core.run import finite
from nnrare.core.settings import DEFAULT_RTOL
from nnrare.stats.normal import normal_height
from nnrare.support.arrays import Array, to_array, to_tensor
from nnrare.support.devices import Batcher, joined
from nnrare.support.errors import InputError
from nnrare.support.precision import type_name
from nnrare.support.stream import Stream

# As many failures, other inputs and plain draws are replayed as these multiply-adds buy of each, within these counts.
_WORK = 2e9
_ROWS = (2, 8)
# An error is small if it moves the probability by under this part of the interval's half-width, or of the widest.
_SMALL = 0.25
_WIDEST = 0.5
# Scores depend on the batch if it moves a margin by this share of its usual size, and this many times its rounding.
_DEPENDENCE = 0.05
_OVER_ROUNDING = 10
# Deeper than float64 holds a probability, no further care is asked for.
_DEEPEST = 745.0
# An element's spread is a quarter of its range over this many draws and their mirror images, one of them 2 sigmas out.
_SPREAD_DRAWS = 8
# A run is taken to have drawn values that it draws with this chance.
_UNLIKELY = 0.1


class Unfaithful(Exception):
    """The converted model differs from its original on inputs of this run."""


class _Rows(NamedTuple):
    """Inputs as the user's function takes them, and the margins that they got in the run."""

    x: Tensor
    margins: Array


class Replay:
    """Make one before the method runs, and have the estimate `judged` after. The run is not charged for it."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._run = problem, run
        self._rows = int(np.clip(_WORK / work(problem), *_ROWS))
        # Its own stream, so that the method's draws do not depend on it.
        self._stream = Stream("replay", run.settings.seed, device=run.device)
        normal = self._stream.numpy.standard_normal((self._rows, problem.dim))
        plain = problem.law.from_normal(to_tensor(normal, run.device))
        self._posed, self._plain = problem.unreduced(plain, self._stream)
        # A reduced network's matrices were read off a pass of one input, so its run met no batch of the model's.
        self._reduced = self._posed is not problem
        # A conversion that is wrong on plain draws already should not cost the budget first.
        self._require_faithful()
        if run.settings.max_seconds and not run.out_of_time:
            started, _ = run.seconds, self._plain_errors
            # What remains takes about twice as long as that.
            run.reserve(2 * (run.seconds - started))

    @cached_property
    def _plain_margins(self) -> Array:
        return self._alone(self._plain)

    @cached_property
    def _plain_errors(self) -> Array:
        errors = self._errors(self._plain, self._plain_margins)
        if isinstance(self._posed, AuditProblem) and self._posed.audited.network.is_folded:
            with torch.no_grad():
                errors = np.maximum(errors, _gaps(to_array(self._posed.margins(self._plain)), self._plain_margins))
        return errors

    @property
    def _is_random(self) -> bool:
        """A problem's score may simulate a part of the system itself, and then no replay can check it."""
        return not isinstance(self._posed, AuditProblem) and bool(
            (self._alone(self._plain) != self._plain_margins).any()
        )

    def judged(self, estimate: Estimate) -> Estimate:
        """The estimate, with any doubt about it. One far narrower than was asked for is widened by its rounding.

        Raises:
            InputError: the scores depend on the batch.
            Unfaithful: the model's original should be audited instead.
        """
        if estimate.log_interval == (-math.inf, 0):  # it claims nothing
            return estimate
        small = _SMALL * float(np.clip(estimate.relative_half_width, np.finfo(float).eps, _WIDEST))
        log_probability = estimate.log_probability if estimate.hits else estimate.log_interval[1]
        depth = min(max(-log_probability, 0.5), _DEEPEST)
        record = self._run.record
        self._require_faithful(record.failures, record.others)
        failures = self._recorded(record.failures, self._rows)
        # Each doubt is a cause of the next, so the first says most.
        if fault := self._posed.law.tail_fault(math.log(small / self._posed.dim) - depth):
            return estimate.doubted(fault)
        if np.isinf(self._posed.input_rounding(to_array(failures.x))).any():
            kind = type_name(self._posed.dtype)
            return estimate.doubted(f"some failing inputs are too large for {kind}; rescale the inputs")
        alone = self._alone(failures.x)
        errors = self._errors(failures.x, alone)
        if self._is_random or not (self._reduced or self._is_batch_free(failures, alone, errors)):
            return estimate
        doubt = self._coarse_inputs(failures, alone, depth, small)
        # An audit's run may have used a reduced or folded network, or larger batches.
        if isinstance(self._posed, AuditProblem):
            errors = np.maximum(errors, _gaps(failures.margins, alone))
        effect = 0.0 if doubt else self._effect(failures, errors, lambda: self._plain_errors, depth, np.median)
        if effect > max(small, _SMALL * min(self._run.rtol, DEFAULT_RTOL)):
            change = f"about {effect:.0%}" if effect < 1 else "a large factor"
            doubt = f"the margin: scored in exact arithmetic, the probability could differ by {change}"
        if doubt:
            return estimate.doubted(f"rounding is not small beside {doubt}; {_remedy(self._posed)}")
        (low, high), reach = estimate.log_interval, effect / _SMALL * (effect > small)
        return replace(estimate, log_interval=(low - reach, high + reach))

    def _require_faithful(self, *recorded: Sequence[Scored]) -> None:
        if isinstance(self._posed, AuditProblem) and self._posed.audited.network.is_converted:
            seen = [self._recorded(batches, math.inf).x for batches in recorded]
            if not self._posed.is_faithful(torch.cat([*seen, self._plain])):
                raise Unfaithful

    @cached_property
    def _sizes(self) -> Array:
        """The usual size of each branch's margin."""
        return np.sqrt(np.square(_finite(self._plain_margins)).mean(0))

    def _effect(self, failures: _Rows, errors: Array, plain: Callable[[], Array], depth: float, typical: Any) -> float:
        """The share by which these errors in the failures' and the plain margins move a probability of exp(-depth)."""
        places = np.arange(len(failures.x)), failures.margins.argmax(1)
        excesses = _finite(failures.margins[places])
        # A tie has no excess to go by, and a NaN has no size.
        if excesses.any():
            return typical(errors[places]) / np.median(excesses[excesses > 0])
        return 2 * depth * typical(_ratio(plain(), self._sizes).max(1))

    def _recorded(self, batches: Sequence[Scored], most: float) -> _Rows:
        if not batches:
            return _Rows(self._plain[:0], self._plain_margins[:0])
        x = torch.cat([view.own_values(rows) for view, rows, _ in batches])
        margins = torch.cat([margins for _, _, margins in batches])
        step = max(math.ceil(len(x) / most), 1)
        kept = slice((len(x) - 1) % step, None, step)
        return _Rows(self._problem.unreduced(x[kept], self._stream)[1], to_array(margins[kept]))

    def _scored(self, x: Tensor, size: int) -> Array:
        with torch.no_grad():
            margins = joined(Batcher(size)(lambda part, _: self._posed.own_margins(part), x))
        return to_array(finite(margins))

    def _alone(self, x: Tensor) -> Array:
        return self._scored(x, self._run.batcher.size if self._reduced else 1) if len(x) else self._plain_margins[:0]

    def _errors(self, x: Tensor, alone: Array) -> Array:
        """The rounding errors of these margins, with that of the draws themselves."""
        if not len(x):
            return alone
        values = to_array(x)
        if x.dtype == torch.float32:
            # Half a step towards 0, but not from a bound of the law, where an atom may lie.
            low, high = (np.asarray(end, np.float32) for end in self._posed.law.support())
            values = np.where((values > low) & (values < high), values * (1 - 2.0**-24), values)
        with np.errstate(invalid="ignore"):
            # Overflow to NaN is the model's own failure, and not rounding.
            return _finite(np.where(np.abs(alone) < HUGE, self._posed.margin_rounding(x, values), 0))

    def _is_batch_free(self, failures: _Rows, alone: Array, errors: Array) -> bool:
        """True, or False for a problem's score that is only now and then random."""
        others = self._recorded(self._run.record.others, self._rows)
        x = torch.cat([failures.x, others.x, self._plain])
        alone = np.concatenate([alone, self._alone(others.x), self._plain_margins])
        rounding = np.concatenate([errors, self._plain_errors]).max(0)
        allowed = _DEPENDENCE * (self._sizes + np.abs(_finite(alone))) + _OVER_ROUNDING * rounding

        def agrees(seen: Array) -> bool:
            rows = np.arange(len(seen)) % len(alone)
            return bool((np.abs(seen - alone[rows]) <= allowed[rows]).all())

        if agrees(np.concatenate([failures.margins, others.margins])) and agrees(self._beside_extremes(x)):
            return True
        if isinstance(self._posed, AuditProblem):
            if (self._alone(x) != alone).any():
                raise InputError("under this noise the model gives different scores for the same input; turn that off")
            raise InputError(
                "under this noise the model's scores for an input depend on the rest of the batch, as with a test of "
                "x.max(); make it treat each input alone, or pass --batch-size 1"
            )
        full = x.repeat(max(self._run.batcher.size // len(x), 1), 1)
        if (self._scored(full, len(full)) != self._scored(full, len(full))).any():
            return False
        raise InputError(
            "the score of a row depends on the other rows of its batch; look for a mean or maximum without its axis. "
            "If the score is random, make its randomness a part of the law"
        )

    def _beside_extremes(self, x: Tensor) -> Array:
        """The margins of x in a batch with the highest and the lowest values that so long a run may have drawn."""
        height = normal_height(math.log(_UNLIKELY / (self._run.evaluations + 1) / self._posed.dim))
        extremes = self._posed.law.from_normal(to_tensor([[height], [-height]], x.device).repeat(1, self._posed.dim))
        with suppress(Exception):  # the model may refuse a row of them
            return self._scored(torch.cat([extremes, x]), self._run.batcher.size)[2:]
        return self._scored(x, self._run.batcher.size)

    def _coarse_inputs(self, failures: _Rows, alone: Array, depth: float, small: float) -> str | None:
        """Whether elements that are rounded by too large a share of their noise move the margins when they do."""
        posed = self._posed
        normal = torch.from_numpy(self._stream.numpy.standard_normal((_SPREAD_DRAWS, posed.dim)))
        normal[0] = 2
        values = to_array(posed.noise.from_normal(torch.cat([normal, -normal])))
        spreads, steps = np.ptp(values, axis=0) / 4, posed.input_rounding(values.mean(0))
        shares = _ratio(steps, spreads) * (spreads > 0)
        if not (coarse := shares > small / math.sqrt(2 * depth)).any():
            return None
        nudge = 2 * steps * coarse * np.sign(to_array(normal[1]))

        def changes(x: Tensor, margins: Array) -> Array:
            moved = (np.clip(to_array(x) + side * nudge, *posed.law.support()) for side in (1, -1))
            up, down = (_gaps(self._alone(to_tensor(each, x.device, x.dtype)), margins) for each in moved)
            return (up + down) / 4

        plain_changes = partial(changes, self._plain, self._plain_margins)
        # By the mean, since a score that is a step changes for only some of the failures.
        if self._effect(failures, changes(failures.x, alone), plain_changes, depth, np.mean) <= small:
            return None
        worst = int(shares.argmax())
        return (
            f"the noise: {type_name(posed.dtype)} rounds element {worst} of the input by up to {steps[worst]:.2g}, "
            f"and its noise is about {spreads[worst]:.2g}"
        )


def _remedy(problem: Problem) -> str:
    if problem.dtype == torch.float64:
        return "take large constants out of the inputs and the scores, and keep every step in float64"
    if not isinstance(problem, AuditProblem):
        return "let the score take float64, on the CPU or CUDA"
    return "audit the model in a wider type, as with model.double() and a float64 input, if that is how it will run"


def _gaps(first: Array, second: Array) -> Array:
    """Their distances, where both are finite."""
    with np.errstate(invalid="ignore"):
        return np.where((np.abs(first) < HUGE) & (np.abs(second) < HUGE), np.abs(first - second), 0)


def _finite(margins: Array) -> Array:
    return np.where(np.abs(margins) < HUGE, margins, 0)


def _ratio(errors: Array, sizes: Array) -> Array:
    return errors / np.maximum(sizes, 1e-100)
