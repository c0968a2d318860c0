"""What a Gaussian proposal costs when the law is standard normal.

From Beh, Shadmi and Simatos, "Insight from the Kullback-Leibler divergence into adaptive importance sampling schemes
for rare event analysis in high dimension", and Chatterjee and Diaconis, "The sample size required in importance
sampling": a proposal needs about exp(D) samples, where D is the divergence of the law given failure from it.
"""

import math

import numpy as np
from scipy.special import digamma, log_ndtr

from nnrare.stats.spiked import SpikedGaussian
from nnrare.support.arrays import Array
from nnrare.support.errors import InputError

#: The weights' variance is finite, whatever the failure set, only if every variance of the proposal is above this.
CRITICAL_VARIANCE = 0.5


def finite_moments(proposal: SpikedGaussian) -> float:
    """The order below which every moment of the weights is finite. Their Pareto shape is its reciprocal."""
    smallest = proposal.smallest_variance
    return 1 / (1 - smallest) if smallest < 1 else math.inf


def has_finite_variance(proposal: SpikedGaussian) -> bool:
    return proposal.smallest_variance > CRITICAL_VARIANCE


def half_space_moments(normal: Array, height: float) -> SpikedGaussian:
    """The mean and covariance of the law given `normal @ x >= height`, for a unit normal: the best Gaussian."""
    mean = math.exp(-(height**2) / 2 - float(log_ndtr(-height))) / math.sqrt(2 * math.pi)
    return SpikedGaussian(mean * normal, normal[None], np.array([1 - mean * (mean - height)]))


def divergence(proposal: SpikedGaussian, moments: SpikedGaussian, log_probability: float) -> float:
    """The Kullback-Leibler divergence of the law given an event from the proposal.

    A log weight is quadratic, so its mean over the event depends on the event only through `moments`, its mean and
    covariance. With the standard normal's moments and a log probability of 0, it is the whole law's divergence.
    """
    spread = moments.variances_along(proposal.directions) @ (1 / proposal.variances - 1)
    return float(proposal.log_weights(moments.mean[None])[0] + spread / 2 - log_probability)


def sampled_divergence(log_weights: Array, log_probability: float) -> float:
    """`divergence`, from the log weights at failures that were found without the proposal."""
    return max(float(log_weights.mean()) - log_probability, 0.0)


def expected_fit_divergence(target: SpikedGaussian, samples: int) -> float:
    """The mean divergence of the whole law from a full Gaussian fit to this many draws of `target`.

    This is the paper's Proposition 1.6, by the moments of the Wishart law. It stays bounded as the dimension grows
    only if the sample grows like its square.
    """
    dim = len(target.mean)
    if samples <= dim + 2:
        raise InputError(f"a full fit in {dim} dimensions has a finite mean divergence only from {dim + 3} samples")
    log_determinant = digamma((samples - np.arange(1, dim + 1)) / 2).sum() + dim * math.log(2 / samples)
    log_determinant += np.log(target.variances).sum()
    excess_precision = (1 + (target.directions @ target.mean) ** 2) @ (1 / target.variances - 1)
    quadratic = dim + target.mean @ target.mean + excess_precision + dim / samples
    return float(log_determinant + quadratic * samples / (samples - dim - 2) - dim) / 2
