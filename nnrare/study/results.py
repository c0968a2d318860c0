"""The results of an audit of many inputs or noise levels."""

import html
from bisect import insort
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from nnrare.core.printing import report
from nnrare.study.export import write_csv
from nnrare.study.gate import Verdict, judge
from nnrare.study.header import FORMAT, Header
from nnrare.study.overwriting import require_no_input
from nnrare.study.pictures import Pictures
from nnrare.study.population import PopulationMean
from nnrare.study.rows import Row, worst_first
from nnrare.study.summary import WORST, Summary, at_risk, summarize
from nnrare.support.errors import InputError


class Results:
    """One `Row` for each input and noise level that has finished. Iterating gives them input by input.

    Pictures are kept only for the worst inputs and the first that are wrong without noise, so that neither memory
    nor a result file grows with them.

    Args:
        folder: that of the result file which these are read from.
    """

    def __init__(self, header: Header, indices: list[int] | None = None, folder: Path | None = None) -> None:
        self.header, self._folder = header, folder
        self.indices = header.indices if indices is None else indices
        self.noises = header.noises
        self._rows: dict[str, dict[int, Row]] = {noise: {} for noise in self.noises}
        self._summaries: dict[str, Summary] = {}
        self._pictured: dict[tuple[str, bool], list[tuple[tuple[float, int], Mapping[str, Any]]]] = defaultdict(list)

    def add(self, row: Row, pictures: Mapping[str, Any] | None = None) -> bool:
        """Take a row, in place of any earlier one, and say whether its pictures are worth keeping."""
        self._rows[row.noise][row.index] = row.doubted() if self.header.doubts else row
        self._summaries.pop(row.noise, None)
        if pictures is None:
            return False
        kept = self._pictured[row.noise, at_risk(row)]
        kept[:] = [entry for entry in kept if entry[0][1] != row.index]
        rank = worst_first(row) if at_risk(row) else (0.0, row.index)
        insort(kept, (rank, pictures), key=lambda entry: entry[0])
        del kept[WORST:]
        return rank <= kept[-1][0]

    def __iter__(self) -> Iterator[Row]:
        return (row for index in self.indices for noise in self.noises if (row := self.row(index, noise)))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    @property
    def missing(self) -> int:
        """How many results an interrupted audit has yet to give."""
        return len(self.indices) * len(self.noises) - len(self)

    @property
    def is_random(self) -> bool:
        """Whether the inputs are a random sample of the data, or all of it."""
        return self.header.random_sample or len(self.indices) == self.header.data["size"]

    @property
    def sources(self) -> list[tuple[str, str]]:
        """The role and the name of everything that the audit may have read.

        Older headers have only the names as they were typed, and a folder may have moved with its result file in it.
        """
        model, *weights = self.header.model["name"].split(" with ")
        typed = [("MODEL", self.header.model["name"]), ("MODEL", model), *(("--weights", name) for name in weights)]
        typed.append(("--data", self.header.data["name"]))
        beside = [(role, str(self._folder / name)) for role, name in typed] if self._folder else []
        return list(dict.fromkeys([*self.header.paths.items(), *typed, *beside]))

    def row(self, index: int, noise: str | None = None) -> Row | None:
        """One input's result, if it has finished. Here and below, the noise level defaults to the first."""
        return self._rows[self._noise(noise)].get(index)

    def rows(self, noise: str | None = None) -> list[Row]:
        rows = self._rows[self._noise(noise)]
        return [rows[index] for index in self.indices if index in rows]

    def pictures(self, row: Row) -> Pictures | None:
        kept = self._pictured[row.noise, at_risk(row)]
        return next((Pictures.from_dict(pictures) for (_, index), pictures in kept if index == row.index), None)

    def summary(self, noise: str | None = None) -> Summary:
        if (spec := self._noise(noise)) not in self._summaries:
            rows, confidence = self.rows(spec), self.header.settings["confidence"]
            population = PopulationMean.behind(rows, len(self.indices) - len(rows), confidence, self.is_random)
            self._summaries[spec] = summarize(spec, rows, population)
        return self._summaries[spec]

    @property
    def verdicts(self) -> list[Verdict]:
        """The gate's answer at each noise level; none without a gate."""
        gate = self.header.gate
        verdicts = [judge(gate, noise, self.rows(noise), len(self.indices)) for noise in self.noises] if gate else []
        return [replace(verdict, passed=False) for verdict in verdicts] if self.header.doubts else verdicts

    @property
    def passed(self) -> bool | None:
        """Whether the gate's limit is shown to hold at every noise level; None without a gate."""
        return all(verdict.passed for verdict in self.verdicts) if self.header.gate else None

    def records(self) -> Iterator[dict[str, Any]]:
        """Each row as JSON values. The audit's own warnings join each row's, so that none can be overlooked."""
        for row in self:
            record = row.to_dict()
            yield {**record, "warnings": [*record["warnings"], *self.header.warnings, *self.header.notes]}

    def overview(self) -> dict[str, Any]:
        """Everything in `to_dict` but the rows."""
        gate = self.header.gate
        return {
            "format": FORMAT,
            "warnings": [*self.header.warnings, *self.header.notes],
            "doubts": list(self.header.doubts),
            "clean_accuracy": self.header.accuracy,
            "class_names": self.header.class_names,
            "event": self.header.event,
            "missing": self.missing,
            "summaries": [self.summary(noise).to_dict() for noise in self.noises],
            "gate": gate and {**vars(gate), "passed": self.passed, "noises": [v.to_dict() for v in self.verdicts]},
        }

    def to_dict(self) -> dict[str, Any]:
        """The document that `nnrare audit --json` prints."""
        return {**self.overview(), "results": list(self.records())}

    def to_csv(self, path: str | Path) -> None:
        path = Path(path).expanduser()
        require_no_input(path, self.sources, "the table")
        write_csv(self.records(), self.header.class_names, path)

    def __repr__(self) -> str:
        return f"Results({len(self.indices)} inputs at {', '.join(self.noises)})"

    def __str__(self) -> str:
        return report().describe_audit(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"

    def _noise(self, noise: Any) -> str:
        spec = self.noises[0] if noise is None else getattr(noise, "spec", noise)
        if spec not in self._rows:
            raise InputError(f"these results have no noise {spec!r}; choose from {', '.join(self.noises)}")
        return spec
