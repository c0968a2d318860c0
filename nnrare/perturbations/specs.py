"""Read `--noise`: stages joined by +, each a name with its numbers, a file of scales, or the user's own code."""

import difflib
import os
import re
from collections.abc import Iterator

from nnrare.datasets.columns import read_element_values
from nnrare.laws import NAMED_LAWS
from nnrare.laws.base import number_text, positive
from nnrare.networks.formats import user_code
from nnrare.perturbations import images, sensors
from nnrare.perturbations.additive import Additive, ScalesFromFile
from nnrare.perturbations.base import NamedStage, Stage
from nnrare.perturbations.own import Perturbation
from nnrare.support.errors import InputError

_KINDS: tuple[type[NamedStage], ...] = (
    *(sensors.Speckle, sensors.Shot, sensors.Impulse, sensors.Dead),
    *(images.Rotate, images.Shift, images.Zoom, images.Blur, images.Brightness, images.Contrast),
)
#: The stages that have a name, beside the laws in `NAMED_LAWS`, which are added to the input.
STAGES = {kind.name: kind for kind in _KINDS}

#: Severities 1 to 5 in Hendrycks and Dietterich, "Benchmarking neural network robustness to common corruptions and
#: perturbations". Both benchmarks have pixels in 0..1, and clip to that.
SEVERITIES = {
    "imagenet": {
        "gaussian": (0.08, 0.12, 0.18, 0.26, 0.38),
        "shot": (60, 25, 12, 5, 3),
        "impulse": (0.03, 0.06, 0.09, 0.17, 0.27),
        "speckle": (0.15, 0.2, 0.35, 0.45, 0.6),
    },
    "cifar10": {
        "gaussian": (0.04, 0.06, 0.08, 0.09, 0.1),
        "shot": (500, 250, 100, 75, 50),
        "impulse": (0.01, 0.02, 0.03, 0.05, 0.07),
        "speckle": (0.06, 0.1, 0.12, 0.16, 0.2),
    },
}
SEVERITY = re.compile(r"(imagenet|cifar-?10)-?c[-,:/ ]?(\d*)\s*$", re.IGNORECASE)

# A plus sign that is no part of a number, as it is in 1e+3 and in gaussian:+1.
_JOINT = re.compile(r"(?<![:,])(?<![\d.][eE])\+|\+(?![\d.])")
_FACTOR = re.compile(r"(.*)\*([-+.\deE]+)", re.DOTALL)


def stage_texts(spec: str) -> Iterator[str]:
    """Each stage's. A plus sign within the path of a file that exists joins nothing."""
    parts = _JOINT.split(spec)
    while parts:
        taken = next((count for count in range(len(parts), 1, -1) if _names_file("+".join(parts[:count]))), 1)
        yield "+".join(parts[:taken]).strip()
        del parts[:taken]


def _names_file(text: str) -> bool:
    text = _without_factor(text.strip())[0]
    path = text.partition(":@")[2] or (text.rpartition(":")[0] if user_code.parse(text) else "")
    return os.path.isfile(os.path.expanduser(path))


def _without_factor(text: str) -> tuple[str, str | None]:
    found = _FACTOR.fullmatch(text)
    return (found[1], found[2]) if found else (text, None)


def with_number(text: str) -> str | None:
    """For a stage such as `rotate` or `rotate:SCALE,uniform`, whose scale is left open, the same with a mild one."""
    name, _, numbers = (part.strip() for part in text.partition(":"))
    kind, (first, *others) = STAGES.get(name.lower()), numbers.split(",")
    if first not in ("", "SCALE") or not (kind or name.lower() in NAMED_LAWS):
        return None
    return f"{name}:{','.join([number_text((kind or NamedStage).start), *others])}"


def parse_stage(text: str, spec: str) -> Stage:
    """One stage of this whole spec."""
    name, _, rest = (part.strip() for part in text.partition(":"))
    name = name.lower()
    if name not in STAGES and name not in NAMED_LAWS:
        return _in_code(text, spec)
    if rest.startswith("@"):
        return _from_file(name, rest[1:], spec)
    *words, last = (word.strip() for word in _standard(name, rest).split(","))
    is_uniform = last.lower() == "uniform" and issubclass(STAGES.get(name, Stage), images.ParameterStage)
    try:
        numbers = [float(word) for word, _ in zip(words + [last] * (not is_uniform), _numbers(name), strict=True)]
    except ValueError:
        raise InputError(f"cannot read the noise {spec!r}; write {_usage(name)}") from None
    try:
        if name in NAMED_LAWS:
            return Additive(NAMED_LAWS[name][0](*numbers))
        return STAGES[name](*numbers, *[True] * is_uniform)
    except InputError as error:
        raise InputError(f"in the noise {spec!r}, {error}") from None


def _numbers(name: str) -> tuple[str, ...]:
    return NAMED_LAWS[name][1] if name in NAMED_LAWS else (STAGES[name].number,)


def _usage(name: str) -> str:
    form, kind = f"{name}:{','.join(_numbers(name))}", STAGES.get(name)
    if kind and issubclass(kind, images.ParameterStage):
        return f"{form} or {form},uniform, as in {with_number(name)}"
    return form + f", as in {with_number(name)}" * (len(_numbers(name)) == 1)


def _standard(name: str, text: str) -> str:
    """The number that a severity such as `imagenet-c3` stands for, or else the text."""
    if not (found := SEVERITY.match(text)):
        return text
    levels = SEVERITIES[found[1].lower().replace("-", "")]
    if name not in levels:
        raise InputError(f"only {', '.join(levels)} have standard severities; give {name} a number")
    if found[2] not in ("1", "2", "3", "4", "5"):
        raise InputError(f"{text} needs a severity from 1 to 5, as in {name}:{found[1]}-c3")
    return str(levels[name][int(found[2]) - 1])


def _from_file(name: str, text: str, spec: str) -> Stage:
    if name not in NAMED_LAWS or len(_numbers(name)) > 1:
        raise InputError(f"in the noise {spec!r}, {name} takes no file of scales; gaussian, laplace and uniform do")
    path, factor = _without_factor(text)
    scales = read_element_values(path).complete()
    return ScalesFromFile(name, NAMED_LAWS[name][0], scales, positive("a factor", factor or 1))


def _in_code(text: str, spec: str) -> Stage:
    named, factor = _without_factor(text)
    if reference := user_code.parse(named):
        return Perturbation.in_code(reference).at(positive("a factor", factor or 1))
    if text.endswith(".py"):
        raise InputError(f"say which perturbation in {text} to use, as in {text}:name")
    names = [*NAMED_LAWS, *STAGES]
    if near := difflib.get_close_matches(re.split(r"[^a-z]", text.lower())[0], names, 1):
        raise InputError(f"cannot read the noise {spec!r}; did you mean {_usage(near[0])}?")
    raise InputError(
        f"cannot read the noise {spec!r}; write one of {', '.join(names)} with its number, as in gaussian:0.1, "
        "or file.py:name, and join several with +"
    )
