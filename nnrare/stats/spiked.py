"""A Gaussian that differs from the standard one in its mean and along a few directions, and its fit to a sample.

This is the projected covariance of Beh, Shadmi and Simatos, "Insight from the Kullback-Leibler divergence into
adaptive importance sampling schemes for rare event analysis in high dimension". With no directions it is a plain
shift, and with as many as there are dimensions it is any Gaussian.
"""

from dataclasses import dataclass

import numpy as np

from nnrare.support.arrays import Array

# A sample with fewer points than dimensions has variances of 0, which no density can have.
_LEAST_VARIANCE = 1e-6


@dataclass(frozen=True)
class SpikedGaussian:
    """A mean [dim], orthonormal directions [rank, dim], the variances [rank] along them, and variance 1 elsewhere."""

    mean: Array
    directions: Array
    variances: Array

    @classmethod
    def shifted(cls, mean: Array) -> "SpikedGaussian":
        return cls(mean, np.empty((0, len(mean))), np.empty(0))

    @property
    def smallest_variance(self) -> float:
        return float(self.variances.min(initial=1 if len(self.variances) < len(self.mean) else np.inf))

    def variances_along(self, directions: Array) -> Array:
        """The variance along each of these unit vectors [k, dim]."""
        return 1 + (directions @ self.directions.T) ** 2 @ (self.variances - 1)

    def from_normal(self, z: Array) -> Array:
        """Map standard normal draws [n, dim] to this law."""
        return z + self.mean + (z @ self.directions.T * (np.sqrt(self.variances) - 1)) @ self.directions

    def log_weights(self, x: Array) -> Array:
        """The log of the standard normal density over this one, at x [n, dim]."""
        along = x @ self.directions.T - self.directions @ self.mean
        spikes = along**2 @ (1 / self.variances - 1) + np.log(self.variances).sum()
        return (self.mean @ self.mean + spikes) / 2 - x @ self.mean


@dataclass(frozen=True)
class WeightedSample:
    """Points x [n, dim] with weights [n] that add up to 1."""

    x: Array
    weights: Array

    @classmethod
    def of(cls, x: Array, log_weights: Array | None = None) -> "WeightedSample":
        weights = np.ones(len(x)) if log_weights is None else np.exp(log_weights - log_weights.max())
        return cls(x, weights / weights.sum())

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights @ self.weights))

    @property
    def mean(self) -> Array:
        return self.weights @ self.x

    def mean_direction(self) -> Array:
        """The mean's unit vector [1, dim], or no direction if the mean is 0."""
        mean = self.mean[None]
        return mean / np.linalg.norm(mean) if mean.any() else mean[:0]

    def ranked_eigenvectors(self) -> Array:
        """The covariance's eigenvectors [dim, dim], first those along which it diverges most from the identity."""
        spread = self.x - self.mean
        spread *= np.sqrt(self.weights)[:, None]
        values, vectors = np.linalg.eigh(spread.T @ spread)
        values = np.maximum(values, _LEAST_VARIANCE)
        return vectors.T[np.argsort(np.log(values) - values)]

    def fit(self, directions: Array, floor: float = 0.0) -> SpikedGaussian:
        """The Gaussian with this sample's mean, and its variances along the directions, none under the floor."""
        mean = self.mean
        variances = self.weights @ (self.x @ directions.T - directions @ mean) ** 2
        return SpikedGaussian(mean, directions, np.maximum(variances, max(floor, _LEAST_VARIANCE)))
