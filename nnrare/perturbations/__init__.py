"""Perturbations: how random draws turn a clean input into noisy ones."""

from nnrare.perturbations.base import Changes, Stage
from nnrare.perturbations.chain import Chain, ChainDraws
from nnrare.perturbations.own import Perturbation
from nnrare.perturbations.space import InputSpace

__all__ = ["Chain", "ChainDraws", "Changes", "InputSpace", "Perturbation", "Stage"]
