"""Run any estimator on any problem, and finish its result in the same way."""

import warnings
from dataclasses import replace

from nnrare.audits.replay import Replay, Unfaithful
from nnrare.core.problem import Problem
from nnrare.core.result import Estimate
from nnrare.core.run import Progress, Run
from nnrare.core.settings import Settings
from nnrare.estimators.base import Estimator
from nnrare.support.devices import CPU, announce_cpu
from nnrare.support.errors import InputError, NnrareWarning, NotApplicable
from nnrare.support.precision import plain_torch


@plain_torch()
def solve(
    problem: Problem,
    estimator: Estimator,
    settings: Settings,
    *,
    key: tuple[object, ...] = (),
    progress: Progress | None = None,
    started: float | None = None,
) -> Estimate:
    """One estimate.

    Args:
        key: plain values (ints, strings) that name this estimate's random stream, beside the seed.
        started: the `time.perf_counter()` at which work on this estimate began, if that was before this call.
    """
    if settings.limit is not None and estimator.name != "auto":
        raise InputError(f"limit works only with the method auto, not {estimator.name}")
    run = Run(problem, settings, key, progress, started)
    try:
        return _attempt(problem, estimator, run)
    except Unfaithful:
        warnings.warn(
            "under this noise the model converted to torch differs from onnxruntime, so onnxruntime runs it, on the "
            "CPU and without gradients",
            NnrareWarning,
            stacklevel=2,
        )
        return solve(problem.original(), estimator, settings, key=key, progress=progress, started=run.started)
    except Exception as error:
        if settings.device != "auto" or run.device == CPU or isinstance(error, NotApplicable):
            raise
        on_cpu = replace(settings, device="cpu")
        estimate = solve(problem.on_cpu(), estimator, on_cpu, key=key, progress=progress, started=run.started)
        announce_cpu(run.device, error)
        return estimate


def _attempt(problem: Problem, estimator: Estimator, run: Run) -> Estimate:
    problem.prepare(run)
    replay = Replay(problem, run)
    estimate = estimator(problem, run)
    estimate = problem.finish(estimate.doubted(*replay.doubts(estimate)), run)
    if run.nans:
        estimate = estimate.warned(f"{run.nans:,} evaluations gave NaN, and each counted as a failure")
    # Some methods stop a little short of their budget, at the last whole step that it pays for.
    if (run.exhausted or estimate.status in ("estimated", "checked")) and estimate.hits and _fell_short(estimate, run):
        limit = "max-seconds" if run.seconds_left < run.seconds else "max-evaluations"
        goal = f"{run.settings.samples:,} samples" if run.settings.samples else f"±{100 * run.rtol:g}%"
        estimate = estimate.warned(f"the budget ended before {goal} was reached; raise --{limit} to go on")
    details = {**estimate.details, "nans": run.nans} if run.nans else estimate.details
    return replace(
        estimate, confidence=run.confidence, evaluations=run.evaluations, seconds=run.seconds, details=details
    )


def _fell_short(estimate: Estimate, run: Run) -> bool:
    if run.settings.samples:
        return estimate.samples < run.settings.samples
    return estimate.relative_half_width > run.rtol
