"""Run any estimator on any problem, and finish its result in the same way."""

from dataclasses import replace

import torch

from nnrare.errors import InputError
from nnrare.estimators.base import Estimator
from nnrare.problems.base import Problem
from nnrare.result import Estimate
from nnrare.run import Progress, Run
from nnrare.settings import Settings


@torch.inference_mode(False)  # so that gradients work whatever mode the caller is in
def solve(
    problem: Problem,
    estimator: Estimator,
    settings: Settings,
    *,
    key: tuple[object, ...] = (),
    progress: Progress | None = None,
) -> Estimate:
    """One estimate.

    Args:
        key: plain values (ints, strings) that name this estimate's random stream, beside the seed.
    """
    if settings.limit is not None and estimator.name != "auto":
        raise InputError(f"limit works only with the method auto, not {estimator.name}")
    run = Run(problem, settings, key, progress)
    problem.prepare(run)
    estimate = problem.finish(estimator(problem, run), run)
    if run.nans:
        estimate = estimate.warned(f"{run.nans:,} evaluations gave NaN, and each counted as a failure")
    # Some methods stop a little short of their budget, at the last whole step that it pays for.
    if (run.exhausted or estimate.status in ("estimated", "checked")) and estimate.hits and _fell_short(estimate, run):
        limit = "max-seconds" if run.seconds_left < run.seconds else "max-evaluations"
        goal = f"{settings.samples:,} samples" if settings.samples else f"±{100 * run.rtol:g}%"
        estimate = estimate.warned(f"the budget ended before {goal} was reached; raise --{limit} to go on")
    details = {**estimate.details, "nans": run.nans} if run.nans else estimate.details
    return replace(
        estimate, confidence=run.confidence, evaluations=run.evaluations, seconds=run.seconds, details=details
    )


def _fell_short(estimate: Estimate, run: Run) -> bool:
    if run.settings.samples:
        return estimate.samples < run.settings.samples
    return estimate.relative_half_width > run.rtol
