"""Test Beh, Shadmi and Simatos's rates for adaptive importance sampling in high dimension, and try it on MNIST."""

import sys

from nnrare.papers import adaptive_importance_sampling as paper
from nnrare.papers.common import run_script

EXPERIMENTS = {
    "dimension": paper.dimension,
    "fitting-sample": paper.fitting_sample,
    "proposition-1.6": paper.sharp_threshold,
    "finite-variance": paper.finite_variance,
    "cross-entropy": paper.cross_entropy,
    "mnist": paper.mnist,
}

if __name__ == "__main__":
    sys.exit(run_script(__doc__, EXPERIMENTS))
