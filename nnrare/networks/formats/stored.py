"""Which files a name for some weights stands for: `FILE#KEY`, a Hugging Face folder, an index and its shards."""

import json
import os
import re
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from nnrare.support import limits
from nnrare.support.errors import InputError
from nnrare.support.files import PYTORCH, Home, readable_file, start_of, unreadable

_INDEX = ".index.json"
# In the order in which Hugging Face's libraries look for them.
_IN_A_FOLDER = ("model.safetensors", f"model.safetensors{_INDEX}", "pytorch_model.bin", f"pytorch_model.bin{_INDEX}")
# A shard's name has a five-digit number, or "shard" or "part" before a short one: fold-1-of-5 is a whole model.
_SHARD = re.compile(r"(.*?(?:\D(?=\d{5})|(?:shard|part)[-_]?))(\d{1,5})([-_]of[-_](\d{1,5})\D*)")
# The index of a model with a hundred thousand tensors takes a tenth of this.
_INDEX_BYTES = limits.Limit(100_000_000, "bytes")


@dataclass(frozen=True)
class Index:
    """The shard that holds each tensor, by the tensor's name."""

    path: Path
    places: dict[str, Path]
    metadata: dict[str, str]

    @property
    def shards(self) -> list[Path]:
        return sorted(set(self.places.values()))


def locate(source: str | Path, trust: bool) -> tuple[Path, str | None]:
    """The file that is named, and the key after `#`, if there is one. A file whose own name has a `#` comes first."""
    name, key = os.path.expanduser(source), None
    before, mark, after = name.rpartition("#")
    if mark and not os.path.exists(name) and os.path.exists(before):
        name, key = before, after
    folder = Path(name)
    file = next((folder / each for each in _IN_A_FOLDER if os.path.lexists(folder / each)), None)
    if file is None:
        return folder, key
    # A snapshot in Hugging Face's cache is made of links to the blobs beside it.
    snapshots, target = Path(os.path.realpath(folder)).parent, Path(os.path.realpath(file))
    cached = snapshots.name == "snapshots" and target.parent == snapshots.with_name("blobs")
    return Home(folder, trust or cached).admit(file), key


def within_limits(source: str | Path) -> Path:
    path, remedy = readable_file(source), "save the model's weights by themselves, uncompressed"
    limits.MODEL_BYTES.check(path.stat().st_size, f"{path} holds", remedy)
    limits.MODEL_GROWTH.check(growth(path), f"unpacking adds to {path}", remedy)
    return path


def growth(path: Path) -> int:
    return max(0, sum(each.file_size for each in members(path)) - path.stat().st_size)


def members(path: Path) -> list[zipfile.ZipInfo]:
    """The files in a zip archive, and none for any other file."""
    if not start_of(path).startswith(b"PK\x03\x04"):
        return []
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.infolist()
    except Exception as error:  # torch's reader forgives more, and would unpack what has not been measured
        raise unreadable(path, PYTORCH) from error


def is_index(path: Path) -> bool:
    return path.name.endswith(".json") and ".index." in path.name


def index_of(path: Path) -> Index | None:
    """The index that this file is, or one beside it that lists it among several shards."""
    if is_index(path):
        return _read_index(path)
    for neighbour in sorted(filter(is_index, path.parent.glob("*.json"))):
        with suppress(InputError):
            index = _read_index(neighbour)
            if path in index.shards and len(index.shards) > 1:
                return index
    return None


def shards_of(path: Path) -> list[Path]:
    """All the files that hold the weights of which this file is the whole, a shard or the index. Some may be absent."""
    if index := index_of(path):
        return index.shards
    if not (match := _SHARD.fullmatch(path.name)):
        return [path]
    start, number, end, count = match.groups()
    width = len(number) if number.startswith("0") else 0
    shards = [path.with_name(f"{start}{each:0{width}}{end}") for each in range(max(int(count), int(number)) + 1)]
    # Some writers count from zero, and then stop at the stated number or one short of it.
    if not os.path.exists(shards[0]):
        return shards[1:] or [path]
    return shards if os.path.exists(shards[-1]) else shards[:-1]


def other_files(path: Path) -> list[Path]:
    index = index_of(path)
    return [file for file in [*([index.path] if index else []), *shards_of(path)] if file != path]


def _read_index(path: Path) -> Index:
    _INDEX_BYTES.check(readable_file(path).stat().st_size, f"{path} holds", "pass the index of a model's shards")
    try:
        contents = json.loads(path.read_bytes())
        places = {name: path.parent / file for name, file in contents["weight_map"].items()}
        metadata = {key: value for key, value in (contents.get("metadata") or {}).items() if isinstance(value, str)}
        whole = places and all(file.isprintable() for file in contents["weight_map"].values())
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        whole = False
    if not whole:
        raise unreadable(path, "an index of shards")
    return Index(path, places, metadata)
