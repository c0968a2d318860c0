"""How often `population`, from a random sample of MNIST's test images, holds the mean of all 10,000."""

import argparse
import statistics
import sys

import nnrare
from benchmarks.common import print_table, print_verdicts, use_one_thread
from nnrare.study.population import PopulationMean
from nnrare.study.selection import select

LEAST_COVERAGE, WIDEST = 0.93, 0.3


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="a folder of MNIST's IDX files (default: download them)")
    parser.add_argument("--inputs", type=int, default=100, help="in each sample")
    parser.add_argument("--samples", type=int, default=200)
    options = parser.parse_args()
    use_one_thread()
    data, noises = nnrare.load_data(options.data), ["gaussian:0.2", "gaussian:0.02"]
    results = nnrare.audit_dataset(
        nnrare.load_model(), data, noises, clip=(0, 1), method="crude", samples=1000, scout=False
    )
    chosen = [select(f"random:{options.inputs}", len(data), seed=seed) for seed in range(options.samples)]
    lines, verdicts = [], {}
    for noise in noises:
        truth, rows = results.summary(noise).mean.probability, results.rows(noise)
        found = [PopulationMean.behind([rows[index] for index in each], 0, 0.95, True) for each in chosen]
        ends = [each.interval for each in found if each]
        coverage, widths = (
            statistics.mean(low <= truth <= high for low, high in ends),
            [high - low for low, high in ends],
        )
        lines.append(
            [noise, f"{truth:.3g}", f"{coverage:.1%}", f"{statistics.median(widths):.3f}", f"{max(widths):.3f}"]
        )
        verdicts[f"{noise} is covered, and narrowly enough"] = coverage >= LEAST_COVERAGE and max(widths) < WIDEST
    print_table(["noise", "mean of all", "coverage", "median width", "widest"], lines)
    return not print_verdicts(verdicts)


if __name__ == "__main__":
    sys.exit(main())
