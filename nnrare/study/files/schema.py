"""What the lines of a result file must hold. They are checked when read, so that nothing later need doubt them.

A shape is a type, None, a test, a tuple of alternatives, a list of one shape for every element, or a dict of the keys
that matter. A key that is absent counts as None, and further keys are allowed.
"""

import sys
from collections.abc import Callable
from typing import Any

from nnrare.study.carrying_on import EFFORT
from nnrare.study.rows import STANDINGS


def matches(value: Any, shape: Any) -> bool:
    if isinstance(shape, tuple):
        return any(matches(value, each) for each in shape)
    if isinstance(shape, list):
        return type(value) is list and all(matches(each, shape[0]) for each in value)
    if isinstance(shape, dict):
        return type(value) is dict and all(matches(value.get(key), each) for key, each in shape.items())
    if isinstance(shape, type):
        return type(value) is shape
    return value is None if shape is None else bool(shape(value))


def _number(low: float = -sys.float_info.max, high: float = sys.float_info.max) -> Callable[[Any], bool]:
    return lambda value: type(value) in (int, float) and low <= value <= high


def _pair(shape: Any) -> Callable[[Any], bool]:
    return lambda value: matches(value, [shape]) and len(value) == 2


def _count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**63


def _shares(value: Any) -> bool:
    return type(value) is dict and all(key.isdecimal() and _SHARE(share) for key, share in value.items())


# Rounding can lift a share just over 1.
_SHARE = _number(0, 2)
_PROBABILITY = _number(0, 1)
_LOG10 = (_number(-sys.float_info.max / 10, 0), None)
_FIGURE = (_number(), None)
_ROUND = (lambda number: _count(number) and number > 0, None)
_ANSWER = {
    "method": str,
    "status": lambda status: status in STANDINGS,
    "probability": (_PROBABILITY, None),
    "interval": _pair(_PROBABILITY),
    "log10_probability": _LOG10,
    "log10_interval": _pair(_LOG10),
}


def _is_confirmation(value: Any) -> bool:
    """An answer, with any of a result's other fields."""
    return matches(value, _ANSWER) and all(matches(value[key], RESULT[key]) for key in value.keys() & RESULT.keys())


RESULT: dict[str, Any] = {
    **_ANSWER,
    **dict.fromkeys(("index", "evaluations", "samples", "hits"), _count),
    "label": (lambda label: type(label) is int and abs(label) < 2**63, None),  # an error's may be no class
    "prediction": (_count, None),
    **dict.fromkeys(("name", "error"), (str, None)),
    **dict.fromkeys(("wrong_without_noise", "distance_proven"), bool),
    "noise": str,
    "warnings": [str],
    "seconds": _number(0),
    "confidence": _PROBABILITY,
    "classes": _shares,
    "distance": _FIGURE,
    "diagnostics": lambda value: type(value) is dict and matches(list(value.values()), [_FIGURE]),
    "confirmation": (_is_confirmation, None),
    "details": dict,
    "round": _ROUND,
    **dict.fromkeys(("plain_bound", "rough_probability", "rest_bound"), (_PROBABILITY, None)),
    **dict.fromkeys(("log10_rough_probability", "log10_rest_bound"), _LOG10),
    "pieces": ([{"found_by": str, "method": str, "share": _SHARE, "classes": _shares}], None),
    "failure": ({"stages": [{"noise": str, "change": str, "share": (_SHARE, None)}], "outcome": (str, None)}, None),
}

HEADER = {
    **dict.fromkeys(("version", "started", "inputs"), str),
    **{name: [str] for name in ("notes", "warnings")},
    "paths": (lambda paths: type(paths) is dict and matches(list(paths.values()), [str]), None),
    "doubts": ([str], None),
    "noises": lambda noises: matches(noises, [str]) and 0 < len(noises) == len(set(noises)),
    "model": {"name": str, "sha256": str},
    "data": {
        "name": str,
        "sha256": str,
        "size": _count,
        "shape": [_count],
        "labelled": bool,
        "class_names": ([str], None),
        "columns": ([str], None),
        **dict.fromkeys(("framing", "renumbering"), (str, None)),
    },
    "random_sample": (bool, None),
    "round": _ROUND,
    "event": ({"spec": str, "fails_when": str, "has_classes": bool, "has_clean_input": bool}, None),
    "definitions": (str, None),
    "settings": {"confidence": _PROBABILITY, **dict.fromkeys(EFFORT, _FIGURE)},
    "gate": (dict, None),
    "environment": dict,
    "accuracy": ({"share": _PROBABILITY, "count": _count}, None),
}
