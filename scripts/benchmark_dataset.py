"""What a data-set audit costs, how it gains from a second worker, and how it grows with the number of inputs.

Each figure comes from the whole `nnrare audit` command, start-up included. Run it on an idle machine.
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

import psutil
from plain_loop import seconds_per_sample

import nnrare
from nnrare.study.rows import Row

SIGMA = 0.1
MOST_SAMPLES, LEAST_CHECKED, LEAST_SPEED_UP = 5e4, 0.95, 1.7
# What counts as linear time and as flat memory, over ten times the inputs.
MOST_TIME_GROWTH, MOST_MEMORY_GROWTH = 1.15, 1.15
_POLL_SECONDS = 0.05


@dataclass(frozen=True)
class Measured:
    seconds: float
    megabytes: float
    rows: list[Row]


def measure(inputs: int, data: str | None, workers: int | None = None) -> Measured:
    options = [
        "--index",
        f"0:{inputs}",
        "--noise",
        f"gaussian:{SIGMA}",
        "--rtol",
        "0.2",
        "--no-proof",
        "--device",
        "cpu",
    ]
    options += ["--data", data] if data else []
    options += ["--workers", str(workers)] if workers else []
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "results.jsonl"
        started = time.perf_counter()
        command = [sys.executable, "-m", "nnrare", "audit", *options, "--out", str(out)]
        process, peak = psutil.Popen(command, stdout=subprocess.DEVNULL), 0
        # The system's own peak starts from the parent's, and counts torch's mapped libraries, which would hide growth.
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                memory = process.memory_info()
                peak = max(peak, memory.rss - getattr(memory, "shared", 0))
            time.sleep(_POLL_SECONDS)
        seconds = time.perf_counter() - started
        if process.returncode:
            sys.exit(f"nnrare audit {' '.join(options)} ended with code {process.returncode}")
        return Measured(seconds, peak / 1e6, list(nnrare.read_results(out)))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="a folder of MNIST's IDX files; without it, images beyond 999 are downloaded")
    parser.add_argument("--quick", action="store_true", help="10 and 100 images: it tries the script, not the targets")
    arguments = parser.parse_args()
    few, many = (10, 100) if arguments.quick else (1000, 10_000)
    missed = []

    def report(title: str, figure: str, target: str, met: bool) -> None:
        print(
            f"{title:<44}{figure:>10}   {target:<16}{'' if arguments.quick else 'met' if met else 'MISSED'}", flush=True
        )
        missed.extend([title] * (not met))

    plain = seconds_per_sample(nnrare.load_model(), nnrare.load_data().input(0), SIGMA)
    alone = measure(few, arguments.data)
    cost, checked = alone.seconds / few / plain, statistics.fmean(row.signable for row in alone.rows)
    print(f"plain loop: {1e6 * plain:.2f} µs a sample; {few:,} images: {alone.seconds:.1f} s, {alone.megabytes:.0f} MB")
    report("plain samples for each image", f"{cost:.2g}", f"at most {MOST_SAMPLES:.0e}", cost <= MOST_SAMPLES)
    report("checked or guaranteed", f"{checked:.1%}", f"at least {LEAST_CHECKED:.0%}", checked >= LEAST_CHECKED)

    one, two = (measure(few, arguments.data, workers) for workers in (1, 2))
    print(f"one worker: {one.seconds:.1f} s; two workers: {two.seconds:.1f} s")
    for title, base in (("one worker", one), ("no workers", alone)):
        gain = base.seconds / two.seconds
        report(
            f"speed of two workers over {title}", f"{gain:.2f}", f"at least {LEAST_SPEED_UP}", gain >= LEAST_SPEED_UP
        )
    same = len({tuple((row.log_probability, row.log_interval) for row in run.rows) for run in (alone, one, two)}) == 1
    report("the same numbers with 0, 1 and 2 workers", "yes" if same else "no", "yes", same)

    large = measure(many, arguments.data)
    print(f"{many:,} images: {large.seconds:.1f} s, {large.megabytes:.0f} MB")
    for title, growth, most in (
        ("time for each image", large.seconds / many / (alone.seconds / few), MOST_TIME_GROWTH),
        ("peak memory", large.megabytes / alone.megabytes, MOST_MEMORY_GROWTH),
    ):
        report(f"{title}, {many:,} over {few:,}", f"{growth:.2f}", f"at most {most}", growth <= most)
    return int(bool(missed) and not arguments.quick)


if __name__ == "__main__":
    sys.exit(main())
