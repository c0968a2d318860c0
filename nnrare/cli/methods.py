"""nnrare methods"""

import click


@click.command()
def command() -> None:
    """List the methods and their options."""
    from nnrare.report.catalogue import describe_methods

    click.echo(describe_methods())
