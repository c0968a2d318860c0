"""Which inputs of a data set to use."""

import random
import re
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import index as whole_number

from nnrare.support.counts import MOST_NOISES, MOST_RESULTS
from nnrare.support.errors import InputError

Selection = int | str | Iterable[int]


def select(selection: Selection, size: int, noises: int = 1, seed: int = 0) -> list[int]:
    """The indices that `7`, `0:100` (half-open), `3,5,8`, a mixture of those, `random:100` or `all` give, each once.

    Args:
        size: how many inputs the data has.
        noises: how many results each input will have, which counts towards the limit.
        seed: of a random sample. A larger sample with the same seed holds the smaller one.
    """
    if noises > MOST_NOISES:
        raise InputError(f"{noises:,} noise levels are over the limit of {MOST_NOISES:,}; split the audit")
    most, chosen = MOST_RESULTS // max(noises, 1), dict[int, None]()
    for given, span in enumerate(_random(selection, size, seed) if is_random(selection) else _spans(selection, size)):
        if span.start < 0 or max(span.start + 1, span.stop) > size:
            text = span.start if span.stop <= span.start + 1 else f"{span.start}:{span.stop}"
            raise InputError(f"index {text} is out of range; choose an --index from 0 to {size - 1}, or all")
        if not span:
            raise InputError(f"the index {span.start}:{span.stop} selects nothing; a range stops before its end")
        if len(span) <= most:
            chosen |= dict.fromkeys(span)
        if max(len(span), len(chosen), given) > most:
            raise InputError(
                f"the index selects over {most:,} inputs, and an audit holds at most {MOST_RESULTS:,} results, one for "
                "each input and noise level; split it with --index"
            )
    if not chosen:
        raise InputError(f"the index {selection!r} selects nothing; give at least one input")
    return list(chosen)


def is_random(selection: Selection) -> bool:
    return isinstance(selection, str) and selection.strip().lower().startswith("random")


def selection_text(indices: Iterable[int]) -> str:
    """The shortest text that `select` reads as this set of indices."""
    runs = ([index for _, index in run] for _, run in groupby(enumerate(sorted(indices)), lambda at: at[1] - at[0]))
    return ",".join(str(run[0]) if len(run) == 1 else f"{run[0]}:{run[-1] + 1}" for run in runs)


def _random(selection: Selection, size: int, seed: int) -> Iterator[range]:
    """A shuffle that stops early. Python keeps `random()` the same in every release, so a seed keeps its sample."""
    found = re.fullmatch(r"random:\s*(\d{1,18})", str(selection).strip().lower())
    if not found or not 0 < int(found[1]) <= size:
        raise InputError(f"cannot draw the index {selection!r}; write random:N, with N from 1 to the data's {size:,}")
    generator, moved = random.Random(f"inputs {seed}"), dict[int, int]()
    for place in range(int(found[1])):
        other = place + int(generator.random() * (size - place))
        drawn, moved[other] = moved.get(other, other), moved.get(place, place)
        yield range(drawn, drawn + 1)


def _spans(selection: Selection, size: int) -> Iterator[range]:
    if isinstance(selection, str):
        yield from (_span(part.strip(), selection, size) for part in selection.split(","))
    elif isinstance(selection, range) and selection.step == 1:
        yield selection
    else:
        try:
            numbers = map(whole_number, selection if isinstance(selection, Iterable) else [selection])
            yield from (range(number, number + 1) for number in numbers)
        except TypeError:
            raise InputError(f"index must be whole numbers or a text such as '0:100', not {selection!r}") from None


def _span(part: str, selection: str, size: int) -> range:
    if part.lower() == "all":
        return range(size)
    start, colon, stop = part.partition(":")
    try:
        return range(int(start or 0), int(stop or size)) if colon else range(int(part), int(part) + 1)
    except ValueError:
        raise InputError(
            f"cannot read the index {selection!r}; write it as 0, 0:100, 3,5,8, random:100 or all"
        ) from None
