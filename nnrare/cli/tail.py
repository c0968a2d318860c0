"""nnrare tail"""

from typing import Any

import click

from nnrare.cli import options
from nnrare.cli.console import console, say, show_answer
from nnrare.cli.outputs import writable


@click.command()
@click.argument("file")
@click.option("--level", "levels", type=float, multiple=True, help="Estimate the chance of this or more. Repeatable.")
@click.option("--column", metavar="NAME", help="Which column or array: a name, or a position from 0.")
@click.option("--negate", is_flag=True, help="Fit minus the values, for a lower tail; negate the levels to match.")
@click.option("--skip-missing", is_flag=True, help="Leave out empty cells and NaN instead of refusing them.")
@click.option("--quantile", type=float, help="Start the tail at this sample quantile, such as 0.999.")
@click.option("--threshold", type=float, help="Start the tail at this value.  [default: where the shape settles]")
@click.option("--confidence", type=float, default=0.95, show_default=True, help="Of the intervals.")
@click.option("--plot", metavar="FIGURE.png", help="Save the fit, mean-residual and threshold-stability plots.")
@options.json_option
def command(file: str, column: str | None, skip_missing: bool, plot: str | None, as_json: bool, **fitting: Any) -> None:
    """Fit the tail of any simulator's saved output.

    FILE is .npy, .npz or a text table, with one value for each independent run. The chance of reaching a --level is
    extrapolated from a generalised Pareto fit, so it is a guide and never a proof.
    """
    from nnrare.datasets.series import read_series
    from nnrare.study.tails import fit_tail

    (figure,) = writable({"--plot": plot}, [("FILE", file)])
    with console():
        values = read_series(file, column, skip_missing=skip_missing)
        tail = fit_tail(values, **fitting)
    show_answer(tail, as_json)
    if figure:
        tail.plot(figure)
    if not fitting["levels"] and not as_json:
        say("nnrare: add --level VALUE for the chance of reaching a value")
