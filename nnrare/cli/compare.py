"""nnrare compare"""

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from nnrare.cli import options
from nnrare.cli.console import console, show_answer
from nnrare.cli.outputs import writable, write_each

if TYPE_CHECKING:
    from nnrare.audits.task.check import CleanAccuracy


@click.command()
@options.source_options
@click.option("--problem", metavar="PROBLEM", help="Instead of a MODEL: a named problem, or your own as file.py:name.")
@options.index_option
@click.option("--noise", default="gaussian:0.1", show_default=True, metavar="SPEC", help="As for audit.")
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
def command(
    problem: str | None,
    methods: tuple[str, ...],
    replications: int,
    evaluations: int | None,
    seconds: float | None,
    samples: int | None,
    reference: str | None,
    no_scout: bool,
    outs: tuple[Path, ...],
    seed: int,
    device: str | None,
    as_json: bool,
    **network: Any,
) -> None:
    """Compare estimators on a MODEL or a problem, replicated, at equal cost.

    A named problem may stand in place of MODEL, as in: nnrare compare example-1. The commands problems and methods
    list the choices.
    """
    from nnrare.problems.loading import blaming_user_code, is_named, load_problem
    from nnrare.report.comparison_files import check_destination
    from nnrare.study.comparison import compare, without_sign_off

    model, inputs = network["model"], list(options.SourceOptions.among(network).files.items())
    if problem is None and model and is_named(model) and not Path(model).exists():
        problem = network.pop("model")
    if problem:
        # A named problem's options may be files, as in box:covariance=c.csv.
        inputs += [("--problem", problem), *(("the problem's file", name) for name in re.findall("=([^,]+)", problem))]
    paths = list(dict.fromkeys(outs))
    for path in paths:
        check_destination(path)
    numbered = {"--out" + f" number {number}" * (len(paths) > 1): str(path) for number, path in enumerate(paths, 1)}
    writable(numbered, [(role, name.strip()) for role, name in inputs if name])
    with console() as talk, blaming_user_code(problem or ""):
        if problem is None:
            posed, fit = _classifier(**network)
        else:
            _refuse_given(list(network))
            posed = {"target": load_problem(problem), "title": problem}
            fit = None
        comparison = compare(
            **posed,
            methods=methods or None,
            replications=replications,
            evaluations=evaluations,
            seconds=seconds,
            samples=samples,
            reference=_number_or_word(reference),
            scout=not no_scout,
            seed=seed,
            device=device,
            progress=talk.progress,
        )
    if fit:
        comparison = replace(comparison, notes=(*comparison.notes, *fit.warnings))
        comparison = without_sign_off(comparison, fit.doubts)
    show_answer(comparison, as_json)
    write_each((comparison.save, path) for path in paths)


def _classifier(
    index: int, noise: str, clip: Any, normalize: Any, **source: Any
) -> tuple[dict[str, Any], "CleanAccuracy"]:
    origin = options.SourceOptions(**source)
    data, model = origin.load_data(), origin.load_model()
    name = Path(origin.model).name if origin.model else "the bundled network"
    posed = {
        "target": model,
        "x": data.exact(index),
        "noise": noise,
        "label": data.label(index),
        "clip": clip,
        "normalize": normalize,
        "title": f"{name}, input {index}, {noise}{', clipped' if clip else ''}",
    }
    return posed, options.check_task(model, data, index, clip, normalize)


def _refuse_given(names: list[str]) -> None:
    context = click.get_current_context()
    for name in names:
        if context.get_parameter_source(name) is not ParameterSource.DEFAULT:
            given = "MODEL" if name == "model" else f"--{name.replace('_', '-')}"
            raise click.UsageError(f"{given} does not go with a problem, which has its own input law.")


def _number_or_word(text: str | None) -> float | str | None:
    try:
        return float(text) if text else text
    except ValueError:
        return text
