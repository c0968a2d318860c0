"""Inputs and their labels: MNIST, IDX files, arrays, images, tables and torch's data sets."""

from nnrare.datasets.dataset import Dataset
from nnrare.datasets.loading import load_data
from nnrare.datasets.preprocessing import flat_normalization

__all__ = ["Dataset", "flat_normalization", "load_data"]
