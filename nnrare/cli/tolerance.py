"""nnrare tolerance"""

import math
from typing import Any

import click

from nnrare.cli import options
from nnrare.cli.console import console, json_pieces, show


@click.command()
@options.source_options
@options.indices_option
@click.option("--probability", type=float, default=1e-6, show_default=True, metavar="P", help="The limit.")
@click.option(
    "--noise",
    multiple=True,
    default=["gaussian"],
    show_default=True,
    metavar="SPEC",
    help="A name such as gaussian or rotate, or a spec to start from, as for audit. May be repeated.",
)
@click.option(
    "--stage", metavar="NAME", help="In a chain, scale this stage alone.  [default: one without a number, else all]"
)
@options.event_options
@options.clip_option
@options.normalize_option
@click.option("--rtol", type=float, metavar="R", help="The half-width of the scale's interval.  [default: 0.02]")
@options.effort_options
@options.json_option
def command(**given: Any) -> None:
    """Find the largest noise scale at which MODEL fails on an input with probability under P."""
    source = options.SourceOptions.among(given)
    with console() as terminal:
        from nnrare.audits.task.check import check_preprocessing
        from nnrare.estimators import parse_method
        from nnrare.networks import prepare
        from nnrare.perturbations import InputSpace
        from nnrare.perturbations.family import NoiseFamily
        from nnrare.report.text import class_name
        from nnrare.study.selection import select
        from nnrare.study.threads import fixed_threads
        from nnrare.study.tolerance.search import find_tolerances

        settings = options.settings_among(given)
        families = [NoiseFamily.of(spec, given["stage"]) for spec in given["noise"]]
        estimator, limit = parse_method(given["method"]), given["probability"]
        model = source.load_model()
        data, _, criterion, clip, normalize = options.load_question(given, (), model)
        space = InputSpace.checked(data.shape, data.columns, clip)
        for family in families:
            family.first.check(space)
        steps: dict[str, Any] = {"clip": space.clip, "normalize": normalize}
        indices = select(given["index"], len(data), len(families), settings.seed)
        settings.check_batch(math.prod(data.shape))
        with fixed_threads(given["threads"]):
            network = prepare(model, data.shape, settings.device, data.exact_dtype, criterion.reading)
            accuracy = check_preprocessing(network, data, **steps)
            for index in indices:
                accuracy.require_any_class([data.label(index)], network.classes)
            terminal.warn(accuracy.warnings)
            steps["criterion"] = criterion
            search = find_tolerances(
                network, data, indices, families, limit, estimator, settings, progress=terminal.progress, **steps
            )
            results = [found.doubted(*accuracy.doubts) for found in search]
    if given["as_json"]:
        shared = (*accuracy.warnings, *terminal.notes)
        records = ({**found.to_dict(), "warnings": list(dict.fromkeys(found.warnings + shared))} for found in results)
        show(json_pieces({"format": 1, "class_names": data.class_names}, records))
    else:
        labels = (
            "" if found.label is None else f", label {class_name(found.label, data.class_names)}" for found in results
        )
        blocks = (f"Input {found.index}{label}\n{found}" for found, label in zip(results, labels, strict=True))
        show(["\n\n".join(blocks)])
