"""A perturbation that is not additive, with a dimension of its own, through every entry point."""

import math

import numpy as np
import pytest
import torch

import nnrare
from nnrare.perturbations import NOISES, Perturbation
from tests.cases import assert_signed_off, dense, tail


class Gain(Perturbation):
    """Multiplies the whole input by one log-normal factor."""

    def __init__(self, sigma):
        self.law = nnrare.Gaussian(sigma)

    @property
    def spec(self):
        return f"gain:{self.law.sigma:g}"

    def dim(self, shape):
        return 1

    def __call__(self, x, draws):
        return x * draws.exp().view(-1, *[1] * x.ndim)


MODEL, X = dense(([[0] * 4, [1] * 4], [0, -4 * math.e])), torch.ones(2, 2)


def test_its_probability_and_its_examples():
    result = nnrare.audit(MODEL, X, Gain(0.2), rtol=0.1)
    assert_signed_off(result, tail(5))
    assert result.noise == "gain:0.2"
    assert result.examples.mean == pytest.approx([math.e - 1 + 0.1] * 4, abs=0.05)


def test_clipping_and_then_normalising_follow_it():
    options = {"normalize": (0, 0.5), "label": 0, "rtol": 0.1, "max_evaluations": 1e5}
    assert_signed_off(nnrare.audit(MODEL, X / 2, Gain(0.5), clip=(0, 1.4), **options), tail(2))
    assert nnrare.audit(MODEL, X / 2, Gain(0.5), clip=(0, 1.3), **options).probability == 0


def test_one_line_names_it_for_data_sets_and_gates(monkeypatch):
    monkeypatch.setitem(NOISES, "gain", (Gain, ("SIGMA",)))
    for limit, passed in ((1e-5, True), (1e-8, False)):
        results = nnrare.audit_dataset(MODEL, np.ones((1, 2, 2), np.float32), "gain:0.2", gate=nnrare.Gate(limit))
        assert results.passed is passed
