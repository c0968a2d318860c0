"""How often do the intervals hold the truth? Prints Markdown tables, and exits 1 if `auto` breaks a promise.

Runs are kept in --out as they finish, so the same command resumes. Delete that file after changing an estimator.
"""

import argparse
import math
import statistics
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import nnrare
from benchmarks import budgets, exact, sensors
from benchmarks.common import print_table, print_verdicts, resume, use_one_thread
from benchmarks.hard import trials as hard
from benchmarks.networks import CALIBRATED, reference
from benchmarks.scores import Trial, share, verdicts
from nnrare.estimators import METHODS

_SEEDS = {"exact": 200, "sensors": 50, "networks": 30, "methods": 200, "hard": 1000, "budgets": 20}
_AUTO_RTOL, _SENSORS_RTOL = 0.1, 0.2
# The other methods get a looser target and a small budget, since many of their runs are hopeless by design.
_OTHERS = {"rtol": 0.3, "max_evaluations": 100_000}
_NETWORKS = {str(audit): (audit, rtol) for audit, rtol in CALIBRATED.items()}


class Job(NamedTuple):
    case: str
    method: str
    seed: int


def jobs(part: str, seeds: range) -> list[Job]:
    if part == "networks":
        return [Job(name, "auto", seed) for seed in seeds for name in _NETWORKS]
    pairs = [(name, "auto") for name in (sensors if part == "sensors" else exact).NAMES]
    if part == "methods":
        others = [method for method in METHODS if method != "auto"]
        pairs = [(name, m) for m in others for name in (*exact.FOR_ALL_METHODS, *exact.SPECIALISTS.get(m, ()))]
    return [Job(*pair, seed) for seed in seeds for pair in pairs]


def work(job: Job) -> list[object] | None:
    """What `Trial` takes before the truth, or None if the method does not apply."""
    try:
        with warnings.catch_warnings(action="ignore", category=nnrare.NnrareWarning):
            if job.case in _NETWORKS:
                audit, rtol = _NETWORKS[job.case]
                result = audit(rtol=rtol, seed=job.seed)
            elif job.case in sensors.NAMES:
                result = sensors.case(job.case)(rtol=_SENSORS_RTOL, seed=job.seed, device="cpu")
            else:
                options = {"rtol": _AUTO_RTOL} if job.method == "auto" else _OTHERS
                result = nnrare.estimate(exact.case(job.case).problem, method=job.method, seed=job.seed, **options)
    except nnrare.NotApplicable:
        return None
    return [result.log_probability, *result.log_interval, result.status, result.evaluations]


def run(wanted: list[Job], out: Path, workers: int) -> dict[str, dict[str, list[Trial]]]:
    """The trials of each method on each case."""
    trials: dict[str, dict[str, list[Trial]]] = defaultdict(lambda: defaultdict(list))
    for job, (estimate, low, high, status, evaluations) in resume(work, wanted, out, workers).items():
        trials[job.method][job.case].append(Trial(estimate, low, high, status, evaluations, *_truth(job.case)))
    return trials


def _truth(name: str) -> tuple[float, float]:
    if name not in _NETWORKS:
        return math.log((sensors.case(name) if name in sensors.NAMES else exact.case(name)).truth), 0.0
    probability, error = reference(_NETWORKS[name][0])
    return math.log(probability), error


def auto_rows(by_case: dict[str, list[Trial]]) -> Iterator[list[str]]:
    for name, trials in by_case.items():
        truth, error = trials[0].truth, trials[0].truth_error
        ratios = [math.exp(trial.estimate - truth) for trial in trials]
        yield [
            name,
            f"{math.exp(truth):.2e}" + f" ± {error:.1%}" * bool(error),
            f"{share([trial.holds for trial in trials]):.1%}",
            f"{statistics.mean(ratios):.3f}",
            f"{min(ratios):.2f} to {max(ratios):.2f}",
            f"{share([trial.signs_off for trial in trials]):.1%}",
            f"{statistics.median(trial.evaluations for trial in trials):.1e}",
        ]


def method_rows(by_method: dict[str, dict[str, list[Trial]]]) -> Iterator[list[str]]:
    for method, by_case in by_method.items():
        trials = [trial for case in by_case.values() for trial in case]
        passed, misses = [one for one in trials if not one.flagged], [one for one in trials if not one.holds]
        # A case's silent misses, over all its runs.
        silent = {name: share([not (one.holds or one.flagged) for one in case]) for name, case in by_case.items()}
        worst = max(silent, key=silent.__getitem__)
        yield [
            f"`{method}`",
            str(len(by_case)),
            f"{share([trial.holds for trial in trials]):.1%}",
            f"{1 - len(passed) / len(trials):.0%}",
            f"{share([trial.holds for trial in passed]):.1%}" if passed else "–",
            f"{sum(trial.flagged for trial in misses)} of {len(misses)}",
            f"{silent[worst]:.0%}, {worst}",
        ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=list(_SEEDS))
    parser.add_argument(
        "--seeds", type=int, help="for each case (default: 200; sensors: 50; networks: 30; budgets: 20; hard: 1,000)"
    )
    parser.add_argument("--first", type=int, default=0, metavar="SEED", help="the first seed")
    parser.add_argument("--rtol", type=float, default=0.2, help="for the part hard")
    parser.add_argument(
        "--max-evaluations", type=int, help="for the part hard (default: 1e7, or fewer on large inputs)"
    )
    parser.add_argument("--only", nargs="+", metavar="TEXT", help="just the cases or methods whose names hold this")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("out/calibration.jsonl"))
    options = parser.parse_args()
    use_one_thread()
    seeds = range(options.first, options.first + (options.seeds or _SEEDS[options.part]))
    only, nothing = options.only or [""], "no case or method matches --only"
    if options.part == "hard":
        return not hard.report(
            hard.run(seeds, options.rtol, options.max_evaluations, only, options.out, options.workers)
            or parser.error(nothing)
        )
    if options.part == "budgets":
        return not budgets.report(budgets.run(seeds, only, options.out, options.workers) or parser.error(nothing))
    wanted = [job for job in jobs(options.part, seeds) if any(text in f"{job.case} {job.method}" for text in only)]
    if not wanted:
        parser.error(nothing)
    trials = run(wanted, options.out, options.workers)
    if options.part == "methods":
        columns = ["method", "cases", "coverage", "flagged", "coverage if not", "misses flagged", "most silent misses"]
        print_table(columns, method_rows(trials))
        return 0
    columns = ["case", "truth", "coverage", "mean over truth", "range", "signed off", "evaluations"]
    print_table(columns, auto_rows(trials["auto"]))
    return not print_verdicts(verdicts(trials["auto"]))


if __name__ == "__main__":
    sys.exit(main())
