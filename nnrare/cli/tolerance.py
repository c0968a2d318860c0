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
    help="gaussian, uniform, or a spec such as pareto:0.01,3 whose scale the search starts from. May be repeated.",
)
@options.clip_option
@options.normalize_option
@click.option("--rtol", type=float, metavar="R", help="The half-width of the scale's interval.  [default: 0.02]")
@options.effort_options
@options.json_option
def command(**given: Any) -> None:
    """Find the largest noise scale at which MODEL misclassifies an input with probability under P."""
    source = options.SourceOptions.among(given)
    with console() as terminal:
        from nnrare.audits.pipeline import checked_clip
        from nnrare.audits.task.check import check_preprocessing
        from nnrare.estimators import parse_method
        from nnrare.networks import prepare
        from nnrare.report.text import class_name
        from nnrare.study.selection import select
        from nnrare.study.threads import fixed_threads
        from nnrare.study.tolerance import NoiseFamily, find_tolerances

        settings = options.settings_among(given)
        families, estimator = [NoiseFamily.of(spec) for spec in given["noise"]], parse_method(given["method"])
        steps = {"clip": given["clip"] and checked_clip(given["clip"]), "normalize": given["normalize"]}
        data, limit = source.load_data(), given["probability"]
        indices = select(given["index"], len(data), len(families))
        settings.check_batch(math.prod(data.shape))
        with fixed_threads(given["threads"]):
            network = prepare(source.load_model(), data.shape, settings.device, data.exact_dtype)
            accuracy = check_preprocessing(network, data, **steps)
            for index in indices:
                accuracy.require_any_class([data.label(index)], network.classes)
            terminal.warn(accuracy.warnings)
            search = find_tolerances(
                network, data, indices, families, limit, estimator, settings, progress=terminal.progress, **steps
            )
            results = [found.doubted(*accuracy.doubts) for found in search]
    if given["as_json"]:
        shared = (*accuracy.warnings, *terminal.notes)
        records = ({**found.to_dict(), "warnings": list(dict.fromkeys(found.warnings + shared))} for found in results)
        show(json_pieces({"format": 1}, records))
    else:
        blocks = (
            f"Input {found.index}, label {class_name(found.label, data.class_names)}\n{found}" for found in results
        )
        show(["\n\n".join(blocks)])
