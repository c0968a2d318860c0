"""Inputs and their labels: MNIST, IDX files, arrays, images and tables."""

from nnrare.datasets.dataset import Dataset
from nnrare.datasets.loading import load_data
from nnrare.datasets.preprocessing import flat_normalization
from nnrare.datasets.task.check import CleanAccuracy, check_preprocessing
from nnrare.datasets.task.lone_output import logit_doubt

__all__ = ["CleanAccuracy", "Dataset", "check_preprocessing", "flat_normalization", "load_data", "logit_doubt"]
