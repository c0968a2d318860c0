"""The options that follow the name of a method or a problem, as in `mixture:points=40,weights=mass`."""

import dataclasses
import typing

from nnrare.support.errors import InputError


def parse_options(owner: type, text: str, title: str) -> dict[str, object]:
    """Read `option=value,...` for a dataclass, converting each value to its field's type."""
    hints = typing.get_type_hints(owner)
    known = [field.name for field in dataclasses.fields(owner)]
    options = {}
    for pair in filter(None, (pair.strip() for pair in text.split(","))):
        option, _, value = (part.strip() for part in pair.partition("="))
        option = option.replace("-", "_")
        if option not in known:
            raise InputError(f"{title} has no option {option!r}; it takes {', '.join(known) or 'none'}")
        if option in options:
            raise InputError(f"{title}'s option {option} is given twice; give it once")
        options[option] = _convert(value, hints[option], f"{title}'s option {option}")
    return options


def _convert(text: str, hint: object, title: str) -> object:
    kinds = typing.get_args(hint) or (hint,)
    if bool in kinds and text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        number = float(text)
    except ValueError:
        number = None
    if number is not None and int in kinds and number.is_integer():
        return int(number)
    if number is not None and float in kinds:
        return number
    if text and str in kinds:
        return text
    wanted = "true or false" if bool in kinds else "a whole number" if int in kinds else "a number"
    raise InputError(f"{title} must be {'a word' if str in kinds else wanted}, not {text!r}")
