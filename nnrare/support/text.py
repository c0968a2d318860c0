"""The layout of plain text."""

from collections.abc import Iterable, Sequence
from decimal import Context

#: The stages of progress that count through a whole job, and not through one estimate.
OVERALL_STAGES = RESULTS_STAGE, INPUTS_STAGE = "results", "inputs"
#: Stands between a stage's name and the answer so far, if there is one.
SO_FAR = "; so far "

_HEADING_WIDTH = 16
# Enough for a shape mismatch or a missing name, and short enough to leave the remedy in sight.
_LONGEST_CAUSE = 200


def cause(error: BaseException) -> str:
    """Another library's exception, on one line."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    # TorchScript puts its own traceback first and the cause last.
    text = lines[-1] if lines and "TorchScript" in lines[0] else " ".join(lines)
    text = text.rstrip(".") or type(error).__name__
    return text if len(text) <= _LONGEST_CAUSE else text[:_LONGEST_CAUSE] + "…"


def plain(text: object) -> str:
    """Text from a user's files, without the control characters that a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text))


def to_four_digits(value: float, rounding: str) -> float:
    """Rounded in one of the directions that `decimal` names."""
    return float(Context(4, rounding=rounding).create_decimal(repr(value)))


def headed(facts: Iterable[tuple[str, str]]) -> str:
    """A line for each heading and its text."""
    return "\n".join(f"{heading:<{_HEADING_WIDTH}} {plain(text)}" for heading, text in facts)


def table(rows: Sequence[Sequence[str]], *, numeric: bool = False) -> list[str]:
    """Lines with the cells in columns. In a `numeric` table, all but the first are set to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rest = str.rjust if numeric else str.ljust
    return ["  ".join([row[0].ljust(widths[0]), *map(rest, row[1:], widths[1:])]).rstrip() for row in rows]
