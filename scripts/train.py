"""Train the project's networks on MNIST, with pixels in 0..1.

python scripts/train.py [NAME...] [--data FOLDER] [--out FOLDER] [--seed N]
"""

import argparse
import itertools
import math
import runpy
import warnings
from pathlib import Path

import torch
from safetensors.torch import save_file
from torch import Tensor, nn

from nnrare.datasets import load_data
from nnrare.datasets.idx import find_split
from nnrare.datasets.images.mnist import fetch_mnist
from nnrare.networks.formats.mlp import DENSE_RELU
from nnrare.support.bundled import MODELS
from nnrare.support.errors import InputError, NnrareWarning

DENSE = {"mlp_20x20": (784, 20, 20, 10), "mlp_100": (784, 100, 10), "mlp_256x256": (784, 256, 256, 10)}
BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
CONVOLUTIONAL = {"cnn": (MODELS / "cnn.py", "SmallCNN"), "resnet": (BENCHMARKS / "resnet.py", "ResNet20")}
NAMES = (*DENSE, *CONVOLUTIONAL)
BUNDLED = ("mlp_20x20", "mlp_100", "cnn")
BATCH_SIZE = 128
PEAK_LEARNING_RATE = 3e-3


def read_split(folder: Path, split: str) -> tuple[Tensor, Tensor]:
    file = find_split(folder, split)
    if file is None:
        raise InputError(f"{folder} holds no IDX files; pass the folder of MNIST's four files with --data")
    with warnings.catch_warnings(action="ignore", category=NnrareWarning):
        data = load_data(file)
    if not data.labelled:
        raise InputError(f"{file} has no labels file beside it; pass the folder of MNIST's four files with --data")
    rows = range(len(data))
    return torch.stack([data.input(row).flatten() for row in rows]), torch.tensor([data.label(row) for row in rows])


def build(name: str) -> tuple[nn.Module, tuple[int, ...]]:
    """An untrained network, and the shape of its input."""
    if name not in DENSE:
        file, kind = CONVOLUTIONAL[name]
        return runpy.run_path(str(file))[kind](), (1, 28, 28)
    layers = [layer for pair in itertools.pairwise(DENSE[name]) for layer in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1]), DENSE[name][:1]


def train(model: nn.Module, images: Tensor, labels: Tensor, epochs: int) -> None:
    optimizer = torch.optim.AdamW(model.parameters())
    steps = epochs * math.ceil(len(images) / BATCH_SIZE)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, PEAK_LEARNING_RATE, total_steps=steps)
    for _ in range(epochs):
        for batch in torch.randperm(len(images)).split(BATCH_SIZE):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
            optimizer.step()
            schedule.step()


def main() -> None:
    parser = argparse.ArgumentParser(description="Train the project's networks on MNIST.")
    parser.add_argument("names", nargs="*", default=BUNDLED, help=f"of {', '.join(NAMES)} (default: the bundled)")
    parser.add_argument("--data", type=Path, help="a folder of MNIST's IDX files (default: download them)")
    parser.add_argument("--out", type=Path, help="where the networks go (default: models/; resnet: benchmarks/)")
    parser.add_argument("--epochs", type=int, help="default: 8; resnet: 1")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"there is no network {unknown.pop()!r}; choose from {', '.join(NAMES)}")
    try:
        folder = options.data or fetch_mnist()
        (images, labels), (test_images, test_labels) = read_split(folder, "train"), read_split(folder, "test")
    except InputError as error:
        parser.error(str(error))
    # The order of a sum depends on the number of threads, and so would the weights.
    torch.set_num_threads(1)
    for name in options.names:
        # The residual network is slow to train, and too large to install with the package.
        out, epochs = (BENCHMARKS, 1) if name == "resnet" else (MODELS, 8)
        out = options.out or out
        out.mkdir(parents=True, exist_ok=True)
        torch.manual_seed(options.seed)
        model, shape = build(name)
        train(model, images.view(-1, *shape), labels, epochs if options.epochs is None else options.epochs)
        model.eval().requires_grad_(False)
        scores = torch.cat([model(batch) for batch in test_images.view(-1, *shape).split(BATCH_SIZE)])
        accuracy = (scores.argmax(dim=1) == test_labels).double().mean()
        save_file(model.state_dict(), out / f"{name}.safetensors", metadata=DENSE_RELU if name in DENSE else None)
        print(f"{name}: {accuracy:.2%} of {len(test_labels):,} test images")


if __name__ == "__main__":
    main()
