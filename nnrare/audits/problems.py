"""The problem that a noise makes of an audited input, and its faster forms for additive noise."""

import itertools
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnrare.audits.input import AuditedInput, Reduction
from nnrare.core import Estimate, Examples, Problem
from nnrare.core.run import ELEMENT_WORK
from nnrare.laws import STANDARD_NORMAL, Gaussian, Law
from nnrare.laws.clipped import clipped
from nnrare.networks import DenseNetwork
from nnrare.perturbations import Chain, ChainDraws, Changes
from nnrare.perturbations.boxes import Boxes
from nnrare.proof.bounds import never_fails
from nnrare.proof.exact import ExactSearch
from nnrare.proof.problem import ReluProblem
from nnrare.proof.reduction import with_first_weight
from nnrare.support.arrays import Array, narrowed, to_array, to_tensor
from nnrare.support.precision import half_step
from nnrare.support.stream import Stream

# A result describes its failures by this many of them, beside plain draws that hold this many values, up to this count.
_SAMPLE_SIZE, _USUAL_VALUES, _MOST_USUAL = 32, 2**17, 512
# For its gradient, a stage keeps about this many values for each element.
_KEPT_BY_A_STAGE = 4


def pose(audited: AuditedInput, noise: Any, seconds: float | None = None) -> "AuditProblem":
    """The fastest form of the problem. Within these `seconds`, a large dense network is taken as any other model."""
    chain, pipeline, bounded = Chain(noise), audited.pipeline, audited.can_bound(seconds)
    law = chain.stages[0].added(pipeline.exact_x, pipeline.space) if len(chain.stages) == 1 else None
    if law is None:
        return ChainProblem(audited, chain, bounded)
    if bounded and pipeline.clip is None and isinstance(law, Gaussian):
        return ReducedProblem(audited, chain, law)
    if bounded and (offsets := clipped(law, *pipeline.room) if pipeline.room else law) is offsets.tiltable:
        return TiltedProblem(audited, chain, law)
    return AdditiveProblem(audited, chain, law, bounded)


class AuditProblem(Problem, ABC):
    """Draw, perturb, clip, normalise, run the network, and take the event's margins.

    Attributes:
        bounded: whether the network's neurons may be bounded.
    """

    def __init__(self, audited: AuditedInput, chain: Chain, law: Law, dim: int, bounded: bool) -> None:
        self._define(law, dim)
        self.audited, self.chain, self.rivals, self.bounded = audited, chain, audited.event.rivals, bounded
        self.device, self.cost, self._dtype = audited.network.device, audited.network.cost, audited.network.dtype
        self.activations, self.sample_size = audited.network.activations, _SAMPLE_SIZE

    @abstractmethod
    def changes(self, draws: Tensor, stream: Stream) -> list[Changes]:
        """What each stage does with these draws."""

    @abstractmethod
    def _perturbed(self, x: Tensor, draws: Tensor) -> Tensor:
        """Noisy copies [n, features] of a flat input, before clipping."""

    def margins(self, x: Tensor) -> Tensor:
        return narrowed(self.audited.margins(self.noisy(x)))

    def own_margins(self, x: Tensor) -> Tensor:
        return narrowed(self.audited.margins(self.noisy(x), self.audited.network.unfolded))

    def noisy(self, draws: Tensor) -> Tensor:
        return self.audited.pipeline.space.clipped(self._perturbed(self.audited.pipeline.x, draws))

    def examples(self, x: Tensor) -> Tensor:
        return self.noisy(x) - self.audited.pipeline.x

    def with_offsets(self, estimate: Estimate, stream: Stream) -> Estimate:
        """The estimate, with its examples as offsets of the input."""
        return estimate

    def margin_rounding(self, x: Tensor, exact: Array) -> Array:
        pipeline, event = self.audited.pipeline, self.audited.event
        try:
            noisy = self._perturbed(torch.from_numpy(pipeline.exact_x), torch.from_numpy(exact)).numpy()
        except RuntimeError:  # a user's own stage may hold tensors of another type or device
            noisy = to_array(self._perturbed(pipeline.x, x))
        outputs = pipeline.outputs_beside_float64(noisy)
        own, widened = (event.margins(torch.from_numpy(each)).numpy() for each in outputs)
        # A model that runs outside torch, or in float64, shows no rounding but that of its outputs' last digit.
        steps = np.nan_to_num(half_step(outputs[0], self.audited.network.output_dtype), posinf=0)
        if event.linear is None:
            return np.maximum(np.abs(own - widened), steps.max(1, keepdims=True))
        last_digits = event.of_conditions(torch.from_numpy(steps @ np.abs(event.linear.matrix).T)).numpy()
        return np.maximum(np.abs(own - widened), last_digits)

    def input_rounding(self, x: Array) -> Array:
        return np.zeros_like(x)  # the draws are not the model's input, whose rounding shows in the margins

    def is_faithful(self, x: Tensor) -> bool:
        """Whether a converted model agrees with its original on these draws."""
        return self.audited.network.is_faithful(self.audited.pipeline.normalized(self.noisy(x)))

    @property
    def _usual_draws(self) -> int:
        return int(np.clip(_USUAL_VALUES // self.audited.network.features, _SAMPLE_SIZE, _MOST_USUAL))

    def _never_fails(self, low: Array | float, high: Array | float) -> bool:
        """Whether neuron bounds show that for offsets in this box."""
        assert self.audited.conditions is not None
        assert self.audited.event.linear is not None
        return never_fails(self.audited.event.linear.as_union(self.audited.conditions), low, high)


class ChainProblem(AuditProblem):
    """Any chain of stages, in terms of their own draws."""

    def __init__(self, audited: AuditedInput, chain: Chain, bounded: bool = False) -> None:
        self._draws = draws = ChainDraws(chain, audited.pipeline.space)
        super().__init__(audited, chain, draws.law, draws.dim, bounded)
        self.heavy_tailed, self.decisive = draws.heavy_tailed, draws.decisive
        self.stepwise = any(stage.stepwise for stage in chain.stages)
        # Resampling or counting photons costs about what drawing does, which `work` counts only for the draws.
        self.cost += ELEMENT_WORK * audited.network.features * len(chain.stages) / 2
        self.activations += _KEPT_BY_A_STAGE * audited.network.features * len(chain.stages)

    def place(self, device: torch.device) -> None:
        self.differentiable = self.audited.network.differentiable and self._has_gradient(self._probe(device))

    @cached_property
    def impossible(self) -> bool:
        pipeline, last = self.audited.pipeline, self.chain.stages[-1]
        if not (self.bounded and isinstance(last, Boxes) and pipeline.clip is None):
            return False
        return all(self._never_fails(*(box - pipeline.exact_x)) for box in last.boxes)

    def some_stages(self, draws: Tensor, active: Tensor) -> Tensor:
        """Noisy inputs that pass through only the `active` [n, stages]."""
        pipeline = self.audited.pipeline
        return pipeline.space.clipped(self._draws.steps(pipeline.x, draws, active)[-1])

    def changes(self, draws: Tensor, stream: Stream) -> list[Changes]:
        pipeline, plain = self.audited.pipeline, self.law.draw(stream, self._usual_draws, self.dim)
        steps = self._draws.steps(pipeline.x, torch.cat([draws, plain.to(draws)]))
        steps[-1] = pipeline.space.clipped(steps[-1])
        offsets, count = (to_array(after - before) for before, after in itertools.pairwise(steps)), len(draws)
        return [
            Changes(to_array(draws[:, columns]), own[:count], own[count:], pipeline.exact_x)
            for columns, own in zip(self._draws.columns, offsets, strict=True)
        ]

    def _perturbed(self, x: Tensor, draws: Tensor) -> Tensor:
        return self._draws.steps(x, draws)[-1]


class AdditiveProblem(AuditProblem):
    """The draws are offsets of the input. Clipping becomes part of their law, which can then be tilted."""

    def __init__(self, audited: AuditedInput, chain: Chain, law: Law, bounded: bool = False) -> None:
        super().__init__(audited, chain, law, audited.network.features, bounded)
        self.differentiable, space = audited.network.differentiable, audited.pipeline.space
        if room := audited.pipeline.room:
            self.law = clipped(self.noise, *room)
        # Under noise on every pixel, the pictures and the classes show more than words could.
        if space.image and self.rivals:
            self.sample_size = 0

    def place(self, device: torch.device) -> None:
        # A user's own margin may leave torch.
        if not self.rivals:
            self.differentiable = self.audited.network.differentiable and self._has_gradient(self._probe(device))

    @property
    def unbounded(self) -> "AdditiveProblem":
        """The same problem through the model itself, with offsets as its draws."""
        return AdditiveProblem(self.audited, self.chain, self.noise)

    @cached_property
    def impossible(self) -> bool:
        return self.bounded and self._never_fails(*(self.law if self.audited.pipeline.clip else self.noise).support())

    def noisy(self, draws: Tensor) -> Tensor:
        x, space = self._perturbed(self.audited.pipeline.x, draws), self.audited.pipeline.space
        # In float64, offsets end just past the bounds. The gradient there must not be lost.
        return x + (space.clipped(x) - x).detach() if space.clip and x.dtype == torch.float64 else x

    def changes(self, draws: Tensor, stream: Stream) -> list[Changes]:
        offsets, usual = to_array(draws), to_array(self.unbounded.law.draw(stream, self._usual_draws, draws.shape[1]))
        return [Changes(offsets, offsets, usual, self.audited.pipeline.exact_x)]

    def _perturbed(self, x: Tensor, draws: Tensor) -> Tensor:
        return x + draws.to(x.dtype)

    def examples(self, x: Tensor) -> Tensor:
        return x

    def input_rounding(self, x: Array) -> Array:
        return self.audited.pipeline.input_rounding(self.audited.pipeline.exact_x + x)


class TiltedProblem(AdditiveProblem, ReluProblem):
    """Other light-tailed noise through a dense network. The search takes it for a Gaussian with the same moments."""

    def __init__(self, audited: AuditedInput, chain: Chain, noise: Law) -> None:
        super().__init__(audited, chain, noise, bounded=True)
        assert audited.conditions is not None
        assert audited.event.linear is not None
        self.conditions, self.conjunctions = audited.conditions, audited.event.linear.branches

    @property
    def search(self) -> ExactSearch:
        return self._reduction.search

    def on_draws(self, normals: Array) -> Array:
        return normals @ self._reduction.basis / self._deviations

    @cached_property
    def _deviations(self) -> Array:
        """Each element's standard deviation. One that cannot move gets 1, and the network does not see it."""
        return np.where(self._moves, np.sqrt(np.maximum(self.moments[1], (1e-6 * self.law.spread) ** 2)), 1)

    @cached_property
    def _moves(self) -> np.ndarray:
        low, high = self.law.support()
        return np.broadcast_to(np.less(low, high), self.dim)

    @cached_property
    def _reduction(self) -> Reduction:
        means, (first, *weights), (bias, *biases) = self.moments[0], self.conditions.weights, self.conditions.biases
        whitened = DenseNetwork((first * self._deviations * self._moves, *weights), (bias + first @ means, *biases))
        low, high = ((end - means) / self._deviations for end in self.law.support())
        return self.audited.reduced(whitened, (np.minimum(low, 0), np.maximum(high, 0)))


class ReducedProblem(AdditiveProblem, ReluProblem):
    """Unclipped Gaussian noise through a dense network: one standard normal for each direction that it can see."""

    def __init__(self, audited: AuditedInput, chain: Chain, noise: Gaussian) -> None:
        super().__init__(audited, chain, noise, bounded=True)
        assert audited.conditions is not None
        assert audited.event.linear is not None
        if noise.isotropic:
            reduction, self.sigma = audited.reduction, float(noise.sigma)
        else:
            whitened = with_first_weight(audited.conditions, noise.times_root(audited.conditions.weights[0]))
            reduction, self.sigma = audited.reduced(whitened), 1.0
        network, self._basis, self._search = reduction
        self.law, self.dim, self._isotropic = STANDARD_NORMAL, network.inputs, noise.isotropic
        self.cost = sum(weight.size for weight in network.weights)
        device, dtype = audited.network.device, torch.promote_types(self._dtype, torch.float32)
        self.conditions = with_first_weight(network, network.weights[0] * self.sigma)
        self.conjunctions = audited.event.linear.branches
        with torch.inference_mode(False):
            self._layers = [
                (to_tensor(weight, device, dtype), to_tensor(bias[:, None], device, dtype))
                for weight, bias in zip(self.conditions.weights, network.biases, strict=True)
            ]

    @property
    def search(self) -> ExactSearch:
        return self._search

    @cached_property
    def impossible(self) -> bool:
        return not len(self.search.local[0]) and super().impossible

    def margins(self, x: Tensor) -> Tensor:
        # Neurons in rows and the batch in columns: several times faster for narrow layers.
        *hidden, (last_weight, last_bias) = self._layers
        values = x.T.to(last_weight.dtype)
        for weight, bias in hidden:
            values = torch.addmm(bias, weight, values).relu_()
        return narrowed(self.audited.event.of_conditions(torch.addmm(last_bias, last_weight, values).T))

    def unreduced(self, x: Tensor, stream: Stream) -> tuple[Problem, Tensor]:
        offsets = self._offsets(self._completed(to_array(x), stream))
        return self.unbounded, to_tensor(offsets, x.device)

    def with_offsets(self, estimate: Estimate, stream: Stream) -> Estimate:
        seen = estimate.examples
        examples = Examples(
            nearest=None if seen.nearest is None else seen.nearest * self.sigma @ self._basis,
            typical=None if seen.typical is None else self._offsets(self._completed(seen.typical, stream)),
            mean=None if seen.mean is None else self._offsets(seen.mean @ self._basis),
            sample=None if seen.sample is None else self._offsets(self._completed(seen.sample, stream)),
        )
        # Under other covariances the search proves the likeliest failure, which need not be the nearest.
        return replace(estimate, examples=examples, distance_proven=estimate.distance_proven and self._isotropic)

    def _completed(self, seen: Array, stream: Stream) -> Array:
        """Standard normals [..., features] that have these coordinates in the directions that the network sees."""
        fresh = stream.numpy.standard_normal((*seen.shape[:-1], self._basis.shape[1]))
        return fresh + (seen - fresh @ self._basis.T) @ self._basis

    def _offsets(self, normal: Array) -> Array:
        return self.noise.from_normal(torch.from_numpy(normal)).numpy()
