"""nnrare points"""

from dataclasses import replace
from typing import Any

import click

from nnrare.cli import options
from nnrare.cli.console import console, show_answer


@click.command()
@options.source_options
@options.index_option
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

    origin = options.SourceOptions(**source)
    with console() as talk:
        data, model = origin.load_data(), origin.load_model()
        fit = options.check_task(model, data, index, None, normalize)
        found = dominating_points(
            model,
            data.exact(index),
            label=data.label(index),
            normalize=normalize,
            count=count,
            ratio=ratio,
            solver=solver,
            max_seconds=max_seconds,
            progress=talk.progress,
        )
    show_answer(replace(found, warnings=(*found.warnings, *fit.warnings)), as_json)
