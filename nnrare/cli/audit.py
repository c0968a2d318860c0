"""nnrare audit"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from nnrare.cli import options
from nnrare.cli.console import console, say
from nnrare.cli.outputs import csv_option, output_results, writable
from nnrare.cli.workers import preload_workers
from nnrare.support.errors import GATE_NOT_MET, InputError

if TYPE_CHECKING:
    from nnrare.study.gate import Gate


@click.command()
@options.source_options
@options.indices_option
@click.option(
    "--noise",
    multiple=True,
    default=["gaussian:0.1"],
    show_default=True,
    metavar="SPEC",
    help="Stages joined by +, as listed above. Repeat it for more levels.",
)
@options.event_options
@options.property_option
@options.clip_option
@options.normalize_option
@click.option("--rtol", type=float, metavar="R", help="The interval's half-width over the estimate.  [default: 0.05]")
@click.option("--samples", type=options.Count(), help="A fixed sample count, instead of --rtol.")
@options.effort_options
@click.option("--fail-above", type=float, metavar="P", help="Exit with 3 unless every input is shown to be under P.")
@click.option("--gate-mean", is_flag=True, help="Hold the mean over the inputs to P instead.")
@click.option("--allow-share", type=float, metavar="F", help="Let this share of the inputs be over P, such as 0.01.")
@click.option("--exclude-wrong", is_flag=True, help="Leave inputs that are wrong without noise out of the gate.")
@click.option("--workers", type=options.Count(), help="Work in this many processes on this machine.")
@click.option("--scheduler", metavar="ADDRESS", help="Work on your own Dask cluster.")
@options.json_option
@click.option(
    "--out",
    metavar="FILE",
    help="Save each result as it finishes. The same command resumes it, and more effort takes it further.",
)
@csv_option
@click.option("--report", metavar="PAGE.html", help="Write a self-contained page to read, print and sign.")
def command(**given: Any) -> int:
    """Estimate how likely noise is to make MODEL fail on each input.

    MODEL is an ONNX, safetensors or PyTorch file, a class in your code as file.py:name, or a pretrained model as
    timm:NAME, hf:OWNER/NAME or torchvision:NAME. Without it, a bundled MNIST network is audited.

    \b
      nnrare audit --noise gaussian:0.1 --noise gaussian:0.2
      nnrare audit model.onnx --data images/ --index all --clip 0,1 --out audit.jsonl --report audit.html
      nnrare audit model.onnx --data test.npz --index 0:500 --fail-above 1e-6 --exclude-wrong
      nnrare audit timm:resnet18.a1_in1k --data photos/ --index all --noise gaussian:0.04 --max-evaluations 3000
      nnrare audit --noise rotate:5+shift:0.5+shot:60 --clip 0,1 --fails top:2

    \b
    Stages of --noise:
      added to each element   gaussian:SIGMA  laplace:SCALE  uniform:HALF_WIDTH  pareto:SCALE,SHAPE
      a scale for each column gaussian:@FILE  laplace:@FILE  uniform:@FILE
      a sensor's              speckle:S  shot:PHOTONS  impulse:CHANCE  dead:CHANCE
      a camera's              rotate:DEGREES  shift:PIXELS  zoom:S  blur:PIXELS  brightness:S  contrast:S
      a standard severity     shot:imagenet-c3  gaussian:cifar10-c5
      your own                file.py:name

    Exit codes: 0 done, 2 bad input, 3 the limit is not shown to hold, 130 interrupted.
    """
    source = options.SourceOptions.among(given)
    outputs = {f"--{name}": given[name] for name in ("out", "csv", "report")}
    out, csv, page = writable(outputs, source.files.items(), resumed="--out")
    with console() as terminal:
        start_method = preload_workers() if given["workers"] and not given["scheduler"] else "spawn"

        from nnrare.perturbations import InputSpace
        from nnrare.study.audit import Audit
        from nnrare.study.cluster.workers import Workers
        from nnrare.study.origins import Model, clip_file, defining_files, full_paths
        from nnrare.study.threads import fixed_threads

        settings, gate = options.settings_among(given), _gate(given)
        place = Workers(
            **{name: given[name] for name in ("workers", "scheduler", "threads")}, start_method=start_method
        )
        with fixed_threads(place.threads):
            model = Model.read(source.model, source.weights, source.trust)
            data, noises, criterion, clip, normalize = options.load_question(given, given["noise"], model.module)
            files = full_paths({**clip_file(given["clip"]), **defining_files(noises, criterion)})
            writable(outputs, files.items(), resumed="--out")
            audit = Audit(
                model,
                data,
                noises=noises,
                criterion=criterion,
                space=InputSpace.checked(data.shape, data.columns, clip),
                normalize=normalize,
                settings=settings,
                gate=gate,
                place=place,
                paths=full_paths(source.files) | files,
                **{name: given[name] for name in ("index", "method")},
            )
            terminal.warn(audit.accuracy.warnings)
            try:
                results = audit.run(out=out, progress=terminal.progress, notes=terminal.notes, hashes=page is not None)
            except KeyboardInterrupt:
                if out:
                    say(f"nnrare: interrupted; the same command resumes from {out}")
                raise
        results.header = replace(results.header, notes=terminal.notes)  # resuming may have added some
        # The text repeats the warnings.
        terminal.release(warnings_too=given["as_json"])
    output_results(results, as_json=given["as_json"], csv=csv, page=page)
    return GATE_NOT_MET if results.passed is False else 0


def _gate(given: dict[str, Any]) -> "Gate | None":
    from nnrare.study.gate import Gate

    if given["fail_above"] is not None:
        return Gate(given["fail_above"], given["gate_mean"], given["allow_share"] or 0.0, given["exclude_wrong"])
    for name in ("gate_mean", "allow_share", "exclude_wrong"):
        if given[name] is not None and given[name] is not False:
            raise InputError(f"--{name.replace('_', '-')} changes the gate; give its limit with --fail-above P")
    return None
