"""Properties in VNN-LIB 1.0, as the verification competitions write them: boxes of inputs, and unsafe outputs.

The assertions are multiplied out into a union of cases. Each is one box, with linear conditions on the outputs.
"""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nnrare.datasets.text import survey
from nnrare.support import limits
from nnrare.support.arrays import Array
from nnrare.support.errors import InputError
from nnrare.support.files import readable_file

_TOKEN = re.compile(r"[()]|[^\s()]+")
_VARIABLE = re.compile(r"([XY])_(0|[1-9]\d{0,8})")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_WITHOUT_EFFECT = ("set-logic", "set-info", "set-option", "check-sat", "get-model", "exit")
_DEEPEST = 100

Expression = str | list["Expression"]
#: A coefficient for each variable's name, and the constant under "".
Sum = dict[str, float]


class UnsafeCase(NamedTuple):
    """In the box with this number, the outputs are unsafe where all these conditions hold."""

    box: int
    conditions: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Property:
    """Condition i is `matrix[i] @ outputs + offsets[i] >= 0`. The distinct `boxes` are [boxes, 2, inputs]."""

    path: Path
    boxes: Array
    matrix: Array
    offsets: Array
    cases: tuple[UnsafeCase, ...]


class _Misread(Exception):
    """What is wrong with a statement, and the remedy."""


def read_property(source: str | Path) -> Property:
    path, declared = readable_file(source), set[str]()
    common: list[Sum] = []
    choices: list[list[Sum]] = [[]]
    for line, statement in _statements(path):
        try:
            if (asserted := _assertion(statement, declared)) is None:
                continue
            if len(cases := _cases(asserted, declared)) == 1:
                common += cases[0]
            else:
                choices = _both(choices, cases)
        except _Misread as fault:
            raise InputError(f"line {line} of {path} {fault}") from None
    counts = [sum(name[0] == letter for name in declared) for letter in "XY"]
    for letter, count in zip("XY", counts, strict=True):
        if missing := [f"{letter}_{place}" for place in range(count or 1) if f"{letter}_{place}" not in declared]:
            raise InputError(f"{path} does not declare {missing[0]}; declare inputs from X_0 on, and outputs from Y_0")
    limits.check_input_size(counts[0], str(path))
    limits.PROPERTY_VALUES.check(len(choices) * max(counts), f"the cases of {path} hold", "split it into several")
    return _assembled(path, common, choices, *counts)


def _statements(path: Path) -> Iterator[tuple[int, Expression]]:
    """Each outermost bracket, with the line on which it opens."""
    unclosed: list[list[Expression]] = []
    first = 0
    for number, line in enumerate(survey(path), 1):
        for token in _TOKEN.findall(line.partition(";")[0]):
            if token == "(":
                first = first if unclosed else number
                unclosed.append([])
            elif not unclosed:
                raise InputError(f"line {number} of {path} has '{token[:40]}' outside any bracket; is it VNN-LIB?")
            elif token != ")":
                unclosed[-1].append(token)
            elif len(unclosed) > 1:
                unclosed[-2].append(unclosed.pop())
            else:
                yield first, unclosed.pop()
            if len(unclosed) > _DEEPEST:
                raise InputError(f"line {number} of {path} lies in over {_DEEPEST} brackets; close those above it")
    if unclosed:
        raise InputError(f"the bracket on line {first} of {path} never closes; correct it, or copy the file again")


def _assertion(statement: Expression, declared: set[str]) -> Expression | None:
    """What the statement asserts, if anything. A declaration is added to those so far."""
    match statement:
        case ["assert", asserted]:
            return asserted
        case ["declare-const", str(name), "Real"] | ["declare-fun", str(name), [], "Real"] if _VARIABLE.fullmatch(name):
            declared.add(name)
        case ["declare-const" | "declare-fun", *_]:
            raise _Misread("declares something else than a Real named X_n or Y_n; rename it so")
        case ["vnnlib-version" | "declare-network", *_]:
            raise _Misread("is VNN-LIB 2; give the property in version 1, with declare-const X_0 Real and so on")
        case [str(word), *_] if word in _WITHOUT_EFFECT:
            pass
        case _:
            raise _Misread(f"has {_shown(statement)}; write declare-const, or assert with one condition")
    return None


def _cases(formula: Expression, declared: set[str]) -> list[list[Sum]]:
    """A union of conjunctions of sums that are 0 or more. A strict comparison is read like the other: ties fail."""
    match formula:
        case ["or", *parts] if parts:
            return [case for part in parts for case in _cases(part, declared)]
        case ["and", *parts] if parts:
            each = [_cases(part, declared) for part in parts]
            cases = [[one for case in each if len(case) == 1 for one in case[0]]]
            for choice in (case for case in each if len(case) > 1):
                cases = _both(cases, choice)
            return cases
        case [">=" | ">", high, low] | ["<=" | "<", low, high]:
            return [[_condition(high, low, declared)]]
        case ["=", left, right]:
            return [[_condition(left, right, declared), _condition(right, left, declared)]]
    raise _Misread(f"has {_shown(formula)}; write and, or, or a comparison of two sides by <=, >=, <, > or =")


def _both(first: list[list[Sum]], second: list[list[Sum]]) -> list[list[Sum]]:
    if len(first) * len(second) > limits.PROPERTY_CASES.most:
        raise _Misread(f"multiplies the cases to over {limits.PROPERTY_CASES.most:,}; split the property into several")
    return [one + other for one, other in itertools.product(first, second)]


def _condition(high: Expression, low: Expression, declared: set[str]) -> Sum:
    terms = _sum(["-", high, low], declared)
    names = [name for name, factor in terms.items() if name and factor]
    if not all(map(math.isfinite, terms.values())):
        raise _Misread("has a number that is too large; give finite bounds")
    if not names:
        raise _Misread("compares no variable; leave that comparison out")
    if len(names) > 1 and any(name[0] == "X" for name in names):
        raise _Misread(f"ties {names[0]} to {names[1]}; bound each input by numbers alone, so that they form a box")
    return {"": terms[""], **{name: terms[name] for name in names}}


def _sum(term: Expression, declared: set[str]) -> Sum:
    total: Sum = defaultdict(float, {"": 0.0})
    match term:
        case str() if term in declared:
            total[term] = 1.0
        case str() if _NUMBER.fullmatch(term):
            total[""] = float(term)
        case str():
            raise _Misread(f"has '{term[:40]}', which is no number and was not declared; correct or declare it")
        case ["+" | "-" as sign, _, *_]:
            for place, part in enumerate(term[1:]):
                for name, factor in _sum(part, declared).items():
                    total[name] += -factor if sign == "-" and (place or len(term) == 2) else factor
        case ["*", left, right]:
            number, other = sorted((_sum(left, declared), _sum(right, declared)), key=len)
            if len(number) > 1:
                raise _Misread("multiplies two variables; only linear conditions can be read")
            total.update({name: number[""] * factor for name, factor in other.items()})
        case _:
            raise _Misread(f"has {_shown(term)}; write each side with variables, numbers, +, - and *")
    return total


def _shown(expression: Expression) -> str:
    while isinstance(expression, list) and expression:
        expression = expression[0]
    return f"'{expression[:40]}' where it cannot be read" if expression else "empty brackets"


def _assembled(path: Path, common: list[Sum], choices: list[list[Sum]], inputs: int, outputs: int) -> Property:
    boxes: dict[bytes, int] = {}
    conditions: dict[tuple[tuple[str, float], ...], int] = {}

    def narrowed(box: Array, sums: list[Sum]) -> tuple[Array, set[int]]:
        box, numbers = box.copy(), set()
        for terms in sums:
            if (name := max(terms))[0] == "Y":
                numbers.add(conditions.setdefault(tuple(sorted(terms.items())), len(conditions)))
            elif terms[name] > 0:
                box[0, int(name[2:])] = max(box[0, int(name[2:])], -terms[""] / terms[name])
            else:
                box[1, int(name[2:])] = min(box[1, int(name[2:])], -terms[""] / terms[name])
        return box + 0.0, numbers  # without -0.0, whose bytes differ

    outer, shared = narrowed(np.repeat([[-math.inf], [math.inf]], inputs, 1), common)
    cases = []
    for box, own in (narrowed(outer, choice) for choice in choices):
        if (box[0] > box[1]).any():
            continue
        if not np.isfinite(box).all():
            side, place = np.argwhere(~np.isfinite(box))[0]
            raise InputError(f"{path} gives X_{place} no {('lower', 'upper')[side]} bound; bound every input")
        if not shared | own:
            raise InputError(f"{path} has a case with no condition on the outputs; assert which outputs are unsafe")
        cases.append(UnsafeCase(boxes.setdefault(box.tobytes(), len(boxes)), tuple(sorted(shared | own))))
    if not cases:
        raise InputError(f"no input meets the bounds in {path}, since a lower one is over its upper; correct them")
    limits.PROPERTY_VALUES.check(len(conditions) * outputs, f"the conditions of {path} hold", "split it into several")
    table = np.zeros((len(conditions), outputs + 1))
    for terms, row in conditions.items():
        table[row, [int(name[2:]) if name else -1 for name, _ in terms]] = [factor for _, factor in terms]
    ends = np.frombuffer(b"".join(boxes)).reshape(len(boxes), 2, inputs)
    return Property(path, ends, table[:, :-1], table[:, -1], tuple(dict.fromkeys(cases)))
