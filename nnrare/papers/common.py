"""What every paper's script shares: its flags, progress, tables and figures.

An experiment is a function of a `Workspace`, and a script is one call:

    sys.exit(run_script(__doc__, {"table-1": table_1, "figure-2": figure_2}))
"""

import argparse
import csv
import sys
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from tqdm import tqdm

from nnrare.audits.solve import solve
from nnrare.core import Estimate, Problem, Settings
from nnrare.estimators import Estimator, parse_method
from nnrare.report.canvas import COLOURS, save_figure, tidy
from nnrare.support.arrays import Array
from nnrare.support.errors import BAD_INPUT, INTERRUPTED, InputError
from nnrare.support.standard_streams import guarded_streams
from nnrare.support.writing import replacing

T = TypeVar("T")
Runs = list[Estimate]

#: How exact values and theory are drawn: `axes.plot(x, y, **EXACT)`.
EXACT: Mapping[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.0}

_PANEL_INCHES = (4.4, 3.3)


@dataclass(frozen=True)
class Workspace:
    """Where an experiment writes, and at what size it runs.

    Attributes:
        announce: called with each file's path once it is written.
        progress: whether `track` shows progress on standard error.
    """

    out: Path
    quick: bool = False
    seed: int = 0
    progress: bool = False
    announce: Callable[[Path], object] = field(default=lambda path: None)

    def size(self, *, quick: T, full: T) -> T:
        return quick if self.quick else full

    def track(self, items: Collection[T], stage: str) -> Iterator[T]:
        """The items, with a progress bar. In a log file it is redrawn seldom."""
        interval = 0.2 if sys.stderr.isatty() else 30
        yield from tqdm(items, stage, leave=False, disable=not self.progress, mininterval=interval, unit="")

    def estimate(self, problem: Problem, method: str | Estimator, *key: object, **settings: Any) -> Estimate:
        """One estimate on the CPU. Different keys, such as a replicate's number, give independent runs."""
        options = Settings(**{"seed": self.seed, "device": "cpu", **settings})
        return solve(problem, parse_method(method), options, key=key)

    def replicate(self, count: int, problem: Problem, method: str | Estimator, *key: object, **settings: Any) -> Runs:
        """Independent runs of a method as its paper prints it, without the search for missed failure regions."""
        return [self.estimate(problem, method, *key, number, scout=False, **settings) for number in range(count)]

    def table(self, name: str, rows: Sequence[Mapping[str, object]]) -> None:
        """Write `name`.csv. Its columns are the rows' keys, and None is an empty cell."""
        path = self.out / f"{name}.csv"
        with replacing(path) as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
            writer.writeheader()
            for row in rows:
                writer.writerow({key: f"{cell:.6g}" if isinstance(cell, float) else cell for key, cell in row.items()})
        self.announce(path)

    @contextmanager
    def figure(self, name: str, columns: int = 1, rows: int = 1) -> Iterator[list[Axes]]:
        """Panels to draw on, row by row, which then go to `name`.png. A panel with labelled lines gets a legend."""
        width, height = _PANEL_INCHES
        figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
        panels = list(figure.subplots(rows, columns, squeeze=False).flat)
        for axes in panels:
            axes.set_prop_cycle(color=COLOURS)
            tidy(axes)
        yield panels
        for axes in panels:
            axes.title.set_fontsize(10)
            if axes.get_legend() is None and axes.get_legend_handles_labels()[0]:
                axes.legend(fontsize=8, framealpha=0.8, edgecolor="none")
        path = self.out / f"{name}.png"
        save_figure(figure, path)
        self.announce(path)


def select(rows: Sequence[Mapping[str, Any]], *columns: str, **where: object) -> list[Array]:
    """These columns of the rows that have these values, ready to plot. A missing cell is NaN."""
    kept = [row for row in rows if all(row[key] == value for key, value in where.items())]
    return [np.array([row.get(column) for row in kept], dtype=np.float64) for column in columns]


def coverage(runs: Runs, exact: float) -> float:
    """The share of the runs whose intervals hold the exact value."""
    return float(np.mean([run.interval[0] <= exact <= run.interval[1] for run in runs]))


Experiment = Callable[[Workspace], None]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see --help")


def run_script(
    description: str | None, experiments: Mapping[str, Experiment], arguments: Sequence[str] | None = None
) -> int:
    """Read the command line, run the experiments in order, print each file's path, and return the exit code."""
    parser = _Parser(description=description)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the CSV and PNG files")
    parser.add_argument("--quick", action="store_true", help="reduced sizes, which take about a minute or less")
    parser.add_argument("--seed", type=int, default=0, help="one seed gives one set of results (default: 0)")
    parser.add_argument("--only", action="append", choices=list(experiments), help="run just this; may be repeated")
    with guarded_streams() as out:
        code = _run(parser, experiments, arguments)
        return _refuse(parser.prog, out.complaint) if out.complaint and not code else code


def _run(parser: _Parser, experiments: Mapping[str, Experiment], arguments: Sequence[str] | None) -> int:
    try:
        options = parser.parse_args(arguments)
        options.out.mkdir(parents=True, exist_ok=True)
        workspace = Workspace(options.out, options.quick, options.seed, True, lambda path: tqdm.write(str(path)))
        for name in dict.fromkeys(options.only or experiments):
            experiments[name](workspace)
    except InputError as error:
        return _refuse(parser.prog, str(error))
    except OSError as error:
        target = error.filename or "a file"
        return _refuse(parser.prog, f"cannot write {target}: {error.strerror}; choose another --out")
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0


def _refuse(script: str, message: str) -> int:
    print(f"{script}: error: {' '.join(message.split())}", file=sys.stderr)
    return BAD_INPUT
