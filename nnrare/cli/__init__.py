"""The command line. A command's module imports torch only once it runs, so that `--help` is instant."""

import importlib
import warnings
from collections.abc import Sequence

import click

from nnrare import __version__
from nnrare.cli.console import say
from nnrare.support.errors import BAD_INPUT, INTERRUPTED, InputError, NnrareWarning
from nnrare.support.standard_streams import guarded_streams

# Each is a module of this package with a click command named `command`.
_COMMANDS = ("audit", "points", "report", "diff", "tolerance", "estimate", "compare", "tail", "methods", "problems")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(__version__, prog_name="nnrare")
def cli() -> None:
    """How likely is random input noise to change a trained classifier's decision?"""


for _name in _COMMANDS:
    _command = importlib.import_module(f"{__name__}.{_name}").command
    _command.short_help = _command.help.partition("\n")[0]  # click would cut it off at the terminal's edge
    cli.add_command(_command, _name)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. Bad input is one line on standard error, never a traceback."""
    with guarded_streams() as out:
        code = _run(arguments)
        if out.complaint and code != INTERRUPTED:
            say(f"nnrare: error: {out.complaint}")
            return BAD_INPUT
        return code


def _run(arguments: Sequence[str] | None) -> int:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", NnrareWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"nnrare: note: {message}")
        try:
            return int(cli.main(arguments, "nnrare", standalone_mode=False) or 0)
        except click.exceptions.NoArgsIsHelpError as error:
            click.echo(error.format_message(), err=True)
            return BAD_INPUT
        except click.ClickException as error:
            say(f"nnrare: error: {error.format_message()} See --help.")
            return BAD_INPUT
        except InputError as error:
            say(f"nnrare: error: {error}")
            return BAD_INPUT
        except (click.Abort, KeyboardInterrupt):
            return INTERRUPTED
