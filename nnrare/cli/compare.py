"""nnrare compare"""

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from nnrare.cli import options
from nnrare.cli.console import console, show_answer
from nnrare.cli.outputs import writable, write_each

if TYPE_CHECKING:
    from nnrare.audits.task.check import CleanAccuracy

_MODEL_OPTIONS = (
    *options.SourceOptions.__dataclass_fields__,
    *("index", "noise", "fails", "lowest_wins", "property", "clip", "normalize"),
)


@click.command()
@options.source_options
@click.option("--problem", metavar="PROBLEM", help="Instead of a MODEL: a named problem, or your own as file.py:name.")
@options.index_option
@click.option("--noise", default="gaussian:0.1", show_default=True, metavar="SPEC", help="As for audit.")
@options.event_options
@options.property_option
@options.clip_option
@options.normalize_option
@click.option("--method", "methods", multiple=True, help="A name and any options. Repeatable.  [default: all but auto]")
@click.option("--replications", type=options.Count(), default=10, show_default=True, help="Runs of each method.")
@click.option("--evaluations", type=options.Count(), help="Each run's budget, with searches.  [default: 3e5]")
@click.option(
    "--seconds", type=float, metavar="S", help="A budget in time instead, which charges the exact solver too."
)
@click.option("--samples", type=options.Count(), help="Each final run's size instead; the costs then differ.")
@click.option("--reference", help="A probability, a method to run at length, or none.  [default: exact, else auto]")
@click.option("--no-scout", is_flag=True, help="Leave out the test for missed failure regions, and its cost.")
@click.option(
    "--out",
    "outs",
    multiple=True,
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write the table (.csv), every run (.json) or the figure (.png, .svg, .pdf). Repeatable.",
)
@options.seed_option
@click.option("--device", help="auto, cpu, cuda, cuda:N or mps.  [default: auto for a model, cpu for a problem]")
@options.json_option
def command(problem: str | None, outs: tuple[Path, ...], as_json: bool, **given: Any) -> None:
    """Compare estimators on a MODEL or a problem, replicated, at equal cost.

    A named problem may stand in place of MODEL, as in: nnrare compare example-1. The commands problems and methods
    list the choices.
    """
    from nnrare.problems.loading import blaming_user_code, is_named, load_problem
    from nnrare.report.comparison_files import check_destination
    from nnrare.study.comparison.replications import compare, without_sign_off

    model, inputs = given["model"], list(options.SourceOptions.among(given).files.items())
    if problem is None and model and is_named(model) and not Path(model).exists():
        problem = given.pop("model")
    if problem:
        # A named problem's options may be files, as in box:covariance=c.csv.
        inputs += [("--problem", problem), *(("the problem's file", name) for name in re.findall("=([^,]+)", problem))]
    paths = list(dict.fromkeys(outs))
    for path in paths:
        check_destination(path)
    numbered = {"--out" + f" number {number}" * (len(paths) > 1): str(path) for number, path in enumerate(paths, 1)}
    writable(numbered, [(role, name.strip()) for role, name in inputs if name])
    with console() as terminal, blaming_user_code(problem or ""):
        if problem is None:
            arguments, accuracy = _classifier(given, numbered)
        else:
            _refuse_given([name for name in given if name in _MODEL_OPTIONS])
            arguments = {"target": load_problem(problem), "title": problem}
            accuracy = None
        comparison = compare(
            **arguments,
            **{name: given[name] for name in ("replications", "evaluations", "seconds", "samples", "seed", "device")},
            methods=given["methods"] or None,
            reference=_number_or_word(given["reference"]),
            scout=not given["no_scout"],
            progress=terminal.progress,
        )
    if accuracy:
        comparison = replace(comparison, notes=(*comparison.notes, *accuracy.warnings))
        comparison = without_sign_off(comparison, accuracy.doubts)
    show_answer(comparison, as_json)
    write_each((comparison.save, path) for path in paths)


def _classifier(given: dict[str, Any], outputs: dict[str, str]) -> tuple[dict[str, Any], "CleanAccuracy"]:
    from nnrare.audits.pairing import bare
    from nnrare.study.origins import clip_file, defining_files, full_paths

    index, source = given["index"], options.SourceOptions.among(given)
    model = source.load_model()
    data, (noise,), criterion, clip, normalize = question = options.load_question(given, [given["noise"]], model)
    writable(outputs, full_paths({**clip_file(clip), **defining_files([noise], criterion)}).items())
    title = [Path(source.model).name if source.model else "the bundled network"]
    title += [f"input {index}", given["noise"]] * criterion.has_clean_input + ["clipped"] * bool(clip)
    arguments = {
        "target": bare(model),
        "x": data.exact(index),
        "noise": noise,
        "fails": criterion,
        "label": data.truth(index),
        "columns": data.columns,
        "clip": clip,
        "normalize": normalize,
        "title": ", ".join(title + [criterion.spec] * (criterion.spec != "top:1")),
    }
    return arguments, options.check_task(model, question, index)


def _refuse_given(names: list[str]) -> None:
    for name in names:
        if options.is_given(name):
            given = "MODEL" if name == "model" else f"--{name.replace('_', '-')}"
            raise click.UsageError(f"{given} does not go with a problem, which has its own input law.")


def _number_or_word(text: str | None) -> float | str | None:
    try:
        return float(text) if text else text
    except ValueError:
        return text
