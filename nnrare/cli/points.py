"""nnrare points"""

from dataclasses import replace
from typing import Any

import click

from nnrare.cli import options
from nnrare.cli.console import console, show_answer


@click.command()
@options.source_options
@options.index_option
@options.clip_option
@options.normalize_option
@click.option("--count", type=options.Count(), default=10, show_default=True, help="The most points to find.")
@click.option("--ratio", type=float, metavar="C", help="Stop where the squared distance jumps more than C times.")
@click.option("--solver", type=click.Choice(["tree", "cvxpy"]), default="tree", show_default=True)
@click.option("--max-seconds", type=float, metavar="S", help="Stop then, and say how far the proof got.")
@options.json_option
def command(index: int, as_json: bool, **given: Any) -> None:
    """List the dominating points of a dense ReLU MODEL: its nearest failures, each in a new direction."""
    from nnrare.api import dominating_points

    source = options.SourceOptions.among(given)
    search = {name: given[name] for name in ("normalize", "count", "ratio", "solver", "max_seconds")}
    with console() as terminal:
        model = source.load_model()
        question = options.load_question(given, (), model)
        data, accuracy = question.data, options.check_task(model, question, index)
        x, label = data.exact(index), data.label(index)
        found = dominating_points(model, x, label=label, clip=question.clip, progress=terminal.progress, **search)
    show_answer(replace(found, warnings=(*found.warnings, *accuracy.warnings), class_names=data.class_names), as_json)
