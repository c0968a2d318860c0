"""Results as a table for spreadsheets."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from nnrare.core.result import Failure
from nnrare.support.text import plain
from nnrare.support.writing import replacing

_COLUMNS = (
    *("index", "name", "label", "class_name", "noise", "probability", "low", "high"),
    *("log10_probability", "log10_low", "log10_high", "confidence", "status", "wrong_without_noise", "prediction"),
    *("fails_as", "distance", "method", "evaluations", "seconds", "error", "warnings"),
    *("plain_bound", "rough_probability", "log10_rough_probability", "rest_bound", "pieces", "failure"),
    *("fails_as_name", "prediction_name"),
)
# A spreadsheet runs a cell that starts with one of these, or with its full-width form.
_FORMULA_SIGNS = tuple("=+-@＝＋－＠")


def write_csv(records: Iterable[Mapping[str, Any]], class_names: Sequence[str] | None, path: Path) -> None:
    names = dict(enumerate(class_names or ()))
    with replacing(path) as file:
        writer = csv.writer(file)
        writer.writerow(_COLUMNS)
        for record in records:
            cells = {
                **record,
                **dict(zip(("low", "high"), record["interval"], strict=True)),
                **dict(zip(("log10_low", "log10_high"), record["log10_interval"], strict=True)),
                "class_name": names.get(record["label"]),
                "fails_as": (rival := next(iter(record["classes"]), None)),
                "fails_as_name": rival and names.get(int(rival)),
                "prediction_name": names.get(record["prediction"]),
                "warnings": " | ".join(record["warnings"]),
                "pieces": " | ".join(f"{each['found_by']}: {each['share']:.3g}" for each in record.get("pieces") or ()),
                "failure": record.get("failure") and str(Failure.from_dict(record["failure"])),
            }
            writer.writerow(inert(cells.get(column)) for column in _COLUMNS)


def inert(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    # Spreadsheets in many languages split at semicolons, which would start a new cell there.
    parts = plain(cell).split(";")
    return ";".join(f"'{part}" if part.lstrip(' "').startswith(_FORMULA_SIGNS) else part for part in parts)
