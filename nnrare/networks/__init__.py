"""Classifiers: reading them from files, and preparing them as batched score functions."""

from nnrare.networks.dense import DenseNetwork
from nnrare.networks.loading import load_model, model_fingerprint, model_title
from nnrare.networks.network import Network, prepare
from nnrare.networks.scoring import OutputReading

__all__ = ["DenseNetwork", "Network", "OutputReading", "load_model", "model_fingerprint", "model_title", "prepare"]
