"""How far the exact search gets in a minute, on one thread. Run it on an idle machine.

With --cvxpy, it times the tree against the mixed-integer program on the bundled 784-20-20-10 network instead, and
exits 1 if a target is missed.
"""

import argparse
import statistics
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import Tensor, nn

import nnrare
from benchmarks.common import print_table, print_verdicts, use_one_thread
from nnrare.audits.input import audited_input
from nnrare.networks import DenseNetwork
from nnrare.proof.exact import ExactSearch, FoundPoints
from nnrare.support.bundled import MODELS
from nnrare.support.counts import MOST_POINTS

_MODELS = (MODELS / "mlp_100.safetensors", Path("out/mlp_256x256.safetensors"))
_TRAINING = "python scripts/train.py mlp_256x256 --out out"
_POINTS = 100


def reach(model: nn.Module, x: Tensor, seconds: float) -> tuple[str, ...]:
    found = nnrare.dominating_points(model, x, count=MOST_POINTS, max_seconds=seconds)
    nearest = found.points[0].distance if found.points else ExactSearch(_reduced(model, x)).nearest_known
    return f"{len(found.points):,}", f"{found.radius:.4f}", f"{nearest:.4f}", f"{found.radius / nearest:.3f}"


def race(network: DenseNetwork) -> tuple[float, float, float]:
    """Seconds for the tree's many points, for cvxpy's one in the ball that holds those, and for it in its own ball."""
    many, tree = _timed(network, _POINTS)
    one, program = _timed(network, 1, solver="cvxpy", radius=many.points[-1].distance)
    _, tight = _timed(network, 1, solver="cvxpy")
    if not (many.proven and one.proven and abs(one.points[0].distance / many.points[0].distance - 1) < 1e-4):
        raise RuntimeError("the solvers did not both prove the same first point")
    return tree, program, tight


def compare_solvers(images: Sequence[Tensor]) -> bool:
    model = nnrare.load_model()
    networks = [_reduced(model, x) for x in images]
    _timed(networks[0], 1, solver="cvxpy")  # keeps imports out of the times
    times = list(map(race, networks))
    shares = [tree / program for tree, program, _ in times]
    figures = {
        f"seconds for {_POINTS} points by the tree": [tree for tree, _, _ in times],
        "that over one point by cvxpy, in the same ball": shares,
        "that over one point by cvxpy, in a tight ball": [tree / tight for tree, _, tight in times],
    }
    rows = [(name, f"{statistics.median(values):.2f}", f"{max(values):.2f}") for name, values in figures.items()]
    print_table(("figure", "median", "worst image"), rows)
    return print_verdicts({
        f"{_POINTS} points by the tree beat one by cvxpy on every image": max(shares) < 1,
        "and take a fifth of its time at the median": statistics.median(shares) <= 0.2,
    })  # fmt: skip


def _reduced(model: nn.Module, x: Tensor) -> DenseNetwork:
    return audited_input(model, x, "cpu").reduction.search.network


def _timed(network: DenseNetwork, count: int, **options: Any) -> tuple[FoundPoints, float]:
    started = time.perf_counter()
    return ExactSearch(network).find(count, **options), time.perf_counter() - started


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", type=Path, default=_MODELS, help="dense ReLU networks for MNIST")
    parser.add_argument("--images", nargs="+", type=int, help="test images (default: 0 and 1; 0 to 9 with --cvxpy)")
    parser.add_argument("--seconds", type=float, default=60, help="for each network and image")
    parser.add_argument("--cvxpy", action="store_true", help="time the two solvers against each other")
    options = parser.parse_args()
    use_one_thread()
    data = nnrare.load_data()
    images = {index: data.input(index) for index in options.images or range(10 if options.cvxpy else 2)}
    if options.cvxpy:
        return not compare_solvers(list(images.values()))
    if missing := [path for path in options.models if not path.is_file()]:
        parser.error(f"{missing[0]} does not exist; the 784-256-256-10 network is made by `{_TRAINING}`")
    models = {path.stem: nnrare.load_model(path) for path in options.models}
    print_table(
        ("network", "image", "points proved", "radius proved", "nearest failure known", "radius over that"),
        (
            (name, index, *reach(model, x, options.seconds))
            for name, model in models.items()
            for index, x in images.items()
        ),
    )
    return 0


if __name__ == "__main__":
    sys.exit(main())
