"""Ways in which the labels can number the classes differently from the model's scores. Each is tried on the sample."""

import re
from collections.abc import Iterator

import numpy as np

from nnrare.audits.task.sample import NEAR_CHANCE, Cause, Sample, well_above
from nnrare.networks import OutputReading

# A longer list of new numbers would not be read.
_MOVES_LISTED = 20


def numbering_causes(sample: Sample) -> Iterator[Cause]:
    """Each cause whose remedy gets most of the sample right, the simpler first."""
    lowest_wins = _lowest_wins(sample)
    if well_above(lowest_wins.right, sample.chance) and lowest_wins.right.mean() > 0.5:
        yield lowest_wins
    renumberings = [_shift(sample, -1), _shift(sample, 1)] if sample.dataset.label_names is None else [_gap(sample)]
    for cause in [*renumberings, _reordering(sample)]:
        if cause and sample.beats_one_answer(cause.right) and cause.right.mean() > 0.5:
            yield cause


def _gain(sample: Sample, accuracy: float) -> str:
    return f"gets {accuracy:.0%} of {len(sample):,} clean inputs right, against {sample.right.mean():.0%} now"


def _lowest_wins(sample: Sample) -> Cause:
    right, is_reversed = sample.lowest == sample.labels, sample.network.reading is OutputReading.LOWEST
    end, remedy = ("highest", "leave out --lowest-wins") if is_reversed else ("lowest", "pass --lowest-wins")
    text = f"the model's {end} score matches the labels: reading it so {_gain(sample, right.mean())}; "
    if sample.network.classes == 2:
        text += f"either the two classes are swapped, so swap the labels, or the {end} score wins, so "
    return Cause(text + remedy, right)


def _shift(sample: Sample, step: int) -> Cause | None:
    shifted = sample.labels + step
    if shifted.min() < 0 or shifted.max() >= sample.network.classes:
        return None
    right = sample.highest == shifted
    way, remedy = ("less", "subtract 1 from") if step < 0 else ("plus", "add 1 to")
    return Cause(f"with the labels {way} one the model {_gain(sample, right.mean())}; {remedy} every label", right)


def _gap(sample: Sample) -> Cause | None:
    """One name too few or too many, which moves the numbers of all the names that sort after it."""
    names, labels = sample.dataset.label_names or [], sample.labels
    step = sample.network.classes - len(names)
    if abs(step) != 1:
        return None
    moved = sample.highest == labels + step
    # The right answers among the labels below each class number, as they are and after the shift.
    unmoved_before, moved_before = (
        np.cumsum(np.bincount(labels[hits] + 1, minlength=len(names) + 1)) for hits in (sample.right, moved)
    )
    hits = unmoved_before - moved_before if step > 0 else unmoved_before[:-1] - moved_before[1:]
    place, *tied = np.flatnonzero(hits == hits.max())
    if tied:
        return None
    right = np.where(labels < place, sample.right, moved)
    if step < 0:
        right &= labels != place
        accuracy = right.sum() / max((labels != place).sum(), 1)
        return Cause(f"without '{names[place]}' the model gets {accuracy:.0%} of the rest right; take it out", right)
    around = [f"after '{names[place - 1]}'"] if place else []
    around += [f"before '{name}'" for name in names[place : place + 1]]
    in_folders = "/" in (sample.dataset.name(0) or "")
    return Cause(
        f"class {place} is missing, and with that number left free the model {_gain(sample, right.mean())}; "
        + ("add an empty folder whose name sorts " if in_folders else "give the labels as numbers, with a gap ")
        + " and ".join(around),
        right,
    )


def _reordering(sample: Sample) -> Cause | None:
    """The numbering that agrees best with the model, in which no two labels share a class."""
    labels, rows = np.unique(sample.labels, return_inverse=True)
    classes = np.union1d(sample.highest, labels[(labels >= 0) & (labels < sample.network.classes)])
    votes, same = np.zeros((len(labels), len(classes))), labels[:, None] == classes
    np.add.at(votes, (rows, np.searchsorted(classes, sample.highest)), 1)
    # Some numbering fits any few inputs, so a move counts only if the label's other inputs would choose it too.
    runner_up = np.sort(votes, axis=1)[:, -2:-1].max(axis=1, initial=0, keepdims=True)
    supported = ~same & (votes - 1 > runner_up)
    if len(labels) > len(classes) or not supported.any():
        return None
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    # The bonus is under one vote in all, so it only settles ties.
    chosen = linear_sum_assignment(votes + same / (len(labels) + 1), maximize=True)
    numbers, moved = classes[chosen[1]], ~same[chosen]
    fitted = sample.highest == numbers[rows]
    # A weak model confuses some classes, but still gets a fair share of their inputs right.
    if sample.right[moved[rows]].sum() >= NEAR_CHANCE * fitted[moved[rows]].sum():
        return None
    moves = dict(zip(labels[moved].tolist(), numbers[moved].tolist(), strict=True))
    return Cause(
        f"the classes are numbered differently in the model{_sorting_hint(sample, moves)}: renumbered, it "
        f"{_gain(sample, fitted.mean())}; {_renumbering(sample, labels.tolist(), moves)}",
        fitted & (same | supported)[chosen][rows],
    )


def _sorting_hint(sample: Sample, moves: dict[int, int]) -> str:
    first = int(sample.labels.min() == 1)
    names = sample.dataset.label_names or [str(first + number) for number in range(sample.network.classes)]
    as_text = sorted(names)
    as_numbers = sorted(names, key=lambda name: re.sub(r"\d+", lambda digits: f"{int(digits[0]):020}", name))
    first *= sample.dataset.label_names is None
    for data_order, model_order in ((as_numbers, as_text), (as_text, as_numbers)):
        places = {name: place for place, name in enumerate(model_order)}
        numbers = {label: places[name] for label, name in enumerate(data_order, first)}
        if as_text != as_numbers and moves.items() <= numbers.items():
            return ", since one of the two sorts numbers as text (1, 10, 2)"
    return ""


def _renumbering(sample: Sample, labels: list[int], moves: dict[int, int]) -> str:
    if names := sample.dataset.label_names:
        # Names give way to numbers all together or not at all.
        verb, pairs = "replace the names with numbers:", [f"'{names[old]}' {moves.get(old, old)}" for old in labels]
    elif len(moves) == len(labels) and len(steps := {new - old for old, new in moves.items()}) == 1:
        return f"add {steps.pop()} to every label"
    else:
        verb, pairs = "change the label", [f"{old} to {new}" for old, new in moves.items()]
    rest = len(pairs) - _MOVES_LISTED
    return f"{verb} {', '.join(pairs[:_MOVES_LISTED])}" + f", and {rest:,} more as the model has them" * (rest > 0)
