"""What a data-set audit costs, how it gains from a second worker, and how it grows with the number of inputs.

Each figure comes from the whole `nnrare audit` command, start-up included. Run it on an idle machine.
Images differ in cost, so growth is measured on the same images, once and ten times over.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

import nnrare
from benchmarks.plain_loop import seconds_per_sample
from nnrare.study.rows import Row

SIGMA = 0.1
MOST_SAMPLES, LEAST_CHECKED, LEAST_SPEED_UP = 5e4, 0.95, 1.7
# What counts as linear time and as flat memory, over ten times the inputs.
MOST_TIME_GROWTH, MOST_MEMORY_GROWTH = 1.15, 1.15
_POLL_SECONDS = 0.05
_BUNDLED = 1000
_PARTS = ("cost", "workers", "growth")


@dataclass(frozen=True)
class Measured:
    """`megabytes` is the peak, which one hard run can set; `late_megabytes` is the median over the last quarter."""

    seconds: float
    megabytes: float
    late_megabytes: float
    rows: list[Row]


def save_images(folder: Path, count: int, repeats: int) -> Path:
    """The first bundled images, over and over. A .npy file is mapped, so its size does not count as memory."""
    data, path = nnrare.load_data(), folder / f"images-{repeats}.npy"
    np.save(path, np.stack([data.input(index).numpy() for index in range(count)] * repeats))
    np.save(path.with_suffix(".labels.npy"), [data.label(index) for index in range(count)] * repeats)
    return path


def measure(images: Path, workers: int | None = None) -> Measured:
    options = f"--index all --noise gaussian:{SIGMA} --rtol 0.2 --no-proof --device cpu".split()
    options += ["--data", str(images), "--labels", str(images.with_suffix(".labels.npy"))]
    options += ["--workers", str(workers)] if workers else []
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "results.jsonl"
        started = time.perf_counter()
        command = [sys.executable, "-m", "nnrare", "audit", *options, "--out", str(out)]
        process, held = psutil.Popen(command, stdout=subprocess.DEVNULL), []
        # The system's own peak starts from the parent's, and counts torch's mapped libraries, which would hide growth.
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                memory = process.memory_info()
                held.append((memory.rss - getattr(memory, "shared", 0)) / 1e6)
            time.sleep(_POLL_SECONDS)
        seconds = time.perf_counter() - started
        if process.returncode:
            sys.exit(f"nnrare audit {' '.join(options)} ended with code {process.returncode}")
        late = statistics.median(held[3 * len(held) // 4 :])
        return Measured(seconds, max(held), late, list(nnrare.read_results(out)))


def report(title: str, figure: str, target: str, met: bool) -> bool:
    print(f"{title:<44}{figure:>10}   {target:<16}{'met' if met else 'MISSED'}", flush=True)
    return met


def cost(alone: Measured) -> list[bool]:
    plain = seconds_per_sample(nnrare.load_model(), nnrare.load_data().input(0), SIGMA)
    samples, checked = alone.seconds / len(alone.rows) / plain, statistics.fmean(row.signable for row in alone.rows)
    print(f"plain loop: {1e6 * plain:.2f} µs a sample")
    return [
        report(
            "plain samples for each image", f"{samples:.2g}", f"at most {MOST_SAMPLES:.0e}", samples <= MOST_SAMPLES
        ),
        report("checked or guaranteed", f"{checked:.1%}", f"at least {LEAST_CHECKED:.0%}", checked >= LEAST_CHECKED),
    ]


def workers(alone: Measured, images: Path) -> list[bool]:
    one, two = (measure(images, count) for count in (1, 2))
    print(f"one worker: {one.seconds:.1f} s; two workers: {two.seconds:.1f} s")
    gains = {"one worker": one.seconds / two.seconds, "no workers": alone.seconds / two.seconds}
    same = len({tuple((row.log_probability, row.log_interval) for row in run.rows) for run in (alone, one, two)}) == 1
    return [
        *(
            report(
                f"speed of two workers over {title}",
                f"{gain:.2f}",
                f"at least {LEAST_SPEED_UP}",
                gain >= LEAST_SPEED_UP,
            )
            for title, gain in gains.items()
        ),
        report("the same numbers with 0, 1 and 2 workers", "yes" if same else "no", "yes", same),
    ]


def growth(alone: Measured, repeated: Path) -> list[bool]:
    large = measure(repeated)
    few, many = len(alone.rows), len(large.rows)
    print(f"{many:,} images: {large.seconds:.1f} s, {large.megabytes:.0f} MB")
    # Start-up is paid once, and would hide growth in a short run, so the results' own times are compared too.
    own = [statistics.fmean(row.to_dict()["seconds"] for row in run.rows) for run in (alone, large)]
    return [
        report(f"{title}, {many:,} over {few:,}", f"{ratio:.2f}", f"at most {most}", ratio <= most)
        for title, ratio, most in (
            ("time for each image", large.seconds / many / (alone.seconds / few), MOST_TIME_GROWTH),
            ("the same without start-up", own[1] / own[0], MOST_TIME_GROWTH),
            ("peak memory", large.megabytes / alone.megabytes, MOST_MEMORY_GROWTH),
            ("memory late in the run", large.late_megabytes / alone.late_megabytes, MOST_MEMORY_GROWTH),
        )
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=_BUNDLED, help="how many; growth is to ten times this")
    parser.add_argument("--only", choices=_PARTS, action="append", help="measure just this; may be repeated")
    arguments = parser.parse_args()
    if not 1 <= arguments.images <= _BUNDLED:
        parser.error(f"--images must be from 1 to {_BUNDLED}, the number that are bundled")
    parts, met = arguments.only or _PARTS, []
    with tempfile.TemporaryDirectory() as name:
        images = save_images(Path(name), arguments.images, 1)
        alone = measure(images)
        print(f"{arguments.images:,} images: {alone.seconds:.1f} s, {alone.megabytes:.0f} MB")
        if "cost" in parts:
            met += cost(alone)
        if "workers" in parts:
            met += workers(alone, images)
        if "growth" in parts:
            met += growth(alone, save_images(Path(name), arguments.images, 10))
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
