"""The functions that users call."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import nn

from nnrare.audits.arguments import one_audit
from nnrare.audits.input import audited_input
from nnrare.audits.points import DominatingPoints, list_points
from nnrare.audits.problems import pose
from nnrare.audits.solve import solve
from nnrare.core import Estimate, Problem, Progress
from nnrare.core.settings import make_settings
from nnrare.estimators import Estimator, parse_method
from nnrare.support.checks import whole
from nnrare.support.counts import MOST_POINTS
from nnrare.support.errors import InputError


def audit(
    model: nn.Module,
    x: Any = None,
    noise: Any = None,
    *,
    label: Any = None,
    clip: Any = None,
    normalize: Any = None,
    fails: Any = None,
    lowest_wins: bool = False,
    columns: Sequence[str] | None = None,
    class_names: Any = None,
    property: str | Path | None = None,
    method: str | Estimator = "auto",
    progress: Progress | None = None,
    **settings: Any,
) -> Estimate:
    """How likely is this noise to make the model fail on this input?

    By default, a noisy input fails when a rival class scores at least as high as the label, or a score is NaN.

    Args:
        model: it is copied and evaluated in eval mode; yours is left as it is. A pretrained one from `load_model`
            brings its own size, `clip` and `normalize`.
        x: one input, without a batch dimension.
        noise: a spec such as "gaussian:0.1" or "rotate:5+shot:60", a law to add, a `Perturbation` or a `Chain`.
        label: the right class, by default the model's clean prediction; for "error:T", the targets.
        clip: (low, high), applied after the noise: numbers, or arrays with a value for each element; or "@FILE".
        normalize: (mean, std), each a number or one for each channel, applied after clipping.
        fails: "top:K", "class:3,5", "change:T", "error:T", or a function from outputs [n, width] to margins [n].
        lowest_wins: reverse the order of the class scores.
        columns: the name of each element of `x`.
        class_names: as for `load_data`; by default a pretrained model's own.
        property: a VNN-LIB file, instead of `x`, `noise` and `fails`.
        method: a name, with any options, such as "crude" or "mixture:points=40".
        progress: called with a stage's name, the work done, and its total if that is known.
        **settings: `rtol` (0.05) or `samples`; `seed` (0); `confidence` (0.95); `max_seconds`; `max_evaluations`;
            `limit`; `proof` (True); `scout` (True); `device` ("auto"); `batch_size`.
    """
    started, options, estimator = time.perf_counter(), make_settings(settings), parse_method(method)
    question = {"label": label, "fails": fails, "lowest_wins": lowest_wins, "columns": columns, "property": property}
    question["class_names"] = class_names
    audited, chain = one_audit(model, x, noise, options.device, clip=clip, normalize=normalize, **question)
    options.check_batch(audited.network.features)
    problem = pose(audited, chain, options.max_seconds)
    return solve(problem, estimator, options, progress=progress, started=started).doubted(*audited.task_doubts)


def estimate(
    problem: Problem, *, method: str | Estimator = "auto", progress: Progress | None = None, **settings: Any
) -> Estimate:
    """The probability that the problem's score is 0 or above. The options are those of `audit`.

    The device is "cpu" unless you name one, since a score's own tensors cannot be moved for it.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"estimate takes an nnrare.Problem(score, law, dim), not a {type(problem).__name__}")
    options = make_settings({"device": "cpu", **settings})
    options.check_batch(problem.dim)
    return solve(problem, parse_method(method), options, progress=progress)


def dominating_points(
    model: nn.Module,
    x: Any,
    *,
    label: int | None = None,
    clip: Any = None,
    normalize: Any = None,
    count: int = 10,
    ratio: float | None = None,
    solver: str = "tree",
    max_seconds: float | None = None,
    progress: Progress | None = None,
) -> DominatingPoints:
    """The failures nearest to `x` for a dense ReLU network, each outside the half-spaces of those before it.

    Args:
        clip: the valid range, as in `audit`. Only failures inside it count.
        count: the most points to find.
        ratio: stop before a point whose squared distance is more than this many times the last one's.
        solver: "tree", or "cvxpy" for the mixed-integer program.
    """
    started, count = time.perf_counter(), whole("count", count, MOST_POINTS)
    audited = audited_input(model, x, "cpu", label=label, clip=clip, normalize=normalize)
    return list_points(
        audited, count=count, ratio=ratio, solver=solver, max_seconds=max_seconds, progress=progress, started=started
    )
