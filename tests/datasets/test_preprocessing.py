from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

from nnrare.audits.task.check import CleanAccuracy, check_preprocessing
from nnrare.datasets import flat_normalization, load_data
from nnrare.networks import load_model, prepare
from nnrare.support.errors import InputError

CPU = torch.device("cpu")


class TrainedOn(nn.Module):
    """The bundled network, as if it had been trained on (x - mean) / std."""

    def __init__(self, mean, std):
        super().__init__()
        self.network, self.mean, self.std = load_model(), mean, std

    def forward(self, x):
        return self.network((x * self.std + self.mean - 0.1).clamp(0, 1))


def check(model=None, data=None, **options):
    data = data or load_data()
    return check_preprocessing(prepare(model or load_model(), data.shape, CPU), data, **options)


def relabelled(folder, change):
    mnist = load_data()
    np.savez(folder / "d.npz", x=[mnist.input(i) for i in range(200)], y=[change(mnist.label(i)) for i in range(200)])
    return load_data(folder / "d.npz")


@pytest.mark.parametrize(
    ("mean", "std", "remedy"), [(1, -1, "pass --normalize 1,-1"), (0, 1 / 255, "pass --no-rescale")]
)
def test_a_better_preprocessing_is_named(mean, std, remedy):
    (warning,) = check(TrainedOn(mean, std)).warnings
    assert remedy in warning
    fixed = check(TrainedOn(mean, std), normalize=(mean, std))
    assert fixed.accuracy > 0.94
    assert fixed.warnings == []


def test_a_needless_normalisation_is_named():
    assert check(normalize=(0.5, 0.5)).warnings[0].endswith("leave out --normalize")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda label: (label + 3) % 10, "numbered differently in the model"),
        (lambda label: label + 1, "labels less one"),
        (lambda label: label * 5, "label 45, but the model has only 10 classes"),
    ],
)
def test_labels_that_do_not_suit_the_model(tmp_path, change, message):
    (warning,) = check(data=relabelled(tmp_path, change)).warnings
    assert message in warning


def test_data_outside_the_clip():
    assert "spans 0..1, beyond --clip 0,0.9" in check(clip=(0, 0.9)).warnings[0]
    assert check(clip=(0, 1)).warnings == []


def test_unlabelled_and_unreadable_inputs_are_not_counted(tmp_path):
    x = np.stack([load_data().input(0), np.full((1, 28, 28), np.nan)])
    np.savez(tmp_path / "a.npz", x=x)
    np.savez(tmp_path / "b.npz", x=x, y=[7, 7])
    assert check(data=load_data(tmp_path / "a.npz")) == CleanAccuracy(None, 0, [])
    assert check(data=load_data(tmp_path / "b.npz")) == CleanAccuracy(1.0, 1, [])


def test_a_costly_model_is_shown_few_inputs():
    network, seen = prepare(load_model(), (784,), CPU), []
    costly = replace(network, cost=1e9, _scores=lambda x: seen.append(len(x)) or torch.zeros(len(x), 10))
    assert check_preprocessing(costly, load_data()).count == 9
    assert sum(seen) <= 20


@pytest.mark.parametrize(
    ("mean", "shape", "expected"),
    [
        (2, (1, 2, 2), [2, 2, 2, 2]),
        ([1, 2, 3], (3, 1, 2), [1, 1, 2, 2, 3, 3]),
        ([1, 2, 3], (1, 2, 3), [1, 2, 3, 1, 2, 3]),
        (np.array([1, 2, 3]), (3,), [1, 2, 3]),
    ],
)
def test_normalisation_is_spread_over_the_features(mean, shape, expected):
    assert [part.tolist() for part in flat_normalization((mean, 0.5), shape)] == [expected, [0.5] * len(expected)]


@pytest.mark.parametrize("normalize", [(0, 0), (float("nan"), 1), (0.5,), 0.5, ("a", 1), ([1, 2], 1)])
def test_a_bad_normalisation_is_refused(normalize):
    with pytest.raises(InputError, match="normalize"):
        flat_normalization(normalize, (3, 4, 4))
