"""nnrare points"""

import json
from typing import Any

import click

from nnrare.cli import options
from nnrare.cli.progress import progress_bar


@click.command()
@options.source_options
@click.option("--index", type=int, default=0, show_default=True, help="Which input.")
@options.normalize_option
@click.option("--count", type=options.Count(), default=10, show_default=True, help="The most points to find.")
@click.option("--ratio", type=float, metavar="C", help="Stop where the squared distance jumps more than C times.")
@click.option("--solver", type=click.Choice(["tree", "cvxpy"]), default="tree", show_default=True)
@click.option("--max-seconds", type=float, metavar="S", help="Stop then, and say how far the proof got.")
@options.json_option
def command(
    index: int,
    normalize: Any,
    count: int,
    ratio: float | None,
    solver: str,
    max_seconds: float | None,
    as_json: bool,
    **source: Any,
) -> None:
    """List the dominating points of a dense ReLU MODEL: its nearest failures, each in a new direction."""
    from nnrare.api import dominating_points

    origin = options.Source(**source)
    data = origin.load_data()
    with progress_bar() as progress:
        found = dominating_points(
            origin.load_model(),
            data.input(index),
            label=data.label(index),
            normalize=normalize,
            count=count,
            ratio=ratio,
            solver=solver,
            max_seconds=max_seconds,
            progress=progress,
        )
    click.echo(json.dumps(found.to_dict(), allow_nan=False) if as_json else str(found))
