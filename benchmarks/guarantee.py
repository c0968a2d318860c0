"""How often the dense MNIST networks get the guarantee, and how fast, on one thread. Run it on an idle machine.

With --beside, another checkout audits each image in turn with this one. It exits 1 if a target is missed.
"""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from benchmarks.common import print_table, print_verdicts
from nnrare.sampling.covers.planning import NEGLIGIBLE
from nnrare.support.bundled import MODELS

_RTOL, _LEAST_GUARANTEED = 0.2, 0.9
# It runs in each checkout, so it uses only what every release has.
_AUDITOR = """
import json, sys, time, warnings
import nnrare
warnings.simplefilter("ignore")
data = nnrare.load_data()
for line in sys.stdin:
    path, index, noise, clip, rtol = json.loads(line)
    model, x = nnrare.load_model(path), data.input(index).flatten()
    started = time.perf_counter()
    result = nnrare.audit(model, x, noise, clip=clip, rtol=rtol, seed=index, device="cpu")
    seconds = time.perf_counter() - started
    print(json.dumps([seconds, result.status, result.relative_half_width, result.interval[1]]), flush=True)
"""


class Case(NamedTuple):
    """`speed_up` is the target beside the other checkout. Without one, that checkout is not run."""

    network: str
    noise: str
    clip: tuple[float, float] | None
    speed_up: float | None

    def __str__(self) -> str:
        return f"{self.network}, {self.noise}" + ", clipped" * bool(self.clip)


class Audited(NamedTuple):
    seconds: float
    status: str
    relative_half_width: float
    top: float

    @property
    def is_guaranteed(self) -> bool:
        return self.status == "guaranteed" and (self.relative_half_width <= _RTOL or self.top < NEGLIGIBLE)


CASES = [
    Case("mlp_20x20", "gaussian:0.08", None, 1),
    Case("mlp_100", "gaussian:0.08", None, 3),
    *(Case(network, "gaussian:0.08", (0, 1), 5) for network in ("mlp_20x20", "mlp_100")),
    *(Case(network, "uniform:0.15", None, None) for network in ("mlp_20x20", "mlp_100")),
]


@contextmanager
def auditor(checkout: Path) -> Iterator[subprocess.Popen[str]]:
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    environment = {**os.environ, **threads, "PYTHONPATH": str(checkout.absolute())}
    command, pipe = [sys.executable, "-P", "-c", _AUDITOR], subprocess.PIPE
    with subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, text=True) as process:
        yield process


def audit(process: subprocess.Popen[str], case: Case, index: int) -> Audited:
    assert process.stdin
    assert process.stdout
    job = [str(MODELS / f"{case.network}.safetensors"), index, case.noise, case.clip, _RTOL]
    print(json.dumps(job), file=process.stdin, flush=True)
    return Audited(*json.loads(process.stdout.readline()))


def row(case: Case, processes: list[subprocess.Popen[str]], images: int, verdicts: dict[str, bool]) -> list[str]:
    processes = processes if case.speed_up else processes[:1]
    for process in processes:
        audit(process, case, 0)  # the first audit of a kind also imports its methods
    turns = [[audit(process, case, index) for process in processes] for index in tqdm(range(images), disable=None)]
    shares = [sum(each.is_guaranteed for each in own) / images for own in zip(*turns, strict=True)]
    seconds = [sum(each.seconds for each in own) / images for own in zip(*turns, strict=True)]
    verdicts[f"{case}: {shares[0]:.0%} guaranteed"] = shares[0] >= _LEAST_GUARANTEED
    cells = [str(case), f"{shares[0]:.0%}", f"{seconds[0]:.2g}"]
    if len(processes) == 1 or not case.speed_up:
        return [*cells, "", "", ""]
    ratio = seconds[1] / seconds[0]
    verdicts[f"{case}: {ratio:.3g} times as fast, for a target of {case.speed_up}"] = ratio >= case.speed_up
    return [*cells, f"{shares[1]:.0%}", f"{seconds[1]:.2g}", f"{ratio:.3g}"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, metavar="FOLDER", help="a checkout of release 0.1.0")
    parser.add_argument("--images", type=int, default=100)
    parser.add_argument("--only", default="", metavar="TEXT", help="just the cases whose names end in this")
    options, verdicts = parser.parse_args(), dict[str, bool]()
    if options.beside and not (options.beside / "nnrare").is_dir():
        parser.error(f"{options.beside} has no folder nnrare; make one with git worktree add")
    with ExitStack() as stack:
        checkouts = filter(None, [Path(__file__).parents[1], options.beside])
        processes = [stack.enter_context(auditor(checkout)) for checkout in checkouts]
        columns = ["case", "guaranteed", "seconds an image", "the other's share", "its seconds", "times as fast"]
        cases = [case for case in CASES if str(case).endswith(options.only)]
        print_table(columns, (row(case, processes, options.images, verdicts) for case in cases))
    return not print_verdicts(verdicts)


if __name__ == "__main__":
    sys.exit(main())
