"""A classifier on one input, and the problem that each noise makes of it."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnrare.arrays import Array, to_array, to_indices, to_tensor
from nnrare.datasets.preprocessing import flat_normalization
from nnrare.errors import InputError
from nnrare.laws import STANDARD_NORMAL, Gaussian, Law, as_law
from nnrare.laws.clipped import clipped
from nnrare.networks import DenseNetwork, Network
from nnrare.networks.bounds import never_fails
from nnrare.networks.reduction import reduce, with_first_weight
from nnrare.points.exact import ExactSearch
from nnrare.points.local import Surface, local_points, pull_in
from nnrare.problems.base import Problem
from nnrare.result import Estimate, Examples
from nnrare.run import Run

# An input may lie this far outside the clip range by rounding.
_CLIP_TOLERANCE = 1e-6


class Subject:
    """One input of one network. Its searches are kept, so noise levels share them.

    Args:
        x: the input as the data gives it, without a batch dimension.
        label: the right class; None takes the clean prediction.
        clip: (low, high), applied after the noise.
        normalize: (mean, std), applied after clipping.

    Attributes:
        rivals: the class of each branch of `margins`.
        wrong: whether the input fails without noise.
    """

    @torch.inference_mode(False)
    def __init__(
        self, network: Network, x: Tensor, *, label: Any = None, clip: Any = None, normalize: Any = None
    ) -> None:
        self.network = network
        self.x = x.detach().to(torch.float32).flatten().to(network.device, copy=True)
        if not self.x.isfinite().all():
            raise InputError("the input holds NaN or infinity; every value must be finite")
        self._scaling = None
        if normalize is not None:
            self._scaling = tuple(part.to(network.device) for part in flat_normalization(normalize, tuple(x.shape)))
        self.room = None if clip is None else _room(to_array(self.x), clip)
        self.prediction = int(network.predict(self._normalized(self.x[None]))[0])
        self.label = self.prediction if label is None else _checked_label(label, network.classes)
        self.rivals = tuple(rival for rival in range(network.classes) if rival != self.label)
        self._columns = to_indices(self.rivals, network.device)
        if network.floored:
            # Under a final ReLU every rival scores at least 0, so the label also fails by falling to 0.
            self.rivals += self.rivals[:1]
        with torch.no_grad():
            self.wrong = not bool((self.margins(torch.zeros_like(self.x)[None]) < 0).all())
        self.local_search: tuple[Array, int] | None = None

    def problem(self, noise: Any) -> Problem:
        law = as_law(noise)
        law.check(len(self.x))
        if self.dense is not None and self.room is None and isinstance(law, Gaussian):
            return _Reduced(self, law, self.dense)
        return _Whole(self, law)

    def margins(self, offsets: Tensor) -> Tensor:
        """Each rival's score less the label's, [n, branches], through the original network."""
        scores = self.network(self._normalized(self.x + offsets))
        own = scores[:, self.label, None]
        margins = scores.index_select(1, self._columns) - own
        return torch.cat([margins, -own], 1) if self.network.floored else margins

    @cached_property
    def dense(self) -> DenseNetwork | None:
        """`margins` as matrices, if the network is a dense ReLU network."""
        if self.network.dense is None:
            return None
        weights, biases = list(self.network.dense.weights), list(self.network.dense.biases)
        mean, std = (0.0, 1.0) if self._scaling is None else map(to_array, self._scaling)
        biases[0] = biases[0] + weights[0] @ ((to_array(self.x) - mean) / std)
        weights[0] = weights[0] / std
        for layers in (weights, biases):
            rivals = np.delete(layers[-1], self.label, 0)
            floor = [np.zeros_like(rivals[:1])] * self.network.floored
            layers[-1] = np.concatenate([rivals, *floor]) - layers[-1][self.label]
        finite = all(np.isfinite(part).all() for part in (*weights, *biases))
        return DenseNetwork(tuple(weights), tuple(biases)) if finite else None

    @cached_property
    def reduction(self) -> tuple[ExactSearch, Array]:
        """The exact search in Euclidean distance, and the basis [rank, features] that its points are written in."""
        assert self.dense is not None
        network, basis = reduce(self.dense)
        return ExactSearch(network), basis

    def _normalized(self, x: Tensor) -> Tensor:
        return x if self._scaling is None else (x - self._scaling[0]) / self._scaling[1]


class _Noisy(Problem):
    """What the two forms of a classifier's problem share: the facts that they add to an estimate."""

    def __init__(self, subject: Subject, noise: Law, law: Law, dim: int) -> None:
        super().__init__(self.margins, law, dim)
        self.subject, self.noise, self.rivals = subject, noise, subject.rivals
        self.cost = subject.network.cost
        self._differentiable = subject.network.differentiable
        self._nearest: Array = np.empty((0, len(subject.x)))

    @cached_property
    def impossible(self) -> bool:
        support = (self.noise if self.subject.room is None else self.law).support()
        return self.subject.dense is not None and never_fails(self.subject.dense, *support)

    def prepare(self, run: Run) -> None:
        subject = self.subject
        if not (run.settings.scout and self.differentiable):
            return
        if subject.local_search is None:
            before = run.evaluations
            with run.share(0.1):
                self._nearest = self._search_locally(run)
                if not run.exhausted:
                    subject.local_search = self._nearest, run.evaluations - before
        else:
            # A shared search is charged each time, so that a result does not depend on what ran before it.
            self._nearest, evaluations = subject.local_search
            run.spend(evaluations)

    def _search_locally(self, run: Run) -> Array:
        subject = self.subject
        if subject.dense is not None and subject.room is None:
            search, basis = subject.reduction
            points, evaluations = search.local
            run.spend(evaluations)
            return points[:1] @ basis
        low, high = subject.room or (-math.inf, math.inf)
        first_step = max(float(subject.x.norm()) / 4, 1.0)
        surface = Surface.of_problem(_Whole(subject, self.noise), run)
        return local_points(surface, low=low, high=high, first_step=first_step)[:1]

    def finish(self, estimate: Estimate, run: Run) -> Estimate:
        subject, examples = self.subject, estimate.examples
        nearest = examples.nearest if estimate.distance_proven else next(iter(self._nearest), None)
        if subject.wrong:
            nearest = np.zeros(len(subject.x))
            estimate = estimate.warned(wrong_without_noise(subject))
        elif nearest is None and examples.typical is not None and run.settings.scout and not run.out_of_time:
            surface = replace(Surface.of_problem(_Whole(subject, self.noise), run), stopped=lambda: run.out_of_time)
            nearest = pull_in(surface, examples.typical[None])[0]
        return replace(
            estimate,
            label=subject.label,
            prediction=subject.prediction,
            wrong_without_noise=subject.wrong,
            noise=self.noise.spec,
            distance=None if nearest is None else float(np.linalg.norm(nearest)),
            distance_proven=estimate.distance_proven or subject.wrong,
            examples=replace(examples, nearest=nearest),
        )


class _Whole(_Noisy):
    """Noise on every element, through the network itself. Clipping is part of the law."""

    def __init__(self, subject: Subject, noise: Law) -> None:
        super().__init__(
            subject, noise, noise if subject.room is None else clipped(noise, *subject.room), len(subject.x)
        )

    def margins(self, x: Tensor) -> Tensor:
        return self.subject.margins(x)


class _Reduced(_Noisy):
    """Unclipped Gaussian noise through a dense network: one standard normal for each direction that it can see."""

    def __init__(self, subject: Subject, noise: Gaussian, dense: DenseNetwork) -> None:
        if noise.isotropic:
            (self._search, self._basis), self._sigma = subject.reduction, float(noise.sigma)
        else:
            whitened, self._basis = reduce(with_first_weight(dense, noise.times_root(dense.weights[0])))
            self._search, self._sigma = ExactSearch(whitened), 1.0
        network = self._search.network
        super().__init__(subject, noise, STANDARD_NORMAL, network.inputs)
        self._isotropic = noise.isotropic
        self.cost = sum(weight.size for weight in network.weights)
        device = subject.network.device
        weights = (network.weights[0] * self._sigma, *network.weights[1:])
        with torch.inference_mode(False):
            self._layers = [
                (to_tensor(weight, device), to_tensor(bias[:, None], device))
                for weight, bias in zip(weights, network.biases, strict=True)
            ]

    @property
    def exact_search(self) -> tuple[ExactSearch, float]:
        return self._search, self._sigma

    def margins(self, x: Tensor) -> Tensor:
        # Neurons in rows and the batch in columns: several times faster for narrow layers.
        values = x.T
        for weight, bias in self._layers[:-1]:
            values = torch.addmm(bias, weight, values).relu_()
        weight, bias = self._layers[-1]
        return torch.addmm(bias, weight, values).T

    def finish(self, estimate: Estimate, run: Run) -> Estimate:
        seen = estimate.examples
        unseen = run.stream.numpy.standard_normal(self._basis.shape[1:])
        unseen -= self._basis @ unseen @ self._basis
        examples = Examples(
            nearest=None if seen.nearest is None else seen.nearest * self._sigma @ self._basis,
            typical=None if seen.typical is None else self._noise(seen.typical @ self._basis + unseen),
            mean=None if seen.mean is None else self._noise(seen.mean @ self._basis),
        )
        # Under other covariances the search proves the likeliest failure, which need not be the nearest.
        proven = estimate.distance_proven and self._isotropic
        return super().finish(replace(estimate, examples=examples, distance_proven=proven), run)

    def _noise(self, normal: Array) -> Array:
        return to_array(self.noise.from_normal(to_tensor(normal[None], torch.device("cpu"))))[0]


def wrong_without_noise(subject: Subject) -> str:
    reason = "a rival ties with its label, or a score is NaN"
    if subject.prediction != subject.label:
        reason = f"the model gives class {subject.prediction}, not {subject.label}"
    return f"the input is wrong without noise: {reason}"


def _checked_label(label: Any, classes: int) -> int:
    try:
        valid = int(label) == float(label) and 0 <= int(label) < classes
    except (TypeError, ValueError, RuntimeError):
        valid = False
    if not valid:
        raise InputError(f"the label {label!r} is not one of the model's classes, 0 to {classes - 1}")
    return int(label)


def checked_clip(clip: Any) -> tuple[float, float]:
    try:
        low, high = map(float, clip)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise InputError(f"clip must be two numbers, the lower first, such as 0,1; got {clip!r}")
    return low, high


def _room(x: Array, clip: Any) -> tuple[Array, Array]:
    """How far each element can move down and up before it is clipped."""
    low, high = checked_clip(clip)
    if x.min() < low - _CLIP_TOLERANCE or x.max() > high + _CLIP_TOLERANCE:
        raise InputError(
            f"the input spans {x.min():g} to {x.max():g}, outside the clip range {low:g},{high:g}; give clip in the "
            "input's own units, and if the input is already normalised, pass the raw one with --normalize"
        )
    return np.minimum(low - x, 0), np.maximum(high - x, 0)
