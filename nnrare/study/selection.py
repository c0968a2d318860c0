"""Which inputs of a data set to use."""

from collections.abc import Iterable
from itertools import groupby
from operator import index as whole_number

from nnrare.errors import InputError

Selection = int | str | Iterable[int]


def select(selection: Selection, size: int) -> list[int]:
    """The indices that `7`, `0:100` (half-open), `3,5,8`, a mixture of those, or `all` stand for, each once."""
    if isinstance(selection, str):
        spans = [_span(part.strip(), selection, size) for part in selection.split(",")]
    else:
        try:
            numbers = [whole_number(each) for each in (selection if isinstance(selection, Iterable) else [selection])]
        except TypeError:
            raise InputError(f"index must be whole numbers or a text such as '0:100', not {selection!r}") from None
        spans = [range(number, number + 1) for number in numbers]
    for span in spans:
        if span.start < 0 or max(span.start + 1, span.stop) > size:
            text = span.start if span.stop <= span.start + 1 else f"{span.start}:{span.stop}"
            raise InputError(f"index {text} is out of range; choose an --index from 0 to {size - 1}, or all")
    if not (spans and all(spans)):
        raise InputError(f"the index {selection!r} selects nothing; a range such as 0:100 stops before its end")
    return list(dict.fromkeys(index for span in spans for index in span))


def selection_text(indices: Iterable[int]) -> str:
    """The shortest text that `select` reads as this set of indices."""
    runs = ([index for _, index in run] for _, run in groupby(enumerate(sorted(indices)), lambda at: at[1] - at[0]))
    return ",".join(str(run[0]) if len(run) == 1 else f"{run[0]}:{run[-1] + 1}" for run in runs)


def _span(part: str, selection: str, size: int) -> range:
    if part.lower() == "all":
        return range(size)
    start, colon, stop = part.partition(":")
    try:
        return range(int(start or 0), int(stop or size)) if colon else range(int(part), int(part) + 1)
    except ValueError:
        raise InputError(f"cannot read the index {selection!r}; write it as 0, 0:100, 3,5,8 or all") from None
