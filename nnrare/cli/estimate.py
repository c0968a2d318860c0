"""nnrare estimate"""

from typing import Any

import click

from nnrare.cli import options
from nnrare.cli.console import console, json_pieces, show


@click.command()
@click.argument("problem")
@click.option("--method", default="auto", show_default=True, help="A name and any options; see nnrare methods.")
@click.option("--rtol", type=float, help="The interval's half-width over the estimate.  [default: 0.05]")
@click.option("--samples", type=options.Count(), help="A fixed sample count, instead of --rtol.")
@click.option("--confidence", type=float, default=0.95, show_default=True, help="Of the interval.")
@click.option("--max-seconds", type=float, metavar="S", help="Stop then, and report what is known.")
@click.option("--max-evaluations", type=options.Count(), help="The budget, with searches and pilots.")
@options.seed_option
@click.option("--device", default="cpu", show_default=True, help="auto, cpu, cuda, cuda:N or mps.")
@options.json_option
def command(problem: str, method: str, as_json: bool, **settings: Any) -> None:
    """Estimate the probability of a named PROBLEM, or of your own.

    PROBLEM is a name with any options, as in sum:steps=10,level=20,law=exponential (see nnrare problems), or
    file.py:name for an nnrare.Problem or a function that makes one. The exact value is shown where there is one.
    """
    from nnrare.api import estimate
    from nnrare.problems.loading import blaming_user_code, load_problem
    from nnrare.report.exact import describe_with_exact, exact_fields

    with console() as terminal:
        loaded = load_problem(problem)
        with blaming_user_code(problem):
            result = estimate(loaded, method=method, progress=terminal.progress, **settings)
    record = {"problem": problem, **result.to_dict(), **exact_fields(loaded)}
    show(json_pieces({"format": 1}, [record]) if as_json else [describe_with_exact(result, loaded)])
