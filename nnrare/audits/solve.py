"""Run any estimator on any problem, and finish its result in the same way."""

import warnings
from dataclasses import replace

from nnrare.audits.description import described
from nnrare.audits.explanation import Explanation
from nnrare.audits.nearest import SEARCH_SHARE, NearestSearch
from nnrare.audits.problems import AuditProblem, pose
from nnrare.audits.replay import Replay, Unfaithful
from nnrare.core import Estimate, Problem, Progress, Run, Settings
from nnrare.estimators.auto.route import Auto
from nnrare.estimators.base import Estimator
from nnrare.estimators.crude import Crude
from nnrare.networks import Network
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
    spent: int = 0,
) -> Estimate:
    """One estimate.

    Args:
        key: plain values (ints, strings) that name this estimate's random stream, beside the seed.
        started: the `time.perf_counter()` at which work on this estimate began, if that was before this call.
        spent: the evaluations of an attempt that was given up. They count towards `max_evaluations`.
    """
    check_limit(estimator, settings)
    run = Run(problem, settings, key, progress, started, spent)

    def again(problem: Problem, settings: Settings) -> Estimate:
        lost = run.evaluations - spent
        estimate = solve(
            problem, estimator, settings, key=key, progress=progress, started=run.started, spent=run.evaluations
        )
        return estimate.warned(*[f"{lost:,} of the evaluations went to an attempt that was given up"] * bool(lost))

    try:
        return _attempt(problem, estimator, run)
    except Unfaithful:
        warnings.warn(
            "under this noise the model converted to torch differs from onnxruntime, so onnxruntime runs it, on the "
            "CPU and without gradients",
            NnrareWarning,
            stacklevel=2,
        )
        assert isinstance(problem, AuditProblem)
        return again(_through(problem, problem.audited.network.original, settings), settings)
    except Exception as error:
        if settings.device != "auto" or run.device == CPU or isinstance(error, NotApplicable):
            raise
        if isinstance(problem, AuditProblem):
            problem = _through(problem, problem.audited.network.on_cpu, settings)
        estimate = again(problem, replace(settings, device="cpu"))
        announce_cpu(run.device, error)
        return estimate


def takes_limit(estimator: Estimator) -> bool:
    return isinstance(estimator, Auto | Crude)


def check_limit(estimator: Estimator, settings: Settings) -> None:
    if settings.limit is not None and not takes_limit(estimator):
        raise InputError(f"limit works only with the method auto or crude, not {estimator.name}")


def _through(problem: AuditProblem, network: Network, settings: Settings) -> AuditProblem:
    return pose(problem.audited.through(network), problem.chain, settings.max_seconds)


def _attempt(problem: Problem, estimator: Estimator, run: Run) -> Estimate:
    problem.place(run.device)
    replay, search, explanation = Replay(problem, run), NearestSearch(problem, run), Explanation(problem, run)
    reserved = search.evaluations + explanation.evaluations
    time_share = 1 - SEARCH_SHARE if reserved else 1
    with run.at_most(run.remaining - reserved, time_share * run.seconds_left):
        estimate = replace(estimator(problem, run), noise=problem.noise.spec)
        exhausted = run.exhausted
    if isinstance(problem, AuditProblem):
        estimate = described(estimate, problem, search, explanation, run)
    estimate = replay.judged(estimate)
    if run.nans:
        estimate = estimate.warned(f"{run.nans:,} evaluations gave NaN, and each counted as a failure")
    # Some methods stop a little short of their budget, at the last whole step that it pays for.
    if (exhausted or estimate.status in ("estimated", "checked")) and estimate.hits and _fell_short(estimate, run):
        limit = "max-seconds" if run.seconds_left < run.seconds else "max-evaluations"
        goal = f"{run.settings.samples:,} samples" if run.settings.samples else f"±{100 * run.rtol:g}%"
        estimate = estimate.warned(f"the budget ended before {goal} was reached; raise --{limit} to go on")
    details = {**estimate.details, "nans": run.nans} if run.nans else estimate.details
    return replace(
        estimate,
        confidence=run.confidence,
        plain_bound=run.plain_bound,
        evaluations=run.evaluations,
        seconds=run.seconds,
        details=details,
    )


def _fell_short(estimate: Estimate, run: Run) -> bool:
    if run.settings.samples:
        return estimate.samples < run.settings.samples
    return estimate.relative_half_width > run.rtol
