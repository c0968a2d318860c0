"""An audit as one HTML page that needs no other file and no network."""

import base64
import hashlib
import io
import math
import warnings
from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from nnrare.core.result import STATUS_MEANINGS
from nnrare.report import difference as words
from nnrare.report import phrases, plots, text
from nnrare.report.headline import headline
from nnrare.report.panels import panels, telling_features
from nnrare.study.difference import ALIKE, BETTER, WORSE, Difference
from nnrare.study.overwriting import require_no_input
from nnrare.study.results import Results
from nnrare.study.rows import STANDINGS, Row
from nnrare.support.errors import InputError
from nnrare.support.text import plain
from nnrare.support.writing import replacing

_TEMPLATES = Path(__file__).with_name("templates")
# The table draws one page of rows at a time, which keeps it quick however many there are.
_PAGE_ROWS = 25
_COMMONEST_WARNINGS = 8
# Stands for the logarithm of 0, and of no estimate at all, when the table is sorted.
_LEAST, _MOST = -1e300, 1.0


def write_report(results: Results | Difference, path: str | Path) -> None:
    """Write the page for what `audit_dataset`, `read_results` or `diff` returned."""
    if not isinstance(results, Results | Difference):
        kind = type(results).__name__
        raise InputError(f"a report needs what audit_dataset or read_results returns, or diff, not a {kind}")
    path = Path(path).expanduser()
    require_no_input(path, results.sources, "the page")
    page = render(results) if isinstance(results, Results) else render_difference(results)
    with replacing(path) as file:
        file.write(page)


def render(results: Results) -> str:
    summaries = [results.summary(noise) for noise in results.noises]
    single = len(results.indices) == 1
    template = _environment().get_template("input.html" if single else "dataset.html")
    return template.render(
        results=results,
        header=results.header,
        summaries=summaries,
        headline=headline(results, summaries),
        pictured=_row_to_picture(results) if single else None,
        table=sorted((_table_row(row, results) for row in results), key=lambda cells: -cells[-2]),
        page_rows=_PAGE_ROWS,
        plots=plots,
        warnings=_commonest_warnings(results),
        meanings={**STATUS_MEANINGS, "error": "the input could not be audited, and nothing is known of it"},
        standings=sorted({row.standing for row in results}, key=STANDINGS.index),
    )


def render_difference(difference: Difference) -> str:
    tone = {BETTER: "good", ALIKE: "plain", WORSE: "bad"}.get(difference.verdict, "doubt")
    facts = {"difference": difference, "header": difference.new.header, "tone": tone}
    return _environment().get_template("difference.html").render(**facts, words=words, plot_change=plots.plot_change)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters |= {"svg": _svg, "png": _png, "thousands": "{:,}".format, "figure": _figure}
    environment.filters["fails_as"] = phrases.fails_as
    script = (_TEMPLATES / "table.js").read_text(encoding="utf-8")
    environment.globals.update(
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        phrases=phrases,
        text=text,
        panels=panels,
        telling_features=telling_features,
    )
    return environment


def _row_to_picture(results: Results) -> Row | None:
    """Of one input's rows, the one with the rarest failure that was seen, where the pattern stands out best."""
    rows = [row for row in results if results.pictures(row)]
    seen = [row for row in rows if row.log_probability > -math.inf]
    return min(seen, key=lambda row: (not row.known, row.log_probability), default=next(iter(rows), None))


def _table_row(row: Row, results: Results) -> list[Any]:
    """The cells, then the number that the probability sorts by, and its colour."""
    remark = row.error or ("wrong without noise" if row.wrong_without_noise else "")
    return [
        *(row.index, plain(row.name or ""), phrases.label_text(row, results.header), row.noise),
        *(phrases.probability_text(row), phrases.interval_text(row), row.standing),
        *(phrases.fails_as(row, results.header), plain(remark)),
        _MOST if row.error else round(max(row.log_risk, _LEAST), 6),
        phrases.risk_tone(row, results.header),
    ]


def _commonest_warnings(results: Results) -> list[tuple[Row, str, int]]:
    """An example of each kind of warning, with its count. Warnings that differ only in their numbers are one kind."""
    counts, examples = Counter[str](), dict[str, tuple[Row, str]]()
    for row in results:
        for warning in () if row.wrong_without_noise else row.to_dict()["warnings"]:
            kind = "".join(filter(str.isalpha, warning))
            counts[kind] += 1
            examples.setdefault(kind, (row, warning))
    return [(*examples[kind], count) for kind, count in counts.most_common(_COMMONEST_WARNINGS)]


def _figure(value: float | None, form: str = ".3g") -> str:
    return "–" if value is None else format(value, form)


def _svg(figure: Figure) -> str:
    buffer = io.BytesIO()
    # The browser draws the text, so a letter that matplotlib's own font lacks does no harm.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "nnrare"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return _data_address("image/svg+xml", buffer)


def _png(pixels: np.ndarray) -> str:
    buffer = io.BytesIO()
    Image.fromarray(np.ascontiguousarray(pixels)).save(buffer, format="png")
    return _data_address("image/png", buffer)


def _data_address(kind: str, buffer: io.BytesIO) -> str:
    return f"data:{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
