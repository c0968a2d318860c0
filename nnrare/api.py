"""The functions that users call."""

import math
import time
from collections.abc import Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nnrare.audits.points import DominatingPoints, list_points
from nnrare.audits.solve import solve
from nnrare.audits.subject import Subject
from nnrare.audits.task.lone_output import logit_doubt
from nnrare.core.problem import Problem
from nnrare.core.result import Estimate
from nnrare.core.run import Progress
from nnrare.core.settings import Settings
from nnrare.estimators import Estimator, parse_method
from nnrare.networks import prepare
from nnrare.support.checks import whole
from nnrare.support.counts import MOST_POINTS
from nnrare.support.errors import InputError
from nnrare.support.limits import check_input_size


def audit(
    model: nn.Module,
    x: Any,
    noise: Any,
    *,
    label: int | None = None,
    clip: tuple[float, float] | None = None,
    normalize: Any = None,
    method: str | Estimator = "auto",
    progress: Progress | None = None,
    **settings: Any,
) -> Estimate:
    """How likely is this noise to make the model misclassify this input?

    A noisy input fails when a rival class scores at least as high as the label, or a score is NaN.

    Args:
        model: a classifier. It is copied and evaluated in eval mode; yours is left as it is.
        x: one input, without a batch dimension.
        noise: `Gaussian`, `Pareto` or `Uniform`, or a spec such as "gaussian:0.1". It is added to `x`.
        label: the right class; by default the model's clean prediction.
        clip: (low, high), applied after the noise.
        normalize: (mean, std), each a number or one for each channel, applied after clipping.
        method: a name, with any options, such as "crude" or "mixture:points=40".
        progress: called with a stage's name, the work done, and its total if that is known.
        **settings: `rtol` (0.05) or `samples`; `seed` (0); `confidence` (0.95); `max_seconds`; `max_evaluations`;
            `limit`; `proof` (True); `scout` (True); `device` ("auto"); `batch_size`.
    """
    started, options, estimator = time.perf_counter(), make_settings(settings), parse_method(method)
    subject = make_subject(model, x, options.device, label=label, clip=clip, normalize=normalize)
    options.check_batch(len(subject.x))
    problem = subject.problem(noise, options.max_seconds)
    return solve(problem, estimator, options, progress=progress, started=started).doubted(*task_doubts(subject))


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
    normalize: Any = None,
    count: int = 10,
    ratio: float | None = None,
    solver: str = "tree",
    max_seconds: float | None = None,
    progress: Progress | None = None,
) -> DominatingPoints:
    """The failures nearest to `x` for a dense ReLU network, each outside the half-spaces of those before it.

    Args:
        count: the most points to find.
        ratio: stop before a point whose squared distance is more than this many times the last one's.
        solver: "tree", or "cvxpy" for the mixed-integer program.
    """
    started, count = time.perf_counter(), whole("count", count, MOST_POINTS)
    subject = make_subject(model, x, "cpu", label=label, normalize=normalize)
    return list_points(
        subject, count=count, ratio=ratio, solver=solver, max_seconds=max_seconds, progress=progress, started=started
    )


def make_subject(model: nn.Module, x: Any, device: str, **options: Any) -> Subject:
    if not isinstance(model, nn.Module):
        raise InputError(f"model must be a torch.nn.Module, not a {type(model).__name__}; read files with load_model")
    # A view or a range can stand for more values than fit in memory.
    check_input_size(math.prod(x.shape) if hasattr(x, "shape") else len(x) if isinstance(x, Sized) else 1, "this audit")
    try:
        tensor = x if isinstance(x, Tensor) else _as_tensor(x)
    except (TypeError, ValueError) as error:
        raise InputError(f"x must be a tensor or an array of numbers, not a {type(x).__name__}") from error
    return Subject(prepare(model, tuple(tensor.shape), device, _needed_dtype(tensor)), tensor, **options)


def task_doubts(subject: Subject) -> list[str]:
    """What one input alone shows about whether the model is a classifier."""
    doubt = logit_doubt(subject.network, torch.from_numpy(subject.clean_margins))
    return [doubt] if doubt else []


def _as_tensor(x: Any) -> Tensor:
    array = np.array(x, dtype=np.float64)
    narrow = isinstance(x, np.ndarray) and np.can_cast(x.dtype, np.float32)
    return torch.from_numpy(array).to(torch.float32 if narrow else torch.float64)


def _needed_dtype(x: Tensor) -> torch.dtype:
    exact_in_float32 = x.dtype != torch.float64 and (x.is_floating_point() or bool((x.float().to(x.dtype) == x).all()))
    return torch.float32 if exact_in_float32 else torch.float64


def make_settings(options: dict[str, Any]) -> Settings:
    known = list(Settings.__dataclass_fields__)
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"there is no option {unknown[0]!r}; the settings are {', '.join(known)}")
    return Settings(**options)
