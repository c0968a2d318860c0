"""Time the exact search, crude sampling and the default audit on the bundled 784-20-20-10 network.

Everything runs on one thread, on the first ten MNIST test images that the network classifies right, and is reported
as a ratio to a peer timed in the same run. Run it on an idle machine. It exits 1 if a target is missed.
"""

import argparse
import statistics
import sys
import time
from collections.abc import Callable
from typing import TypeVar

import torch
from plain_loop import seconds_per_sample
from threadpoolctl import threadpool_limits
from torch import Tensor, nn

import nnrare
from nnrare.api import make_subject
from nnrare.points.exact import ExactSearch

Result = TypeVar("Result")

_SIGMA = 0.1
_POINTS = 100
_CRUDE_SAMPLES = 3_000_000
_COLUMNS = ("tree s", "cvxpy s", "tree/cvxpy", "tight cvxpy s", "loop µs", "crude/loop", "audit/sample")


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def measure(model: nn.Module, x: Tensor) -> tuple[float, ...]:
    network = make_subject(model, x, "cpu").reduction[0].network
    many, tree = timed(lambda: ExactSearch(network).find(_POINTS))
    # The same bounds: those of the least ball that holds the tree's points. The tree itself had to find that size.
    ball = many.points[-1].distance
    one, program = timed(lambda: ExactSearch(network).find(1, solver="cvxpy", radius=ball))
    _, tight = timed(lambda: ExactSearch(network).find(1, solver="cvxpy"))
    if not (many.proven and one.proven and abs(one.points[0].distance / many.points[0].distance - 1) < 1e-4):
        raise RuntimeError("the solvers did not both prove the same first point")
    noise, loop = nnrare.Gaussian(_SIGMA), seconds_per_sample(model, x, _SIGMA)
    _, crude = timed(lambda: nnrare.audit(model, x, noise, method="crude", samples=_CRUDE_SAMPLES, device="cpu"))
    _, audit = timed(lambda: nnrare.audit(model, x, noise, device="cpu"))
    return tree, program, tree / program, tight, 1e6 * loop, loop * _CRUDE_SAMPLES / crude, audit / loop


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", help="another dense ReLU network for MNIST")
    parser.add_argument("--images", type=int, default=10)
    options = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    model, data = nnrare.load_model(options.model), nnrare.load_data()
    right = [
        i for i in range(10 * options.images) if int(model(data.input(i).reshape(1, -1)).argmax()) == data.label(i)
    ]
    nnrare.dominating_points(nn.Linear(2, 2), torch.zeros(2), count=1, solver="cvxpy")  # keeps imports out of the times
    print(f"{'image':>6}", *(f"{column:>13}" for column in _COLUMNS))
    rows = []
    for index in right[: options.images]:
        rows.append(measure(model, data.input(index)))
        print(f"{index:>6}", *(f"{value:>13.3g}" for value in rows[-1]), flush=True)
    medians = [statistics.median(column) for column in zip(*rows, strict=True)]
    print("median", *(f"{value:>13.3g}" for value in medians), end="\n\n")
    targets = {
        f"{_POINTS} points by the tree beat one by cvxpy on every image": max(row[2] for row in rows) < 1,
        "and take a fifth of its time at the median": medians[2] <= 0.2,
        "crude sampling is 20 times the plain loop on every image": min(row[5] for row in rows) >= 20,
        "the default audit costs at most 5e5 plain samples at the median": medians[6] <= 5e5,
    }
    for target, met in targets.items():
        print("met   " if met else "MISSED", target)
    return not all(targets.values())


if __name__ == "__main__":
    sys.exit(main())
