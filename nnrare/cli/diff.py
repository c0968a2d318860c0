"""nnrare diff"""

import click

from nnrare.cli import options
from nnrare.cli.console import console, show_answer
from nnrare.cli.outputs import writable
from nnrare.support.errors import GATE_NOT_MET


@click.command()
@click.argument("old")
@click.argument("new")
@click.option(
    "--require",
    type=click.Choice(["no-worse", "better"]),
    default="no-worse",
    show_default=True,
    help="no-worse: exit with 3 if the new model is shown to be worse. better: unless it is shown to be better.",
)
@click.option("--report", "-o", metavar="PAGE.html", help="Write a self-contained page to read, print and sign.")
@options.json_option
def command(old: str, new: str, require: str, report: str | None, as_json: bool) -> int:
    """Say whether the model in NEW is more robust than the one in OLD, on the same inputs.

    OLD and NEW are files from audit --out, with the same --data, --index and --noise.

    Exit codes: 0 the requirement is met, 2 bad input, 3 it is not met.
    """
    from nnrare.study.difference import diff

    with console():
        difference = diff(old, new, require=require)
        (page,) = writable({"--report": report}, difference.sources)
    show_answer(difference, as_json)
    if page:
        from nnrare.report.page import write_report

        write_report(difference, page)
    return 0 if difference.passed else GATE_NOT_MET
