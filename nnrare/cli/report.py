"""nnrare report"""

from pathlib import Path

import click

from nnrare.cli import options
from nnrare.cli.console import console, say
from nnrare.cli.outputs import csv_option, output_results, writable


@click.command()
@click.argument("file")
@click.option("--report", "-o", metavar="PAGE.html", help="Where to write the page.")
@csv_option
@options.json_option
def command(file: str, report: str | None, csv: str | None, as_json: bool) -> None:
    """Summarise a FILE from audit --out, finished or not, and write its page.

    Without other options the page goes beside FILE, with the suffix .html. Neither the model nor the data is needed.
    """
    from nnrare.study.files.reading import read_results

    with console():
        results = read_results(file)
        if report is None and csv is None and not as_json:
            report = str(Path(file).with_suffix(".html"))
        table, page = writable({"--csv": csv, "--report": report}, results.sources)
    output_results(results, as_json=as_json, csv=table, page=page)
    if page:
        say(f"nnrare: wrote {page}")
