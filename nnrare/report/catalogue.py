"""The methods and named problems that this installation has, read from their own definitions."""

import dataclasses
import inspect
import re
import textwrap
from collections.abc import Mapping
from typing import Any

from nnrare.estimators import METHODS, parse_method
from nnrare.problems.named import PROBLEMS, STEP_LAWS

_WIDTH = 110
_NAME_WIDTH = 26


def describe_methods() -> str:
    lines = ["Methods. Options follow the name, as in --method mixture:points=40,weights=mass", ""]
    for name in METHODS:
        kind: Any = type(parse_method(name))
        summary, _, rest = (inspect.getdoc(kind) or "").partition("\n\n")
        meanings = dict(re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", rest, re.MULTILINE))
        lines.append(_entry(name, summary))
        lines += [
            _entry(f"    {_setting(field.name, field.default)}", meanings.get(field.name, ""))
            for field in dataclasses.fields(kind)
        ]
    return "\n".join(lines)


def describe_problems() -> str:
    lines = ["Problems. Options follow the name, as in sum:steps=10,level=20,law=exponential", ""]
    of_laws = {option for _, options in STEP_LAWS.values() for option in options}
    for name, problem in PROBLEMS.items():
        hidden = of_laws if "law" in problem.options else set()
        own = {option: default for option, default in problem.options.items() if option not in hidden}
        lines += [_entry(name, problem.description), _entry("", f"options: {_settings(own)}")]
    lines += ["", "Each law adds its own options (a walk centres its steps by default):", ""]
    return "\n".join(lines + [_entry(name, _settings(options)) for name, (_, options) in STEP_LAWS.items()])


def _entry(name: str, text: str) -> str:
    start = f"  {name:<{_NAME_WIDTH}} "
    words = " ".join(text.replace("`", "").split())
    indent = " " * (_NAME_WIDTH + 3)
    return textwrap.fill(words, _WIDTH, initial_indent=start, subsequent_indent=indent) or start.rstrip()


def _settings(options: Mapping[str, object]) -> str:
    return ", ".join(_setting(name, default) for name, default in options.items())


def _setting(name: str, default: object) -> str:
    if default is None:
        return name
    return f"{name}={default:g}" if isinstance(default, float) else f"{name}={str(default).lower()}"
