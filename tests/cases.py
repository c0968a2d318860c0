"""Small models with exact failure probabilities, and checks in standard errors."""

import itertools
import math

import torch
from scipy import stats
from torch import nn

import nnrare
from nnrare.audits.input import audited_input
from nnrare.audits.problems import pose
from nnrare.audits.solve import solve
from nnrare.core.settings import Settings
from nnrare.estimators import parse_method

SOUND = ("guaranteed", "checked", "estimated")


def tail(height):
    return float(stats.norm.sf(height))


def dense(*layers):
    """A dense ReLU network from (weight, bias) pairs."""
    modules = []
    for weight, bias in layers:
        weight = torch.as_tensor(weight, dtype=torch.float32)
        linear = nn.Linear(weight.shape[1], weight.shape[0])
        linear.load_state_dict({"weight": weight, "bias": torch.as_tensor(bias, dtype=torch.float32)})
        modules += [linear, nn.ReLU()]
    return nn.Sequential(*modules[:-1])


def random_dense(seed, *widths):
    generator = torch.Generator().manual_seed(seed)
    return dense(*[
        (torch.randn(after, before, generator=generator) / before**0.5, torch.randn(after, generator=generator) / 2)
        for before, after in itertools.pairwise(widths)
    ])  # fmt: skip


def plane(height):
    """Scores (0, x1 - height) on two inputs."""
    return dense(([[0, 0], [1, 0]], [0, -height]))


def two_sided():
    return dense(([[1, 0], [-0.99, 0]], [0, 0]), ([[0, 0], [1, 1]], [0, -5])), tail(5) + tail(5 / 0.99)


def decoy():
    """The rival with the higher score is the further from failure."""
    return dense(([[0, 0], [0.01, 0], [0, 10]], [0, -0.06, -50])), tail(6) + tail(5)


def corner():
    """Four conditions at once, with a margin of exactly 0 on the whole event."""
    return dense((-torch.eye(4), [3] * 4), ([[0] * 4, [-1] * 4], [0, 0])), tail(3) ** 4


def dead_units():
    """No gradient anywhere near the clean input."""
    return dense((torch.eye(2), [-5, -5]), ([[0, 0], [1000, 1000]], [0, -0.01])), 2 * tail(5.00001)


def tiny_weights():
    return dense(([[1e-8, 0]], [0]), ([[0], [1e8]], [0, -5])), tail(5)


TRAPS = [two_sided, decoy, corner, dead_units, tiny_weights]


class Function(nn.Module):
    """Scores (0, margin(x)), in a form that is not a dense network."""

    def __init__(self, margin):
        super().__init__()
        self.margin = margin

    def forward(self, x):
        margin = self.margin(x)
        return torch.stack([torch.zeros_like(margin), margin], 1)


def audit(model, noise="gaussian:1", dim=None, **options):
    """Audit the zero input, whose label is 0."""
    dim = dim or model[0].in_features
    return nnrare.audit(model, torch.zeros(dim), noise, **{"label": 0, "device": "cpu", **options})


def replicate(model, noise, method, seeds, **settings):
    """Audits of the zero input, one for each seed."""
    audited = audited_input(model, torch.zeros(model[0].in_features), "cpu", label=0)
    problem, estimator = pose(audited, noise), parse_method(method)
    return [solve(problem, estimator, Settings(seed=seed, device="cpu", **settings)) for seed in range(seeds)]


def assert_near(estimate, truth, *, status=SOUND, width=0.5):
    """Within about 3.5 of the estimate's own standard errors, with this status and at most this relative half-width."""
    assert estimate.status in status, f"{estimate!r}: {estimate.warnings}"
    assert estimate.relative_half_width <= width, f"{estimate!r} is too wide"
    low, high = (1.8 * (end - estimate.log_probability) for end in estimate.log_interval)
    assert low <= math.log(truth) - estimate.log_probability <= high, f"{estimate!r} misses {truth:.4g}"


def assert_signed_off(estimate, truth):
    assert_near(estimate, truth, status=("guaranteed", "checked"))


def assert_covers(estimates, truth, confidence=0.95):
    """The intervals hold the truth as often as they claim, by a one-sided binomial test at 1%."""
    held = sum(estimate.interval[0] <= truth <= estimate.interval[1] for estimate in estimates)
    assert stats.binomtest(held, len(estimates), confidence, alternative="less").pvalue > 0.01, (held, len(estimates))
