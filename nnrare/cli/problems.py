"""nnrare problems"""

import click


@click.command()
def command() -> None:
    """List the named problems and their options."""
    from nnrare.report.catalogue import describe_problems

    click.echo(describe_problems())
