"""The names of a model's classes in its own order: from a file, or those of a well-known data set."""

import json
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from nnrare.datasets.delimited import is_missing, is_text, read_table
from nnrare.datasets.text import survey
from nnrare.support import limits
from nnrare.support.bundled import DATA
from nnrare.support.errors import InputError
from nnrare.support.files import readable_file

CIFAR_10 = "airplane automobile bird cat deer dog frog horse ship truck".split()  # noqa: SIM905
CIFAR_100 = """
apple aquarium_fish baby bear beaver bed bee beetle bicycle bottle bowl boy bridge bus butterfly camel can castle
caterpillar cattle chair chimpanzee clock cloud cockroach couch crab crocodile cup dinosaur dolphin elephant flatfish
forest fox girl hamster house kangaroo keyboard lamp lawn_mower leopard lion lizard lobster man maple_tree motorcycle
mountain mouse mushroom oak_tree orange orchid otter palm_tree pear pickup_truck pine_tree plain plate poppy porcupine
possum rabbit raccoon ray road rocket rose sea seal shark shrew skunk skyscraper snail snake spider squirrel streetcar
sunflower sweet_pepper table tank telephone television tiger tractor train trout tulip turtle wardrobe whale
willow_tree wolf woman worm
""".split()  # noqa: SIM905
_FASHION = ["T-shirt/top", "Trouser", "Pullover", "Dress", "Coat", "Sandal", "Shirt", "Sneaker", "Bag", "Ankle boot"]
_LISTS = {"cifar10": CIFAR_10, "cifar100": CIFAR_100, "fashionmnist": _FASHION}

IMAGENET_CLASSES = 1000
_SYNSET = re.compile(r"n\d{8}")
# A number and a name, as in "3: cat", "3,cat" or "3 cat".
_NUMBERED = re.compile(r"[\"'{]?(\d+)[\"']?\s*[\s:,;]\s*(.+?)[,}]?")
_TITLE = re.compile(r"(?i)((id|index|number|class|label|name|category)(es|s)?[\s_,;]*)+")


@dataclass(frozen=True)
class ClassNames:
    """`synsets` are the classes' WordNet numbers, such as n01440764, by which ImageNet's folders are named."""

    names: tuple[str, ...]
    synsets: tuple[str, ...] = ()

    @classmethod
    def of(cls, names: Iterable[Any], synsets: Iterable[str] = ()) -> "ClassNames":
        """A thousand classes are taken for ImageNet's. Of a WordNet list of synonyms, the first is the name."""
        texts, synsets = [str(name).strip() for name in names], tuple(synsets)
        if not synsets and are_synsets(text[:9] for text in texts):
            synsets, texts = tuple(text[:9] for text in texts), [text[9:].strip(" \t,:;") for text in texts]
        if not synsets and len(texts) == IMAGENET_CLASSES:
            synsets = imagenet_synsets()
        if not synsets:
            return cls(tuple(texts))
        known = {} if all(texts) else dict(zip(imagenet_synsets(), imagenet().names, strict=True))
        words = (text.partition(",")[0] or known.get(each, each) for text, each in zip(texts, synsets, strict=True))
        return cls(tuple(words), synsets)

    def numbers(self, labels: Sequence[str]) -> list[int | None]:
        """The class that each of these names stands for, if exactly one does."""
        exact = _places(self.names) | _places(self.synsets)
        loose = _places([_spelling(name) for name in self.names])
        return [exact.get(label, loose.get(_spelling(label))) for label in labels]


def are_synsets(names: Iterable[str]) -> bool:
    return all(map(_SYNSET.fullmatch, names))


@cache
def imagenet_synsets() -> tuple[str, ...]:
    return tuple((DATA / "imagenet-synsets.txt").read_text(encoding="ascii").split())


@cache
def imagenet() -> ClassNames:
    from torchvision.models import ResNet18_Weights

    return ClassNames(tuple(ResNet18_Weights.DEFAULT.meta["categories"]), imagenet_synsets())


def read_class_names(given: Any) -> ClassNames | None:
    """From a list, a data set's name, a text file with a name on each line, or JSON."""
    if given is None or isinstance(given, ClassNames):
        return given
    if not isinstance(given, str | Path):
        if not isinstance(given, Iterable):
            raise InputError(f"class_names must be a list, a file or a data set's name, not {given!r}")
        return _checked(_in_order(given, "class_names") if isinstance(given, Mapping) else list(given), "class_names")
    name = re.sub(r"[\W_]", "", str(given).lower())
    if name in ("imagenet", "imagenet1k", *_LISTS) and not os.path.isfile(given):
        return ClassNames(tuple(_LISTS[name])) if name in _LISTS else imagenet()
    path = readable_file(given, "name a file, or imagenet, cifar10, cifar100 or fashion-mnist")
    lines = [line.strip() for line in survey(path)]
    if path.suffix.lower() == ".json":
        return _checked(_from_json("\n".join(lines), path), str(path))
    is_table = path.suffix.lower() in (".csv", ".tsv") and sum(bool(re.search("[,;\t]", line)) for line in lines) > 1
    return _checked((is_table and _from_table(path)) or _from_lines(lines, path), str(path))


def _from_table(path: Path) -> list[Any] | None:
    """A column of numbers and one of names, in either order. None for a table without both."""
    table = read_table(path, ",;\t")
    columns = list(zip(*(cells for _, cells in table.rows), strict=False))
    numeric = [column for column in columns if not any(map(is_text, column)) and not any(map(is_missing, column))]
    words = [place for place, column in enumerate(columns) if column not in numeric]
    if not numeric or not words:
        return None
    titled = [place for place in words if table.header and "name" in table.header[place].lower()]
    numbers = (f"{table.number(cell):.0f}" for cell in numeric[0])
    return _in_order(list(zip(numbers, columns[(titled or words)[0]], strict=True)), str(path))


def _from_json(text: str, path: Path) -> list[Any]:
    """A list, a map either way between numbers and names, or a Hugging Face config."""
    try:
        stored = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}); correct it, or list a name on each line") from None
    if isinstance(stored, dict):
        stored = stored.get("id2label", stored)
        if isinstance(stored, dict) and all(type(value) is int for value in stored.values()):
            return _in_order([(number, name) for name, number in stored.items()], str(path))
    if not isinstance(stored, list | dict):
        raise InputError(f"{path} holds no class names; save a list of them, in the order of the model's scores")
    return _in_order(stored, str(path)) if isinstance(stored, dict) else stored


def _from_lines(lines: list[str], path: Path) -> list[Any]:
    # A gap would move every later name to another class.
    lines = "\n".join(line for line in lines if not line.startswith("# ")).strip().split("\n")
    if len(lines) > 1 and _TITLE.fullmatch(lines[0]):
        lines = lines[1:]
    if len(lines) == 1:
        return [name.strip(" \"'") for name in re.split(r"[,;\t]", lines[0])]
    numbered = [_NUMBERED.fullmatch(line) for line in lines if line]
    if all(numbered) and min(int(found[1]) for found in numbered if found) <= 1:
        return _in_order([(found[1], found[2].strip("\"'")) for found in numbered if found], str(path))
    return [line.strip('"') for line in lines]


def _in_order(numbered: Mapping[Any, Any] | list[tuple[Any, Any]], where: str) -> list[Any]:
    pairs = list(numbered.items()) if isinstance(numbered, Mapping) else numbered
    names = {str(number): name for number, name in pairs}
    if (lacking := next((place for place in range(len(pairs)) if str(place) not in names), None)) is not None:
        raise InputError(f"{where} has no name for class {lacking}; number the classes from 0, each once")
    return [names[str(place)] for place in range(len(pairs))]


def _checked(names: list[Any], where: str) -> ClassNames:
    # Keras gives each class as its synset and its name.
    names = [" ".join(map(str, name)) if isinstance(name, list | tuple) else name for name in names]
    limits.CLASSES.check(len(names), f"{where} has", "name only the model's")
    if len(names) < 2:
        raise InputError(f"{where} has fewer than two class names; give one for each of the model's scores, in order")
    for number, name in enumerate(names):
        if name is None or isinstance(name, dict) or not str(name).strip():
            raise InputError(f"{where} has no name for class {number}; give one for each class, without blank lines")
    return ClassNames.of(names)


def _spelling(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", name).partition(",")[0].strip().casefold())


def _places(names: Sequence[str]) -> dict[str, int]:
    counts = Counter(names)
    return {name: place for place, name in enumerate(names) if counts[name] == 1}
