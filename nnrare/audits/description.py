"""What an audit's result says beyond its probability: the label, and the nearest failure."""

import math
from dataclasses import replace

import numpy as np

from nnrare.audits.problems import AdditiveProblem, AuditProblem
from nnrare.core import Estimate, Run
from nnrare.search.local import LimitState, local_points, pull_in
from nnrare.support.arrays import Array, Indices

# The share of the budget that the search for the nearest failure may take.
_SEARCH_SHARE = 0.1


def nearest_failure(problem: AuditProblem, run: Run) -> Array | None:
    """The smallest offset that gradient search finds to fail, under additive noise."""
    if not (run.settings.scout and problem.differentiable and isinstance(problem, AdditiveProblem)):
        return None
    known, ramp = problem.audited.nearest_failures, np.linspace(1, 2, problem.audited.network.features)[None]
    key = None if np.array_equal(problem.noise.movable(ramp), ramp) else problem.noise.spec
    if key in known:
        # A shared search is charged each time, so that a result does not depend on what ran before it.
        points, evaluations = known[key]
        run.spend(evaluations)
    else:
        before = run.evaluations
        with run.share(_SEARCH_SHARE):
            points = _search(problem, run, free=key is None)
            if not run.exhausted:
                known[key] = points, run.evaluations - before
    return next(iter(points), None)


def described(estimate: Estimate, problem: AuditProblem, nearest: Array | None, run: Run) -> Estimate:
    audited, estimate = problem.audited, problem.with_offsets(estimate, run.stream)
    nearest, typical = estimate.examples.nearest if estimate.distance_proven else nearest, estimate.examples.typical
    if audited.wrong:
        nearest = np.zeros(audited.network.features)
    elif nearest is None and typical is not None and run.settings.scout and isinstance(problem, AdditiveProblem):
        limit_state = replace(_limit_state(problem, run), stopped=lambda: run.out_of_time)
        nearest = pull_in(limit_state, typical[None])[0]
    return replace(
        estimate.warned(*audited.wrong_warnings),
        label=audited.label,
        prediction=audited.prediction,
        wrong_without_noise=audited.wrong,
        noise=problem.perturbation.spec,
        distance=None if nearest is None else float(np.linalg.norm(nearest)),
        distance_proven=estimate.distance_proven or audited.wrong,
        examples=replace(estimate.examples, nearest=nearest),
    )


def _search(problem: AdditiveProblem, run: Run, *, free: bool) -> Array:
    """Unless `free`, the failure must lie where the noise can move the input."""
    pipeline = problem.audited.pipeline
    if problem.bounded and pipeline.clip is None and free:
        points, evaluations = problem.audited.reduction.search.local
        run.spend(evaluations)
        return points[:1] @ problem.audited.reduction.basis
    (low, high), limit_state = pipeline.room or (-math.inf, math.inf), _limit_state(problem, run)

    def gradients(points: Array, branches: Indices) -> tuple[Array, Array]:
        margins, slopes = limit_state.gradients(points, branches)
        return margins, problem.noise.movable(slopes)

    first_step = max(float(pipeline.x.norm()) / 4, 1.0)
    return local_points(replace(limit_state, gradients=gradients), low=low, high=high, first_step=first_step)[:1]


def _limit_state(problem: AdditiveProblem, run: Run) -> LimitState:
    return LimitState.of_problem(AdditiveProblem(problem.audited, problem.perturbation), run)
