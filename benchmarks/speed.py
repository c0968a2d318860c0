"""The time to ±10% for `auto` and its peers, side by side on one thread or one device. Run it on an idle machine.

Each method is run repeatedly. Its time to ±10% is its mean time, scaled by the measured spread of those runs to the
size at which 95% of them would lie within 10% of their mean. `auto` is asked for ±10%, and its time is scaled up if its
runs spread more than that, but never down. It prints Markdown tables, and exits 1 if a target is missed.
The targets are for a CPU.
"""

import argparse
import math
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from benchmarks import plain
from benchmarks.common import print_table, print_verdicts, use_one_thread
from benchmarks.networks import CLIPPED, CNN, PARETO, RESNET, SMALL, WIDE, Audit, reference
from nnrare.audits.input import AuditedInput
from nnrare.audits.problems import pose
from nnrare.audits.solve import solve
from nnrare.core.settings import Settings
from nnrare.estimators import parse_method
from nnrare.networks import prepare
from nnrare.support.devices import CPU, find_device
from nnrare.support.errors import InputError

_RTOL = 0.1
_ERROR = _RTOL / 1.96
# A mean is wrong when it is off by more than the target, and by this many standard errors.
_WRONG_ERRORS = 3
# The samples of each plain peer, and how many times as many it takes on an accelerator, which they would leave idle.
_CRUDE_SAMPLES, _SINGLE_SAMPLES, _SUBSET_SAMPLES, _LANGEVIN_SAMPLES = 20_000, 20_000, 4000, 256
_ACCELERATOR_SAMPLES = 8
_FORM, _OT_SUBSET = "OpenTURNS FORM with importance sampling", "OpenTURNS subset sampling"
_CRUDE, _SINGLE, _SUBSET = "plain crude sampling", "plain single-point sampling", "plain subset simulation"
_LANGEVIN = "plain Langevin SMC"
_LEAST_IN_MODEL = 0.8


@dataclass(frozen=True)
class Plan:
    """A case: the seconds that each method may take for its repeats, and the peers that `auto` must beat, how often."""

    audit: Audit
    seconds: float
    rivals: tuple[str, ...]
    factor: float


PLANS = {
    "small": Plan(SMALL, 15, (_FORM, _OT_SUBSET), 30),
    "wide": Plan(WIDE, 15, (_FORM, _OT_SUBSET), 10),
    "clipped": Plan(CLIPPED, 20, (_SUBSET,), 10),
    "pareto": Plan(PARETO, 10, (_CRUDE,), 10_000),
    "cnn": Plan(CNN, 150, (_SUBSET,), 4),
    "resnet": Plan(RESNET, 600, (_SUBSET,), 4),
}
_RUNS = (6, 100)


@dataclass(frozen=True)
class Timing:
    """Repeated runs of one method, with the truth and its relative error."""

    estimates: list[float]
    seconds: float
    truth: float
    truth_error: float
    scales_down: bool = True

    @property
    def ratio(self) -> float:
        return statistics.mean(self.estimates) / self.truth

    @property
    def spread(self) -> float:
        return statistics.stdev(self.estimates) / statistics.mean(self.estimates) if self.ratio else math.inf

    @property
    def is_wrong(self) -> bool:
        error = math.hypot(self.ratio * self.spread / math.sqrt(len(self.estimates)), self.truth_error)
        return not self.ratio or abs(self.ratio - 1) > max(_RTOL, _WRONG_ERRORS * error)

    @property
    def to_target(self) -> float:
        return self.seconds * max((self.spread / _ERROR) ** 2, 0 if self.scales_down else 1)


class Auto:
    """Whole audits, with every search and check, of a model that is already loaded. It clocks the model's part."""

    def __init__(self, audit: Audit, device: torch.device = CPU) -> None:
        self._audit, self._device, self.in_model, self.in_all = audit, device, 0.0, 0.0
        network = prepare(audit.model, tuple(audit.x.shape), device)
        folded = network._folded_scores and partial(self._clocked, network._folded_scores)
        self._network = replace(network, _scores=partial(self._clocked, network._scores), _folded_scores=folded)

    def _clocked(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """A backward pass lasts from the arrival of the scores' gradient to that of the input's."""
        x = x.view_as(x)  # our own tensor, so that no hook stays on the caller's
        self._start()
        scores = function(x)
        self._stop()
        if scores.requires_grad:
            scores.register_hook(self._start)
            x.register_hook(self._stop)
        return scores

    def _start(self, _: Tensor | None = None) -> None:
        self._entered = time.perf_counter()

    def _stop(self, _: Tensor | None = None) -> None:
        self.in_model += time.perf_counter() - self._entered

    def __call__(self, seed: int) -> float:
        started, audit = time.perf_counter(), self._audit
        problem = pose(AuditedInput(self._network, audit.x, clip=audit.clip), audit.noise)
        result = solve(problem, parse_method("auto"), Settings(rtol=_RTOL, seed=seed, device=str(self._device)))
        self.in_all += time.perf_counter() - started
        if result.status not in ("guaranteed", "checked"):
            print(f"seed {seed} of {audit} is {result.status}", file=sys.stderr)
        return result.probability


def repeat(methods: dict[str, Callable[[int], float]], plan: Plan, effort: float) -> dict[str, Timing]:
    """Always run the method that has had the least time, so that a slow spell of the machine slows them all."""
    estimates: dict[str, list[float]] = {name: [] for name in methods}
    spent = dict.fromkeys(methods, 0.0)
    # A peer that sets no target gets a part of the time.
    allowed = {name: effort * plan.seconds * (1 if name in ("auto", *plan.rivals) else 0.15) for name in methods}
    while lacking := [
        name
        for name, runs in estimates.items()
        if len(runs) < _RUNS[0] or (len(runs) < _RUNS[1] and spent[name] < allowed[name])
    ]:
        name, started = min(lacking, key=lambda name: spent[name] / allowed[name]), time.perf_counter()
        estimates[name].append(methods[name](len(estimates[name])))
        spent[name] += time.perf_counter() - started
    truth = reference(plan.audit)
    return {name: Timing(runs, spent[name] / len(runs), *truth, name != "auto") for name, runs in estimates.items()}


def peers(plan: Plan, device: torch.device) -> dict[str, Callable[[int], float]]:
    margin, more = plain.Margin(plan.audit, device), _more_samples(device)
    methods: dict[str, Callable[[int], float]] = {
        _CRUDE: partial(plain.crude, margin, more * _CRUDE_SAMPLES),
        _SINGLE: partial(plain.single_point, margin, more * _SINGLE_SAMPLES),
        _SUBSET: partial(plain.subset, margin, more * _SUBSET_SAMPLES),
        _LANGEVIN: partial(plain.langevin, margin, more * _LANGEVIN_SAMPLES),
    }
    if _FORM in plan.rivals and device == CPU:
        from benchmarks.openturns_peer import OpenTurns

        openturns = OpenTurns(plan.audit)
        methods |= {_FORM: partial(openturns.form_sampling, 2000), _OT_SUBSET: partial(openturns.subset, 500)}
    return methods


def _more_samples(device: torch.device) -> int:
    return 1 if device == CPU else _ACCELERATOR_SAMPLES


def seconds_to_target(name: str, timing: Timing, device: torch.device) -> float:
    """Infinite for a wrong value. Crude sampling sees too few failures to have a spread, so its rate is used."""
    if name == _CRUDE:
        return timing.seconds / (_more_samples(device) * _CRUDE_SAMPLES) / timing.truth / _ERROR**2
    return math.inf if timing.is_wrong else timing.to_target


def rows(options: argparse.Namespace, device: torch.device, verdicts: dict[str, bool]) -> Iterator[list[str]]:
    for case in options.cases:
        plan, auto = PLANS[case], Auto(PLANS[case].audit, device)
        methods: dict[str, Callable[[int], float]] = {"auto": auto, **peers(plan, device)}
        # A first run also imports its methods, and on an accelerator loads its kernels.
        if device != CPU:
            for method in methods.values():
                method(_RUNS[1])
        elif not plan.audit.is_convolutional:
            auto(-1)
        timings = repeat(methods, plan, options.effort)
        seconds = {name: seconds_to_target(name, timing, device) for name, timing in timings.items()}
        for name, timing in timings.items():
            measured = ["by its rate", "", ""]
            if name != _CRUDE:
                measured = [str(len(timing.estimates)), f"{timing.ratio:.3g}", f"{timing.spread:.1%}"]
            finite = seconds[name] < math.inf
            outcome = (
                [_figure(seconds[name]), _figure(seconds[name] / seconds["auto"])] if finite else ["**wrong**", ""]
            )
            yield [case, name, *measured, *outcome]
        if device != CPU:
            continue
        factor = min(seconds[name] for name in plan.rivals) / seconds["auto"]
        verdicts[f"{case}: {_figure(factor)} times as fast, for a target of {plan.factor:,}"] = factor >= plan.factor
        if plan.audit.is_convolutional:
            inside = auto.in_model / auto.in_all
            verdicts[f"{case}: {inside:.0%} of the time is in the model's forward and backward passes"] = (
                inside >= _LEAST_IN_MODEL
            )


def _figure(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.0f}" if value >= 10 else f"{value:.2g}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(PLANS), help=f"of {', '.join(PLANS)} (default: all)")
    parser.add_argument("--effort", type=float, default=1, help="multiplies the time given to the repeats")
    parser.add_argument("--device", default="cpu", help="for `auto` and the plain peers (default: cpu)")
    options = parser.parse_args()
    try:
        device = find_device(options.device)
    except InputError as error:
        parser.error(str(error))
    if unknown := set(options.cases) - set(PLANS):
        parser.error(f"there is no case {unknown.pop()!r}; choose from {', '.join(PLANS)}")
    for case in options.cases:
        reference(PLANS[case].audit)  # a missing one should not show only after the runs
    use_one_thread()
    verdicts: dict[str, bool] = {}
    columns = ["case", "method", "runs", "mean over truth", "spread", "seconds to ±10%", "over `auto`"]
    print_table(columns, rows(options, device, verdicts))
    return not print_verdicts(verdicts)


if __name__ == "__main__":
    sys.exit(main())
