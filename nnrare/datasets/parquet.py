"""Parquet files, as Hugging Face keeps its data sets: a column of images or arrays, or columns of numbers."""

import bisect
import hashlib
import itertools
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from nnrare.datasets.images.photographs import Photographs
from nnrare.datasets.labels import attach_labels
from nnrare.datasets.notices import listed, notify
from nnrare.datasets.source import WHITE, ArraySource, Options, Source
from nnrare.datasets.tables import is_identifier, is_label_name
from nnrare.support import limits
from nnrare.support.errors import InputError
from nnrare.support.files import readable_file, unreadable
from nnrare.support.lazy import extra

_KIND = "a Parquet file"
_HELD_OUT = ("test", "validation", "valid", "val")
_SHARD = re.compile(r"(-\d+(-of-\d+)?(-[0-9a-f]+)?|^\d+)$")
# Hugging Face gives this label to the rows of a split whose labels are withheld.
_WITHHELD = -1


def find_shards(folder: Path) -> list[Path]:
    """The files of the folder's test split, or of its only one."""
    splits: dict[tuple[str, ...], list[Path]] = {}
    for file in sorted(itertools.chain(*(folder.glob("*/" * depth + "*.parquet") for depth in range(3)))):
        split = (*file.relative_to(folder).parent.parts, _SHARD.sub("", file.stem))
        if not any(part.startswith(".") for part in split):
            splits.setdefault(tuple(filter(None, split)), []).append(file)
    held_out = ([split for split in splits if name in re.split(r"[\W_]", "/".join(split))] for name in _HELD_OUT)
    chosen = next(filter(None, held_out), list(splits))
    if len(chosen) > 1:
        raise InputError(
            f"{folder} holds several sets ({listed(['/'.join(each) for each in chosen])}); pass one of them"
        )
    if len(splits) > 1:
        notify(f"using the split {'/'.join(chosen[0])} of {folder.name or folder}, and no other")
    return splits[chosen[0]] if chosen else []


class _Shards:
    """The files of one split. A file is open only while it is read."""

    def __init__(self, files: list[Path]) -> None:
        self.files, self._groups, self._ends = files, list[tuple[Path, int]](), [0]
        self._kept: tuple[tuple[int, str], Any] | None = None
        schemas, self.size = [], 0
        for file in files:
            with _opened(file) as opened:
                schemas.append(opened.schema_arrow)
                for number in range(opened.num_row_groups):
                    group = opened.metadata.row_group(number)
                    limits.ARRAY_BYTES.check(group.total_byte_size, f"a row group of {file} takes", "save smaller ones")
                    self._groups.append((file, number))
                    self._ends.append(self._ends[-1] + group.num_rows)
                    self.size += group.total_byte_size
            if not schemas[-1].equals(schemas[0]):
                raise InputError(f"{file} has other columns than {files[0].name}; pass the files of one data set")
        self.schema = schemas[0]
        if not len(self):
            raise InputError(f"{files[0]} holds no rows; save one input a row")
        limits.INPUTS.check(len(self), f"{files[0]} has", "save the ones to audit by themselves")

    def __len__(self) -> int:
        return self._ends[-1]

    def column(self, name: str) -> Any:
        import pyarrow as pa

        chunks = []
        for file in self.files:
            with _opened(file) as opened:
                chunks += opened.read([name]).column(0).chunks
        return pa.chunked_array(chunks)

    def cell(self, row: int, name: str) -> Any:
        place = bisect.bisect_right(self._ends, row) - 1
        if self._kept is None or self._kept[0] != (place, name):
            with _opened(self._groups[place][0]) as opened:
                self._kept = (place, name), opened.read_row_group(self._groups[place][1], [name]).column(0)
        return self._kept[1][row - self._ends[place]].as_py()

    def class_names(self, column: str) -> list[str] | None:
        with suppress(KeyError, TypeError, ValueError):
            return list(map(str, json.loads(self.schema.metadata[b"huggingface"])["info"]["features"][column]["names"]))
        return None


class _EncodedImages(Photographs):
    pixels = True

    def __init__(self, shards: _Shards, column: str) -> None:
        self._shards, self._column, self._notified = shards, column, set[str]()
        self.find_shape()

    def __len__(self) -> int:
        return len(self._shards)

    def decoded(self, index: int) -> np.ndarray:
        from nnrare.datasets.images.pages import WHITE_16_BIT, decode  # the default audit does without Pillow

        cell = self._shards.cell(index, self._column)
        if not (data := cell.get("bytes") if isinstance(cell, dict) else cell):
            raise InputError(f"{self.place(index)} holds no image, or only its path; pass the folder of images instead")
        page = decode(data, self.place(index))
        for notice in set(page.notices) - self._notified:
            self._notified.add(notice)
            notify(f"{self.place(index)} {notice} (other images may be alike)")
        if page.white is None and page.values.dtype != np.uint16:
            raise InputError(f"{self.place(index)} has pixels of no known range; save the images as .npy")
        return page.values if page.white == WHITE else page.values * np.float32(WHITE / (page.white or WHITE_16_BIT))

    def place(self, index: int) -> str:
        return f"row {index} of {self._shards.files[0].name}" + " and its shards" * (len(self._shards.files) > 1)

    def digest(self) -> bytes:
        digest = hashlib.sha256(self._column.encode())
        for file in self._shards.files:
            with file.open("rb") as opened:
                digest.update(hashlib.file_digest(opened, "sha256").digest())
        return digest.digest()


def load_parquet(path: Path, options: Options, shards: list[Path] | None = None) -> Source:
    """`path` is one file, or the folder of these shards."""
    types = extra("pyarrow", "parquet", f"reading {path}").types
    table = _Shards([readable_file(options.home.admit(file)) for file in shards or [path]])
    label = _label_column(table, options, path)
    kinds = {field.name: field.type for field in table.schema if field.name != label}
    images = [name for name, kind in kinds.items() if _holds_images(kind, types)]
    arrays = [name for name, kind in kinds.items() if _is_list(kind, types)]
    numeric = (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal)
    numbers = [name for name, kind in kinds.items() if any(test(kind) for test in numeric) and not is_identifier(name)]
    used = images[:1] or arrays[:1] or numbers
    if not used:
        raise InputError(
            f"{path} has no column of images or numbers, only {listed(table.schema.names)}; pass other data"
        )
    if others := [name for name in kinds if name not in used]:
        notify(f"using {listed(used)} in {path.name} as the inputs, and not {listed(others)}")
    source: Source
    if images:
        source = _EncodedImages(table, used[0])
    else:
        limits.ARRAY_BYTES.check(table.size, f"{path} takes", limits.AS_NPY)
        columns = [_values(table.column(name), name, path, types) for name in used]
        source = ArraySource(columns[0] if arrays else np.stack(columns, 1), path)
        source.columns = None if arrays else used
    if label is not None and options.labels is None:
        _attach(source, table, label, path, options.targets)
    return source


def _label_column(table: _Shards, options: Options, path: Path) -> str | None:
    names, chosen = table.schema.names, options.label_column
    if chosen is None:
        found = [name for name in names if table.class_names(name)] or list(filter(is_label_name, names))
        found = found or ["y"] * ("y" in names and "x" not in names)
        # CIFAR-100 has a coarse label beside its fine one.
        found = [name for name in found if name in ("label", "fine_label")] or found
        if len(found) > 1:
            raise InputError(f"the label in {path} could be {listed(found)}; choose with --label-column")
        return found[0] if found else None
    places = {"none": None, "first": names[0], "last": names[-1], **{str(n): name for n, name in enumerate(names)}}
    if (chosen := str(chosen)) not in names and chosen not in places:
        raise InputError(f"{path} has no column '{chosen}'; choose one of {listed(names, 12)}, or none")
    return chosen if chosen in names else places[chosen]


def _attach(source: Source, table: _Shards, label: str, path: Path, targets: bool) -> None:
    column, names = table.column(label), table.class_names(label)
    if column.null_count:
        raise InputError(
            f"{column.null_count:,} rows of {path} have no {label}; fill them in, or pass --label-column none"
        )
    try:
        values = np.array(column.to_pylist())
    except ValueError:
        raise InputError(f"the {label} in {path} is not one class a row; choose another --label-column") from None
    if names and (values == _WITHHELD).all():
        notify(f"the labels in {path.name} are withheld, so each input is audited against the model's own answer")
    else:
        attach_labels(source, values, path, targets and not names)
    source.class_names = source.class_names or names


def _values(column: Any, name: str, path: Path, types: Any) -> np.ndarray:
    """A column of numbers, or of nested lists of one shape. A missing number becomes NaN."""
    import pyarrow.compute as pc

    values, shape = column.combine_chunks(), [len(column)]
    while _is_list(values.type, types):
        values = getattr(values, "storage", values)
        if values.null_count or len(lengths := pc.unique(pc.list_value_length(values))) != 1:
            raise InputError(f"the rows of {name} in {path} differ in length; give every input the same shape")
        values, shape = values.flatten(), [*shape, lengths[0].as_py()]
    if types.is_decimal(values.type) or (values.null_count and types.is_boolean(values.type)):
        values = values.cast("float64")
    return values.to_numpy(zero_copy_only=False).reshape(shape)


def _holds_images(kind: Any, types: Any) -> bool:
    is_struct = types.is_struct(kind) and kind.get_field_index("bytes") >= 0
    return is_struct or types.is_binary(kind) or types.is_large_binary(kind)


def _is_list(kind: Any, types: Any) -> bool:
    kind = getattr(kind, "storage_type", kind)
    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


@contextmanager
def _opened(file: Path) -> Iterator[Any]:
    import pyarrow as pa
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(file) as opened:
            yield opened
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise unreadable(file, _KIND) from error
