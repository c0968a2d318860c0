"""A classifier's dominating points as users get them: in input space, and replayed through the original network."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from nnrare.audits.input import AuditedInput
from nnrare.core import Progress
from nnrare.laws.base import positive
from nnrare.proof.exact import DEFAULT_WORK
from nnrare.support.arrays import Array, to_array, to_tensor
from nnrare.support.errors import InputError, NotApplicable
from nnrare.support.precision import plain_torch
from nnrare.support.text import plain

#: On replay, a point's margin may fall short of 0 by this share of the clean margin.
REPLAY_TOLERANCE = 1e-4

# Points lie exactly on the boundary, where float32 may round either way. All are stretched by one of these factors,
# which keeps the cuts between them.
_STRETCHES = (1, 1 + 2e-6, 1 + 1e-5)


@dataclass(frozen=True)
class DominatingPoint:
    """A failure at `input + offset` (flat), where `rival` scores at least as high as the label."""

    distance: float
    rival: int
    offset: Array


@dataclass(frozen=True)
class DominatingPoints:
    """The result of the exact search.

    Attributes:
        proven: whether the search ran to its end. If not, the points listed are right but the list is cut short.
        radius: every failure within this distance lies in a listed point's half-space.
    """

    points: tuple[DominatingPoint, ...]
    proven: bool
    radius: float
    seconds: float
    warnings: tuple[str, ...]
    class_names: Sequence[str] | None = None

    def to_dict(self) -> dict[str, Any]:
        return {
            "format": 1,
            "proven": self.proven,
            "radius": self.radius,
            "seconds": self.seconds,
            "warnings": list(self.warnings),
            "class_names": self.class_names,
            "points": [{"distance": p.distance, "class": p.rival, "offset": p.offset.tolist()} for p in self.points],
        }

    def __str__(self) -> str:
        names = dict(enumerate(self.class_names or ()))
        rows = [
            f"{number:>5}  {point.distance:<10.6g}  {plain(names.get(point.rival, point.rival))}"
            for number, point in enumerate(self.points, 1)
        ]
        claim = "lies in the half-space of a listed point" if rows else "is ruled out"
        ending = f"{'Proved' if self.proven else 'Stopped early'} after {self.seconds:.2f} s"
        return "\n".join([
            *(["point  distance    class", *rows, ""] if rows else []),
            f"{ending}: every failure within distance {self.radius:.6g} {claim}.",
            *(f"warning: {warning}" for warning in self.warnings),
        ])  # fmt: skip


def list_points(
    audited: AuditedInput,
    *,
    count: int,
    ratio: float | None,
    solver: str,
    max_seconds: float | None,
    progress: Progress | None,
    started: float,
) -> DominatingPoints:
    if ratio is not None and not ratio > 1:
        raise InputError(f"ratio must be above 1, not {ratio}")
    if solver not in ("tree", "cvxpy"):
        raise InputError(f"solver must be tree or cvxpy, not {solver!r}")
    if audited.conditions is None:
        raise NotApplicable(
            "the exact point search needs a dense ReLU network with finite weights, and this model is not one; "
            "audit works on any model, and reports the nearest failure that gradient search finds"
        )
    deadline = math.inf if max_seconds is None else started + positive("max_seconds", max_seconds)
    if not audited.can_bound(max_seconds):
        late = "the first bounds on so large a network would not end in time; give a larger --max-seconds"
        return DominatingPoints((), False, 0.0, time.perf_counter() - started, (late,))
    search = audited.search
    found = search.find(
        count,
        ratio=ratio,
        solver=solver,
        seconds_left=lambda: max(deadline - time.perf_counter(), 0.0),
        work=DEFAULT_WORK if max_seconds is None else math.inf,
        progress=progress,
    )
    places = np.array([point.x for point in found.points]).reshape(-1, search.network.inputs)
    offsets, confirmed = _replay(audited, audited.offsets(places))
    rivals = audited.event.rivals or range(search.network.outputs)
    points = tuple(
        DominatingPoint(float(np.linalg.norm(offset)), rivals[point.branch], offset)
        for point, offset in zip(found.points[:confirmed], offsets, strict=False)
    )
    warnings, radius = audited.warnings, found.radius
    if confirmed < len(found.points):
        radius = found.points[confirmed].distance
        warnings.append(
            f"point {confirmed + 1} does not fail in the original model's arithmetic, so the list ends there"
        )
    elif not found.proven:
        warnings.append("the search stopped early, so more points may exist; give a larger --max-seconds to go on")
    proven = found.proven and confirmed == len(found.points)
    return DominatingPoints(points, proven, radius, time.perf_counter() - started, tuple(warnings))


def _replay(audited: AuditedInput, offsets: Array) -> tuple[Array, int]:
    """The offsets, stretched so that the most fail outright, and how many in a row fail within the tolerance."""
    x = audited.pipeline.x

    def margins(points: Array) -> Array:
        with plain_torch(), torch.no_grad():
            return to_array(audited.margins(x + to_tensor(points, x.device, x.dtype)))

    if not len(offsets):
        return offsets, 0
    slack = REPLAY_TOLERANCE * max(np.abs(margins(0 * offsets[:1])).max(), 0.1)
    stretched = [np.clip(stretch * offsets, *audited.pipeline.room or (None, None)) for stretch in _STRETCHES]
    tops = [margins(each).max(1) for each in stretched]
    best = int(np.argmax([(top >= slack / 100).sum() + (top >= 0).sum() for top in tops]))
    return stretched[best], int(np.cumprod(tops[best] >= -slack).sum())
