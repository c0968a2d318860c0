"""Options that several commands share, and the loading that they lead to."""

import contextlib
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import click
from click.core import ParameterSource

if TYPE_CHECKING:
    from torch import nn

    from nnrare.audits.task.check import CleanAccuracy
    from nnrare.core import Settings
    from nnrare.datasets import Dataset
    from nnrare.events import Criterion
    from nnrare.perturbations import Chain

Command = TypeVar("Command", bound=Callable[..., Any])


class Count(click.ParamType):
    """A whole number, which may be written as 1e6."""

    name = "N"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        with contextlib.suppress(ValueError):
            if float(value).is_integer() and float(value) >= 1:
                return int(float(value))
        self.fail(f"{value!r} is not a whole number, 1 or more.", param, ctx)


class Numbers(click.ParamType):
    """Numbers with commas between them."""

    name = "numbers"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> tuple[float, ...]:
        try:
            return value if isinstance(value, tuple) else tuple(map(float, value.split(",")))
        except ValueError:
            self.fail(f"{value!r} is not a list of numbers such as 0,1.", param, ctx)


class Range(Numbers):
    """Or @FILE, which is read once the data's columns are known."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return value if str(value).startswith("@") else super().convert(value, param, ctx)


def _mean_and_std(_: click.Context, __: click.Parameter, numbers: tuple[float, ...] | None) -> Any:
    if numbers is None:
        return None
    if len(numbers) % 2:
        raise click.BadParameter("write MEAN,STD, or each channel's mean and then each channel's std.")
    half = len(numbers) // 2
    return numbers if half == 1 else (numbers[:half], numbers[half:])


def together(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


#: The options that `SourceOptions` holds.
source_options = together(
    click.argument("model", required=False),
    click.option("--weights", metavar="FILE", help="Weights for a MODEL by name. FILE#KEY chooses among several sets."),
    click.option(
        "--trust",
        is_flag=True,
        help="Allow what can run code (.pt2, TorchScript, pickles, a hub's code), and links out of a folder.",
    ),
    click.option(
        "--data", metavar="SOURCE", help="Images, .npy, .npz, CSV, Parquet, IDX or CIFAR.  [default: MNIST test]"
    ),
    click.option("--labels", metavar="FILE", help="Labels for data that holds none."),
    click.option("--label-column", metavar="NAME", help="The label column of a table: a name, a number, or none."),
    click.option("--class-names", metavar="FILE", help="In the model's order; or imagenet, cifar10, cifar100."),
    click.option("--resize", metavar="SIZE", help="Resize images to this shorter side, or to HEIGHTxWIDTH."),
    click.option("--crop", metavar="SIZE", help="Then cut this square, or HEIGHTxWIDTH, from the centre."),
    click.option("--shape", metavar="SIDES", help="The shape of each flat row, such as 32x32x3 for channels last."),
    click.option("--no-rescale", is_flag=True, help="Leave 0..255 image data as it is."),
)
normalize_option = click.option(
    "--normalize",
    type=Numbers(),
    callback=_mean_and_std,
    metavar="MEAN,STD",
    help="Applied after the noise and clipping. For channels: all the means, then all the stds.",
)
clip_option = click.option(
    "--clip", type=Range(), metavar="LOW,HIGH", help="Clip the noisy input to this range; @FILE gives each column's."
)
event_options = together(
    click.option(
        "--fails", metavar="EVENT", help="top:K, class:3,5, change:T, error:T, or file.py:name.  [default: top:1]"
    ),
    click.option("--lowest-wins", is_flag=True, help="The class with the lowest score is the model's answer."),
)
property_option = click.option(
    "--property", metavar="FILE.vnnlib", help="A VNN-LIB property, instead of --data, --noise and --fails."
)
seed_option = click.option("--seed", type=int, default=0, show_default=True, help="One seed gives one answer.")
index_option = click.option("--index", type=int, default=0, show_default=True, help="Which input.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document and nothing else.")
indices_option = click.option(
    "--index",
    default="0",
    show_default=True,
    metavar="WHICH",
    help="Which inputs: 0, 0:100 (half-open), 3,5,8, random:100 or all.",
)
#: How each result is worked out, and for how long.
effort_options = together(
    click.option("--method", default="auto", show_default=True, help="auto, crude, or another with its options."),
    click.option("--confidence", type=float, default=0.95, show_default=True, metavar="C", help="Of every interval."),
    click.option("--max-seconds", type=float, metavar="S", help="The most time for each result."),
    click.option("--max-evaluations", type=Count(), help="The most model evaluations for each result."),
    click.option("--no-proof", is_flag=True, help="Do not seek the guaranteed interval of a dense ReLU network."),
    seed_option,
    click.option("--device", default="auto", show_default=True, help="auto, cpu, cuda, cuda:N or mps."),
    click.option("--batch-size", type=Count(), help="The most inputs sent through the model at once."),
    click.option("--threads", type=Count(), default=1, show_default=True, help="CPU threads; more help large models."),
)


def settings_among(given: dict[str, Any]) -> "Settings":
    """The settings among all that a command with `effort_options` was given."""
    from nnrare.core import Settings

    return Settings(
        **{name: given[name] for name in Settings.__dataclass_fields__ if name in given}, proof=not given["no_proof"]
    )


@dataclass(frozen=True, kw_only=True)
class SourceOptions:
    """Where the model and the data come from."""

    model: str | None
    weights: str | None
    trust: bool
    data: str | None
    labels: str | None
    label_column: str | None
    no_rescale: bool
    class_names: str | None
    resize: str | None
    crop: str | None
    shape: str | None

    @classmethod
    def among(cls, given: dict[str, Any]) -> "SourceOptions":
        """Pick these options from all that a command was given."""
        return cls(**{name: given[name] for name in cls.__dataclass_fields__})

    @property
    def files(self) -> dict[str, str | None]:
        """The paths that are read, by option."""
        names = self.class_names if self.class_names and os.path.isfile(self.class_names) else None
        labels = {"--labels": self.labels, "--class-names": names}
        return {"MODEL": self.model, "--weights": self.weights, "--data": self.data, **labels}

    def load_model(self) -> "nn.Module":
        from nnrare.networks import load_model

        return load_model(self.model, weights=self.weights, trust=self.trust)

    def load_data(self, model: "nn.Module", targets: bool = False) -> "Dataset":
        from nnrare.audits.pairing import paired_data
        from nnrare.datasets.loading import read_data

        names = ("labels", "label_column", "class_names", "resize", "crop", "shape", "trust")
        options = {name: getattr(self, name) for name in names}
        data = read_data(self.data, rescale=not self.no_rescale, targets=targets, **options)
        return paired_data(model, data).announce_order()


def is_given(name: str) -> bool:
    """Whether the user typed this option of the command that is running."""
    return click.get_current_context().get_parameter_source(name) not in (None, ParameterSource.DEFAULT)


class Question(NamedTuple):
    """What a command asks of a model. `clip` and `normalize` are as given, or else the model's own."""

    data: "Dataset"
    noises: list["Chain"]
    criterion: "Criterion"
    clip: Any
    normalize: Any


def load_question(given: dict[str, Any], noises: Sequence[str], model: "nn.Module") -> Question:
    """The data, these noises and the event, or what `--property` puts in their place."""
    from nnrare.audits.pairing import preprocessing
    from nnrare.audits.properties import property_audit
    from nnrare.events.criteria import as_criterion, wants_targets
    from nnrare.perturbations import Chain

    steps, fails = preprocessing(model, given.get("clip"), given["normalize"]), given.get("fails")
    if given.get("property") is not None:
        replaced = ("data", "noise", "fails", "lowest_wins", "labels", "label_column")
        typed = {f"--{name.replace('_', '-')}": is_given(name) for name in (*replaced, "resize", "crop", "shape")}
        data, noise, criterion = property_audit(given["property"], typed)
        return Question(data, [noise], criterion, *steps)
    chains, data = list(map(Chain, noises)), SourceOptions.among(given).load_data(model, wants_targets(fails))
    return Question(data, chains, as_criterion(fails, given.get("lowest_wins", False), data.class_names), *steps)


def check_task(model: "nn.Module", question: Question, index: int) -> "CleanAccuracy":
    """Whether the model fits the whole of the data, for a command that works on one input of it."""
    from nnrare.audits.task.check import check_preprocessing
    from nnrare.networks import prepare

    data = question.data
    network = prepare(model, data.shape, "cpu", data.exact_dtype, question.criterion.reading)
    accuracy = check_preprocessing(network, data, clip=question.clip, normalize=question.normalize)
    accuracy.require_any_class([data.label(index)], network.classes)
    return accuracy
