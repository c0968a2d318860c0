"""What counts as a failure, for any input: `--fails` and `--lowest-wins`, read and put into words."""

import difflib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from nnrare.events.base import CleanOutputs, Event
from nnrare.events.classes import DangerousClasses, TopFew, TopOne
from nnrare.events.outputs import OwnMargin, Straying
from nnrare.laws.base import number_text, positive
from nnrare.networks.formats import user_code
from nnrare.networks.scoring import OutputReading
from nnrare.support.errors import InputError

_FORMS = "top:K, class:3,5, change:T, error:T or file.py:name"


@dataclass(frozen=True)
class Criterion:
    """Makes each input's event.

    Attributes:
        sentence: what completes "a noisy input fails when".
        reading: how the model's outputs must be read for it.
        has_clean_input: False for a property, whose input only marks the middle of its boxes.
        files: those that define it.
        class_names: for messages.
    """

    spec: str
    sentence: str
    event: Callable[[CleanOutputs], Event]
    reading: OutputReading = OutputReading.OUTPUTS
    has_clean_input: bool = True
    files: tuple[Path, ...] = ()
    class_names: Sequence[str] = field(default=(), compare=False)

    @property
    def has_classes(self) -> bool:
        return self.reading is not OutputReading.OUTPUTS

    def names_of(self, classes: Iterable[int | None]) -> dict[int, str]:
        names = self.class_names
        return {number: names[number] for number in classes if number is not None and number < len(names)}


MISCLASSIFIED = Criterion("top:1", "another class scores at least as high as its label", TopOne, OutputReading.HIGHEST)


def wants_targets(fails: Any) -> bool:
    """Whether the labels are to be read as real numbers for this `--fails`."""
    return fails is not None and _name(fails) not in ("top", "class")


def as_criterion(fails: Any = None, lowest_wins: bool = False, class_names: Sequence[str] | None = None) -> Criterion:
    """From a spec such as "top:5", or a function of the outputs."""
    criterion = MISCLASSIFIED if fails is None else fails if isinstance(fails, Criterion) else _read(fails, class_names)
    criterion = replace(criterion, class_names=class_names) if class_names else criterion
    if not lowest_wins:
        return criterion
    if not criterion.has_classes:
        raise InputError(f"{criterion.spec} reads the outputs as they stand, so leave out --lowest-wins")
    sentence = criterion.sentence.replace("as high as", "as low as", 1).replace("the highest score", "the lowest score")
    return replace(criterion, spec=f"{criterion.spec}, lowest wins", sentence=sentence, reading=OutputReading.LOWEST)


def _name(fails: Any) -> str:
    return fails.partition(":")[0].strip().lower() if isinstance(fails, str) else ""


def _read(fails: Any, class_names: Sequence[str] | None) -> Criterion:
    if callable(fails):
        return _own(fails, getattr(fails, "__name__", type(fails).__name__))
    if not isinstance(fails, str):
        raise InputError(f"fails must be a function of the outputs, or a text such as 'top:5', not {fails!r}")
    name, text = _name(fails), fails.partition(":")[2].strip()
    if name == "top":
        return _top(text)
    if name == "class":
        return _dangerous(text, class_names)
    if name in ("change", "error"):
        tolerance = positive(f"the T of {name}:T", text)
        make, called = (Straying.from_clean, "clean value") if name == "change" else (Straying.from_target, "target")
        sentence = f"some output is {tolerance:g} or more from its {called}"
        return Criterion(f"{name}:{number_text(tolerance)}", sentence, partial(make, tolerance=tolerance))
    if reference := user_code.parse(fails.strip()):
        return _in_code(reference)
    raise InputError(f"cannot read the event {fails!r}; write one of {_FORMS}")


def _top(text: str) -> Criterion:
    if not (text.isdecimal() and len(text) < 10 and int(text)):
        raise InputError(f"the K of top:K must be a whole number, 1 or more, as in top:5, not {text!r}")
    if (count := int(text)) == 1:
        return MISCLASSIFIED
    sentence = f"{count} or more other classes score at least as high as its label"
    return Criterion(f"top:{count}", sentence, partial(TopFew, count=count), OutputReading.HIGHEST)


def _dangerous(text: str, names: Sequence[str] | None) -> Criterion:
    # A name may hold commas, as ImageNet's do.
    words = [text] if text in (names or ()) else [word.strip() for word in text.split(",")]
    classes = sorted({_class_number(word, names or ()) for word in words})
    called = " or ".join(names[number] if names and number < len(names) else str(number) for number in classes)
    event = partial(DangerousClasses, classes=classes)
    spec = f"class:{','.join(map(str, classes))}"
    return Criterion(spec, f"class {called} has the highest score", event, OutputReading.HIGHEST)


def _class_number(word: str, names: Sequence[str]) -> int:
    if word.isdecimal() and len(word) < 10:
        return int(word)
    for places in (
        [place for place, name in enumerate(names) if name == word],
        [place for place, name in enumerate(names) if word.casefold() in map(str.strip, name.casefold().split(","))],
    ):
        if len(places) > 1:
            raise InputError(f"the classes {places[0]} and {places[1]} are both called {word!r}; give the number")
        if places:
            return places[0]
    if near := difflib.get_close_matches(word, names, 1):
        raise InputError(f"there is no class {word!r}; did you mean {near[0]!r}?")
    raise InputError(
        f"there is no class {word!r}{'' if names else ', and the data names none'}; give numbers, as in class:3,5"
    )


def _own(function: Callable[..., Any], name: str) -> Criterion:
    return Criterion(name, f"the margin {name} reaches 0", partial(OwnMargin, function=function, name=name))


def _in_code(reference: user_code.CodeReference) -> Criterion:
    with user_code.running(reference):
        found = user_code.find(reference)
    if not callable(found):
        raise InputError(f"{reference} is a {type(found).__name__}; name a function from outputs [n, width] to [n]")
    criterion = _own(user_code.UserFunction(found, reference), str(reference))
    return replace(criterion, files=tuple(user_code.source_files(reference)))
