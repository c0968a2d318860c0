"""What an audit was of, and how it was run: the first line of a result file."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from nnrare.events import MISCLASSIFIED, Criterion
from nnrare.perturbations.space import Clip, InputSpace
from nnrare.study.gate import Gate
from nnrare.study.selection import select

FORMAT = 1
# A header holds the names and clip ranges of at most this many elements.
_MOST_STORED = 10_000
# Older headers have no field `doubts`. In them, a warning with one of these phrases is a doubt.
_DOUBTING_WORDS = ("the labels less one", "but the model has only", "where chance is")


@dataclass(frozen=True, kw_only=True)
class Header:
    """The record that goes with an audit's results.

    Attributes:
        model: its `name`, `sha256` and number of `classes`.
        data: its `name`, `sha256`, `size`, the `shape` of an input, `labelled`, `class_names` and `columns`;
            how images were resized and cropped, as `framing`; and a hash of any `renumbering` of its classes.
        inputs: the indices asked for, as in `--index`, and whether they are a `random_sample`.
        round: 1, and one more each time that the audit is taken further with more effort.
        event: unless it is plain misclassification, its `spec`, the sentence that an input `fails_when`, and whether
            it `has_classes` and `has_clean_input`.
        definitions: a SHA-256 of the files that the noises and the event were read from, if there are any.
        settings: everything else that decides the numbers, the seed included.
        environment: library versions and the thread count, which can move only the last digits.
        accuracy: the model's clean `share` of right answers on `count` inputs, if the data has labels.
        notes: what was guessed or converted while loading.
        warnings: what looks wrong with the model's outputs, the labels or the preprocessing.
        doubts: those of the warnings that put the task in doubt. With any, every result is unreliable.
        paths: where the model, its weights, the data and the labels lay, by option, so that no output replaces them.
    """

    version: str
    started: str
    model: dict[str, Any]
    data: dict[str, Any]
    inputs: str
    noises: list[str]
    settings: dict[str, Any]
    random_sample: bool = False
    round: int = 1
    event: dict[str, Any] | None = None
    definitions: str | None = None
    gate: Gate | None = None
    environment: dict[str, Any] = field(default_factory=dict)
    accuracy: dict[str, Any] | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    paths: dict[str, str] = field(default_factory=dict)

    @property
    def indices(self) -> list[int]:
        return select(self.inputs, self.data["size"], len(self.noises))

    @property
    def class_names(self) -> list[str] | None:
        return self.data.get("class_names")

    @property
    def columns(self) -> list[str] | None:
        return self.data.get("columns")

    @property
    def fails_when(self) -> str:
        return self.event["fails_when"] if self.event else MISCLASSIFIED.sentence

    @property
    def has_classes(self) -> bool:
        return not self.event or self.event["has_classes"]

    @property
    def is_property(self) -> bool:
        return bool(self.event and not self.event["has_clean_input"])

    def to_dict(self) -> dict[str, Any]:
        return {"nnrare": "audit", "format": FORMAT, **asdict(self)}

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> "Header":
        known = {name: record[name] for name in cls.__dataclass_fields__ if record.get(name) is not None}
        header = cls(**{**known, "gate": record.get("gate") and Gate(**record["gate"])})
        return header if "doubts" in known else header.doubting(_implied_doubts(header))

    def doubting(self, doubts: Sequence[str]) -> "Header":
        """This header with these doubts too."""
        added = [doubt for doubt in doubts if doubt not in self.doubts]
        return replace(self, warnings=list(dict.fromkeys([*self.warnings, *added])), doubts=[*self.doubts, *added])

    def difference(self, other: "Header", ignored: Sequence[str] = ()) -> str | None:
        """The first reason that this audit's results cannot be mixed with the other's, these settings apart."""
        if self.model["sha256"] != other.model["sha256"]:
            return "another model"
        if self.data["sha256"] != other.data["sha256"]:
            return "other data"
        if self.data.get("framing") != other.data.get("framing"):
            return f"images that were {self.data.get('framing') or 'not resized or cropped'}"
        if self.data.get("renumbering") != other.data.get("renumbering"):
            return "another order of the classes"
        mine, theirs = self._result_settings(), other._result_settings()
        names = (name for name in {**mine, **theirs} if name not in ignored)
        name = next((name for name in names if mine.get(name) != theirs.get(name)), None)
        if name is None and self.definitions != other.definitions:
            return "another version of a file that defines the noise or the event"
        return name and f"{name.replace('_', '-')} {_text(mine.get(name))}, not {_text(theirs.get(name))}"

    def _result_settings(self) -> dict[str, Any]:
        settings = {"nnrare": self.version, "noise": sorted(self.noises), **self.settings}
        settings["fails"] = self.event["spec"] if self.event else MISCLASSIFIED.spec
        if gate := self.gate:
            settings |= {"fail_above": gate.limit, "gate_mean": gate.mean, "allow_share": gate.allow_share}
            settings |= {"exclude_wrong": gate.exclude_wrong, "index": self.inputs if gate.pools_inputs else None}
        return settings


def stored_event(criterion: Criterion) -> dict[str, Any] | None:
    if criterion == MISCLASSIFIED:
        return None
    kind = {"has_classes": criterion.has_classes, "has_clean_input": criterion.has_clean_input}
    return {"spec": criterion.spec, "fails_when": criterion.sentence, **kind}


def stored_clip(clip: Clip) -> list[Any] | str:
    """Strict JSON values, or a hash in place of too many."""
    if np.size(clip[0]) > _MOST_STORED:
        return f"for each element, SHA-256 {hashlib.sha256(np.stack(clip).tobytes()).hexdigest()}"
    return [np.where(np.isfinite(end), np.asarray(end, object), np.asarray(end).astype(str)).tolist() for end in clip]


def stored_columns(space: InputSpace) -> list[str] | None:
    return list(space.columns) if space.columns and space.size <= _MOST_STORED else None


def _implied_doubts(header: Header) -> list[str]:
    doubts = [warning for warning in header.warnings if any(words in warning for words in _DOUBTING_WORDS)]
    names, classes = header.class_names, header.model.get("classes")
    if names and classes and len(names) != classes:
        doubts.append(f"the data names {len(names)} classes, but the model has {classes}; audit it again for a remedy")
    return doubts


def _text(value: object) -> str:
    return " ".join(map(str, value)) if isinstance(value, list) else "unset" if value is None else str(value)
