"""Other people's models, against the accuracies measured with onnxruntime and their authors' own classes."""

import warnings

import pytest
import torch

from nnrare.audits.task.check import check_preprocessing
from nnrare.datasets import load_data
from nnrare.networks import load_model, prepare

CPU = torch.device("cpu")
pytestmark = pytest.mark.filterwarnings("ignore::nnrare.support.errors.NnrareWarning")


@pytest.fixture(scope="module")
def mnist(shared):
    with warnings.catch_warnings(action="ignore"):
        return load_data(shared / "mnist")


@pytest.fixture(scope="module")
def first_2000(mnist):
    return torch.stack([mnist.input(i).flatten() for i in range(2000)]), torch.tensor([*map(mnist.label, range(2000))])


@pytest.mark.parametrize(
    ("name", "right", "dense"),
    [
        ("mnist-net_256x2.onnx", 1948, True),
        ("mnist_relu_9_200.onnx", 1873, True),
        ("ffnnSIGMOID__Point_6x200.onnx", 1940, False),
        ("Convnet_avgpool.onnx", 1939, False),
        ("mnist_300_200_100.onnx", 1908, True),
        ("mnist_zoo.onnx", 1966, False),
        ("mnist2x10.onnx", 1805, True),
        ("model_dnn2.pt", 1922, True),
        ("mnist_fc_3layer.pth", 1934, True),
        ("epoch=9-step=18750.ckpt", 1723, True),
    ],
)
def test_accuracy(shared, first_2000, name, right, dense):
    x, labels = first_2000
    network = prepare(load_model(shared / "third-party" / name), (1, 28, 28), CPU)
    assert (network.predict(2 * x - 1 if "300" in name else x) == labels).sum() == right
    assert (network.dense is not None, network.differentiable, network.floored) == (dense, True, "9_200" in name)


@pytest.mark.parametrize(
    ("name", "shape", "classes", "dense"),
    [("ACASXU_run2a_1_1_batch_2000.onnx", (5,), 5, True), ("cifar_deep_kw.onnx", (3, 32, 32), 10, False)],
)
def test_other_tasks(shared, name, shape, classes, dense):
    network = prepare(load_model(shared / "third-party" / name), shape, CPU)
    assert (network.classes, network.dense is not None, network.differentiable) == (classes, dense, True)


def test_convolutions_load_through_the_users_class(shared, first_2000, tmp_path):
    (tmp_path / "model.py").write_text(
        "from torch.nn import *\n"
        "net = Sequential(Conv2d(1, 16, 4, 2, 1), ReLU(), Conv2d(16, 32, 4, 2, 1), ReLU(), Flatten(),"
        " Linear(1568, 100), ReLU(), Linear(100, 10))"
    )
    model = load_model(f"{tmp_path}/model.py:net", weights=shared / "third-party" / "mnist_a_adv.pth")
    x, labels = first_2000
    assert (prepare(model, (784,), CPU).predict(x) == labels).sum() == 1905


def test_a_model_trained_on_another_range_is_noticed(shared, mnist):
    network = prepare(load_model(shared / "third-party" / "mnist_300_200_100.onnx"), mnist.shape, CPU)
    (warning,) = check_preprocessing(network, mnist).warnings
    assert warning.endswith("pass --normalize 0.5,0.5")
    assert check_preprocessing(network, mnist, normalize=(0.5, 0.5)).warnings == []
