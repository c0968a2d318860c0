"""A command's output files: checked before the work, and written after it."""

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import click

from nnrare.cli.console import json_pieces, say, show
from nnrare.study.overwriting import require_no_input
from nnrare.support.errors import InputError, writing

if TYPE_CHECKING:
    from nnrare.study.results import Results

csv_option = click.option("--csv", metavar="FILE", help="Write the results as a table.")


def writable(
    outputs: Mapping[str, str | None], inputs: Iterable[tuple[str, str | None]], *, resumed: str | None = None
) -> list[Path | None]:
    """The path of each output option, once it is known that all can be written and that none is another's file.

    Args:
        resumed: the one option that may name an existing result file.
    """
    taken = [(role, name) for role, name in inputs if name]
    paths = [None if text is None else Path(os.path.expanduser(text)) for text in outputs.values()]
    for option, path in zip(outputs, paths, strict=True):
        if path is None:
            continue
        if os.path.isdir(path):
            raise InputError(f"{option} {path} is a folder; give the path of a file")
        if not os.path.isdir(path.parent):
            raise InputError(f"there is no folder {path.parent} for {option}; make it, or choose another path")
        with writing(f"{option} {path}"):
            require_no_input(path, taken, option, resumed=option == resumed)
            _try_writing(path)
        taken.append((option, str(path)))
    return paths


def output_results(results: "Results", *, as_json: bool, csv: Path | None, page: Path | None) -> None:
    from nnrare.report.audit_text import describe_audit, describe_gate

    show(json_pieces(results.overview(), results.records()) if as_json else [describe_audit(results)])
    if as_json and results.header.gate:
        for line in describe_gate(results).splitlines():
            say(line)

    def write_page(path: Path) -> None:
        from nnrare.report.page import write_report

        write_report(results, path)

    write_each([(results.to_csv, csv), (write_page, page)])


def write_each(writers: Iterable[tuple[Callable[[Path], None], Path | None]]) -> None:
    """Write every file that can be written, and only then complain of the others."""
    failures = []
    for write, path in writers:
        try:
            if path:
                write(path)
        except InputError as error:
            failures.append(str(error))
    if failures:
        raise InputError(". ".join(failures))


def _try_writing(path: Path) -> None:
    existed = os.path.lexists(path)
    # Opening a pipe and closing it again would end its reader.
    if not existed or path.is_file():
        path.open("ab").close()
    if not existed:
        path.unlink()
