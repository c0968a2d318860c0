"""Peers in plain torch, as a careful user would write them. They share no code with nnrare's estimators.

Each returns one estimate. All run the model without weight gradients, channels last, with batch normalisation folded,
in batches that fit a CPU's cache or fill an accelerator.
"""

import copy
import math
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval

from benchmarks.networks import Audit
from nnrare.core.run import GRADIENT_COST
from nnrare.support.devices import CPU

_DENSE_BATCH, _CONVOLUTION_BATCH = 512, 128
_ACCELERATOR_BATCHES = 32
# Au and Beck's share for each level, and the acceptance rate that Papaioannou et al. tune the chains to.
_PASSING = 0.1
_ACCEPTANCE = 0.44
_MOST_LEVELS = 30
_SEARCH_STEPS = 50
# The settings of Tit, Furon and Rousset's published MNIST experiment: the effective share of the particles that each
# stage keeps, the share that fail when it stops, and the moves' acceptance rate and longest step.
_EFFECTIVE_SHARE, _FAILING = 0.85, 0.15
_LANGEVIN_ACCEPTANCE, _LONGEST_STEP = 0.574, 0.7
_MOST_STAGES = 200


class Margin:
    """The best rival's score less the label's, as a function of standard normals [n, 784].

    It counts its `evaluations` as nnrare does.
    """

    def __init__(self, audit: Audit, device: torch.device = CPU) -> None:
        self._model, self.device, self.evaluations = copy.deepcopy(audit.model).eval().to(device), device, 0
        for pair in list(self._model.modules()):
            if isinstance(pair, nn.Sequential) and [type(layer) for layer in pair] == [nn.Conv2d, nn.BatchNorm2d]:
                pair[0], pair[1] = fuse_conv_bn_eval(*pair), nn.Identity()
        self._model.requires_grad_(False)
        self.batch, self._shape = _DENSE_BATCH, audit.x.shape
        if any(isinstance(layer, nn.Conv2d) for layer in self._model.modules()):
            self._model, self.batch = self._model.to(memory_format=torch.channels_last), _CONVOLUTION_BATCH
        self.batch *= 1 if device == CPU else _ACCELERATOR_BATCHES
        self._x, self._clip, self.dim = audit.x.flatten().to(device), audit.clip, audit.x.numel()
        self._law, _, numbers = audit.noise.partition(":")
        self._parameters = [float(number) for number in numbers.split(",")]
        scores = self._model(audit.x[None].to(device))[0]
        self._label = int(scores.argmax())
        self._rivals = torch.tensor([rival for rival in range(len(scores)) if rival != self._label], device=device)

    def __call__(self, z: Tensor) -> Tensor:
        return torch.cat([self._of_noise(self._noise(part)) for part in z.split(self.batch)])

    def of_fresh_noise(self, generator: torch.Generator) -> Tensor:
        """One batch, drawn in the quickest way."""
        if self._law == "gaussian":
            return self(self.normals(self.batch, generator))
        tail = 1 - torch.rand(self.batch, self.dim, generator=generator, device=self.device)
        return self._of_noise(self._pareto(tail))

    def generator(self, seed: int) -> torch.Generator:
        return torch.Generator(self.device).manual_seed(seed)

    def normals(self, count: int, generator: torch.Generator) -> Tensor:
        return torch.randn(count, self.dim, generator=generator, device=self.device)

    def _noise(self, z: Tensor) -> Tensor:
        return z * self._parameters[0] if self._law == "gaussian" else self._pareto(torch.erfc(z / 2**0.5) / 2)

    def _pareto(self, tail: Tensor) -> Tensor:
        scale, shape = self._parameters
        return (tail.log() / -shape).exp() * scale - scale * shape / (shape - 1)

    def _of_noise(self, noise: Tensor) -> Tensor:
        self.evaluations += len(noise) * (GRADIENT_COST if noise.requires_grad else 1)
        x = noise.add_(self._x)
        scores = self._model((x.clamp_(*self._clip) if self._clip else x).view(-1, *self._shape))
        return scores[:, self._rivals].amax(1) - scores[:, self._label]


@torch.no_grad()
def crude(margin: Margin, samples: int, seed: int) -> float:
    generator, batches = margin.generator(seed), math.ceil(samples / margin.batch)
    return sum(int((margin.of_fresh_noise(generator) >= 0).sum()) for _ in range(batches)) / (batches * margin.batch)


def design_point(margin: Margin) -> Tensor:
    """The nearest failure, by Hasofer and Lind's iteration with shrinking steps."""
    point = torch.zeros(margin.dim, device=margin.device)
    for step in range(_SEARCH_STEPS):
        value = margin(point.requires_grad_()[None])[0]
        (slope,) = torch.autograd.grad(value, point)
        point = point.detach()
        target = slope * (slope @ point - value.detach()) / (slope @ slope).clamp(min=1e-30)
        move = (target - point) / (1 + step / 5)
        # No step is longer than two sigmas, since a first gradient can point much too far.
        point = point + move * (2 / move.norm().clamp(min=2))
    return point


def single_point(margin: Margin, samples: int, seed: int) -> float:
    """Importance sampling with the noise shifted to the design point."""
    point, generator, total = design_point(margin), margin.generator(seed), 0.0
    batches = math.ceil(samples / margin.batch)
    with torch.no_grad():
        for _ in range(batches):
            z = margin.normals(margin.batch, generator).add_(point)
            total += float((point @ point / 2 - z @ point)[margin(z) >= 0].double().exp().sum())
    return total / (batches * margin.batch)


@torch.no_grad()
def subset(margin: Margin, samples: int, seed: int) -> float:
    """Subset simulation with `samples` a level, and Crank-Nicolson chains whose step adapts."""
    generator, chains = margin.generator(seed), int(_PASSING * samples)
    z = margin.normals(samples, generator)
    values, probability, step = margin(z), 1.0, 0.6
    for _ in range(_MOST_LEVELS):
        top, rows = values.topk(chains)
        if top[-1] >= 0:
            break
        probability *= chains / len(values)
        states, heights = [z[rows]], [top]
        for _ in range(samples // chains - 1):
            proposed = margin.normals(chains, generator).mul_(step)
            reached = margin(proposed.add_(states[-1], alpha=math.sqrt(1 - step**2)))
            refused = (reached < top[-1]).nonzero()[:, 0]
            proposed[refused], reached[refused] = states[-1][refused], heights[-1][refused]
            states.append(proposed)
            heights.append(reached)
            step = min(step * math.exp(1 - len(refused) / chains - _ACCEPTANCE), 1.0)
        z, values = torch.cat(states), torch.cat(heights)
    return probability * float((values >= 0).double().mean())


def langevin(margin: Margin, samples: int, seed: int, moves: int = 5) -> float:
    """Sequential Monte Carlo after Tit, Furon and Rousset, "Gradient-informed neural network statistical robustness
    estimation".

    The normals are tilted by exp(-tilt * shortfall), where the shortfall is how far the margin is under 0. Each stage
    raises the tilt, replaces the particles that their weights kill, and makes Metropolis-adjusted Langevin moves. The
    step follows the acceptance rate, which is simpler than the authors' tuning of each particle's own.
    """
    generator = margin.generator(seed)
    own_rows = torch.arange(samples, device=margin.device)
    uniforms = partial(torch.rand, samples, generator=generator, device=margin.device)

    def measured(z: Tensor) -> tuple[Tensor, Tensor]:
        shortfalls, slopes = [], []
        for part in z.split(margin.batch):
            shortfall = margin(leaf := part.clone().requires_grad_()).neg().relu()
            slopes.append(torch.autograd.grad(shortfall.sum(), leaf)[0])
            shortfalls.append(shortfall.detach())
        return torch.cat(shortfalls), torch.cat(slopes)

    z = margin.normals(samples, generator)
    (shortfall, slope), tilt, step, log_mass = measured(z), 0.0, _LONGEST_STEP / 2, 0.0
    for _ in range(_MOST_STAGES):
        if (shortfall == 0).double().mean() >= _FAILING:
            break
        rise = _rise(shortfall - shortfall.min())
        weights = (-rise * (shortfall - shortfall.min())).exp()
        tilt, log_mass = tilt + rise, log_mass + math.log(weights.mean()) - rise * float(shortfall.min())
        lives = uniforms() < weights
        rows = torch.where(lives, own_rows, weights.multinomial(samples, True, generator=generator))
        z, shortfall, slope = z[rows], shortfall[rows], slope[rows]
        for _ in range(moves):
            # Half a kick, the normals' own motion exactly, and half a kick.
            momentum = margin.normals(samples, generator)
            kicked = momentum.add(slope, alpha=-tilt * step / 2)
            proposed = (z * math.cos(step)).add_(kicked, alpha=math.sin(step))
            new_shortfall, new_slope = measured(proposed)
            turned = (kicked * math.cos(step)).add_(z, alpha=-math.sin(step))
            final = turned.add(new_slope, alpha=-tilt * step / 2)
            # The rotation keeps the sum of squares, so only the kicks change it.
            kinetic = (kicked.square() - momentum.square() + final.square() - turned.square()).sum(1) / 2
            taken = uniforms().log() < tilt * (shortfall - new_shortfall) - kinetic
            z[taken], shortfall[taken], slope[taken] = proposed[taken], new_shortfall[taken], new_slope[taken]
            step = min(step * math.exp((float(taken.double().mean()) - _LANGEVIN_ACCEPTANCE) / 2), _LONGEST_STEP)
    return math.exp(log_mass) * float((shortfall == 0).double().mean())


def _rise(shortfall: Tensor) -> float:
    """The rise of the tilt whose weights leave the wanted effective size, by bisection of its logarithm."""
    low, high = 1e-6, 1e6
    for _ in range(20):
        weights = (-(middle := math.sqrt(low * high)) * shortfall).exp()
        enough = weights.mean().square() >= _EFFECTIVE_SHARE * weights.square().mean()
        low, high = (middle, high) if enough else (low, middle)
    return low
