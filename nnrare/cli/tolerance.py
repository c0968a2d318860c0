"""nnrare tolerance"""

from dataclasses import replace
from typing import Any

import click

from nnrare.cli import options
from nnrare.cli.console import console, json_pieces, show

_SETTINGS = ("rtol", "confidence", "max_seconds", "max_evaluations", "seed", "device", "batch_size")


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
    source = options.Source.among(given)
    with console() as talk:
        from nnrare.datasets import check_preprocessing
        from nnrare.estimators import parse_method
        from nnrare.networks import prepare
        from nnrare.problems.classifier import Subject, checked_clip
        from nnrare.report.text import class_name
        from nnrare.settings import Settings, find_device
        from nnrare.study.selection import select
        from nnrare.study.threads import fixed_threads
        from nnrare.study.tolerance import Family, find_tolerance

        settings = Settings(**{name: given[name] for name in _SETTINGS}, proof=not given["no_proof"])
        families, estimator = [Family.of(spec) for spec in given["noise"]], parse_method(given["method"])
        steps = {"clip": given["clip"] and checked_clip(given["clip"]), "normalize": given["normalize"]}
        data, limit = source.load_data(), given["probability"]
        indices = select(given["index"], len(data))
        with fixed_threads(given["threads"]):
            network = prepare(source.load_model(), data.shape, find_device(settings.device))

            def subject(index: int) -> Subject:
                return Subject(network, data.input(index), label=data.label(index), **steps)

            # Nothing is saved on the way, so a bad input must show itself before the work starts.
            for index in indices:
                subject(index)
            doubts = check_preprocessing(network, data, **steps).warnings
            talk.warn(doubts)
            results = []
            for done, index in enumerate(indices, 1):
                inner, each = talk.progress if len(indices) == 1 else None, subject(index)
                for family in families:
                    found = find_tolerance(each, family, limit, estimator, settings, index=index, progress=inner)
                    results.append(found)
                if not inner:
                    talk.progress("inputs", done, len(indices))
        talk.release()
    if given["as_json"]:
        records = (replace(found, warnings=(*found.warnings, *doubts, *talk.notes)).to_dict() for found in results)
        show(json_pieces({"format": 1}, records))
    else:
        blocks = (
            f"Input {found.index}, label {class_name(found.label, data.class_names)}\n{found}" for found in results
        )
        show(["\n\n".join(blocks)])
