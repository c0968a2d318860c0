"""The problem that one noise makes of a classifier's input, through the whole network or its reduction."""

import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from nnrare.core.problem import Problem
from nnrare.core.result import Estimate, Examples
from nnrare.core.run import Run
from nnrare.laws import STANDARD_NORMAL, Gaussian, Law
from nnrare.laws.clipped import clipped
from nnrare.networks import DenseNetwork
from nnrare.proof.bounds import never_fails
from nnrare.proof.exact import ExactSearch
from nnrare.proof.reduction import reduce, with_first_weight
from nnrare.search.local import Surface, local_points, pull_in
from nnrare.support.arrays import Array, Indices, narrowed, to_array, to_tensor
from nnrare.support.precision import type_name
from nnrare.support.stream import Stream

if TYPE_CHECKING:
    from nnrare.audits.subject import Subject


class _Noisy(Problem):
    """What the two forms of a classifier's problem share: the facts that they add to an estimate."""

    def __init__(self, subject: "Subject", noise: Law, law: Law, dim: int, dense: DenseNetwork | None) -> None:
        super().__init__(self.margins, law, dim)
        self.device, self._dense = subject.network.device, dense
        self.subject, self.noise, self.rivals = subject, noise, subject.rivals
        self.cost = subject.network.cost
        self._differentiable = subject.network.differentiable
        self._nearest: Array = np.empty((0, len(subject.x)))

    @cached_property
    def impossible(self) -> bool:
        support = (self.noise if self.subject.room is None else self.law).support()
        return self._dense is not None and never_fails(self._dense, *support)

    def prepare(self, run: Run) -> None:
        subject = self.subject
        if not (run.settings.scout and self.differentiable):
            return
        ramp = np.linspace(1, 2, len(subject.x))[None]
        key = None if np.array_equal(self.noise.movable(ramp), ramp) else self.noise.spec
        if key not in subject.local_searches:
            before = run.evaluations
            with run.share(0.1):
                self._nearest = self._search_locally(run, free=key is None)
                if not run.exhausted:
                    subject.local_searches[key] = self._nearest, run.evaluations - before
        else:
            # A shared search is charged each time, so that a result does not depend on what ran before it.
            self._nearest, evaluations = subject.local_searches[key]
            run.spend(evaluations)

    def _search_locally(self, run: Run, *, free: bool) -> Array:
        """The nearest failure that gradients find. Unless `free`, it must lie where the noise can move the input."""
        subject = self.subject
        if self._dense is not None and subject.room is None and free:
            search, basis = subject.reduction
            points, evaluations = search.local
            run.spend(evaluations)
            return points[:1] @ basis
        low, high = subject.room or (-math.inf, math.inf)
        first_step = max(float(subject.x.norm()) / 4, 1.0)
        surface = Surface.of_problem(Whole(subject, self.noise), run)

        def gradients(points: Array, branches: Indices) -> tuple[Array, Array]:
            margins, slopes = surface.gradients(points, branches)
            return margins, self.noise.movable(slopes)

        return local_points(replace(surface, gradients=gradients), low=low, high=high, first_step=first_step)[:1]

    def original(self) -> Problem:
        return self.subject.through(self.subject.network.original).problem(self.noise)

    def on_cpu(self) -> Problem:
        subject = self.subject.through(self.subject.network.on_cpu)
        return Whole(subject, self.noise) if self._dense is None else subject.problem(self.noise)

    def finish(self, estimate: Estimate, run: Run) -> Estimate:
        subject, examples = self.subject, estimate.examples
        nearest = examples.nearest if estimate.distance_proven else next(iter(self._nearest), None)
        if subject.wrong:
            nearest = np.zeros(len(subject.x))
            estimate = estimate.warned(wrong_without_noise(subject))
        elif nearest is None and examples.typical is not None and run.settings.scout and not run.out_of_time:
            surface = replace(Surface.of_problem(Whole(subject, self.noise), run), stopped=lambda: run.out_of_time)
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


class Whole(_Noisy):
    """Noise on every element, through the network itself. Clipping is part of the law."""

    def __init__(self, subject: "Subject", noise: Law, dense: DenseNetwork | None = None) -> None:
        law = noise if subject.room is None else clipped(noise, *subject.room)
        super().__init__(subject, noise, law, len(subject.x), dense)

    def margins(self, x: Tensor) -> Tensor:
        return narrowed(self.subject.margins(x))

    def exact_margins(self, x: Array, device: torch.device) -> tuple[Array | None, Array | float]:
        return self.subject.exact_margins(x)

    def input_rounding(self, x: Array) -> tuple[str, Array]:
        return type_name(self.subject.network.dtype), self.subject.input_rounding(x)

    def is_faithful(self, x: Tensor) -> bool:
        return self.subject.network.is_faithful(self.subject.noisy(x))


class Reduced(_Noisy):
    """Unclipped Gaussian noise through a dense network: one standard normal for each direction that it can see."""

    def __init__(self, subject: "Subject", noise: Gaussian, dense: DenseNetwork) -> None:
        if noise.isotropic:
            (self._search, self._basis), self._sigma = subject.reduction, float(noise.sigma)
        else:
            whitened, self._basis = reduce(with_first_weight(dense, noise.times_root(dense.weights[0])))
            self._search, self._sigma = ExactSearch(whitened), 1.0
        network = self._search.network
        super().__init__(subject, noise, STANDARD_NORMAL, network.inputs, dense)
        self._isotropic = noise.isotropic
        self.cost = sum(weight.size for weight in network.weights)
        device, self._dtype = subject.network.device, torch.promote_types(subject.network.dtype, torch.float32)
        weights = (network.weights[0] * self._sigma, *network.weights[1:])
        with torch.inference_mode(False):
            self._layers = [
                (to_tensor(weight, device, self._dtype), to_tensor(bias[:, None], device, self._dtype))
                for weight, bias in zip(weights, network.biases, strict=True)
            ]

    @property
    def exact_search(self) -> tuple[ExactSearch, float]:
        return self._search, self._sigma

    def margins(self, x: Tensor) -> Tensor:
        # Neurons in rows and the batch in columns: several times faster for narrow layers.
        values = x.T.to(self._dtype)
        for weight, bias in self._layers[:-1]:
            values = torch.addmm(bias, weight, values).relu_()
        weight, bias = self._layers[-1]
        return narrowed(torch.addmm(bias, weight, values).T)

    def unreduced(self, x: Tensor, stream: Stream) -> tuple[Problem, Tensor]:
        offsets = self._noise(self._completed(to_array(x), stream))
        return Whole(self.subject, self.noise), to_tensor(offsets, x.device)

    def finish(self, estimate: Estimate, run: Run) -> Estimate:
        seen = estimate.examples
        examples = Examples(
            nearest=None if seen.nearest is None else seen.nearest * self._sigma @ self._basis,
            typical=None if seen.typical is None else self._noise(self._completed(seen.typical, run.stream)),
            mean=None if seen.mean is None else self._noise(seen.mean @ self._basis),
        )
        # Under other covariances the search proves the likeliest failure, which need not be the nearest.
        proven = estimate.distance_proven and self._isotropic
        return super().finish(replace(estimate, examples=examples, distance_proven=proven), run)

    def _completed(self, seen: Array, stream: Stream) -> Array:
        """Standard normals [..., features] that have these coordinates in the directions that the network sees."""
        fresh = stream.numpy.standard_normal((*seen.shape[:-1], self._basis.shape[1]))
        return fresh + (seen - fresh @ self._basis.T) @ self._basis

    def _noise(self, normal: Array) -> Array:
        return self.noise.from_normal(torch.from_numpy(normal)).numpy()


def wrong_without_noise(subject: "Subject") -> str:
    reason = "a rival ties with its label, or a score is NaN"
    if subject.prediction != subject.label:
        reason = f"the model gives class {subject.prediction}, not {subject.label}"
    return f"the input is wrong without noise: {reason}"
