"""From the arguments that users give in Python to an audited input and its noise."""

from pathlib import Path
from typing import Any

from torch import nn

from nnrare.audits.input import AuditedInput, audited_input
from nnrare.audits.pairing import own_class_names
from nnrare.audits.properties import property_audit
from nnrare.datasets.class_names import read_class_names
from nnrare.events import as_criterion
from nnrare.perturbations import Chain
from nnrare.support.errors import InputError


def one_audit(
    model: nn.Module,
    x: Any,
    noise: Any,
    device: str,
    *,
    fails: Any = None,
    lowest_wins: bool = False,
    property: str | Path | None = None,
    class_names: Any = None,
    **options: Any,
) -> tuple[AuditedInput, Chain]:
    """The further options are those of `AuditedInput`."""
    if property is None:
        if x is None or noise is None:
            raise InputError("give an input x and a noise, such as 'gaussian:0.1', or else a property")
        names = read_class_names(class_names) or own_class_names(model)
        chain, criterion = Chain(noise), as_criterion(fails, lowest_wins, names.names if names else None)
    else:
        replaced = {"x": x, "noise": noise, "fails": fails, "lowest_wins": lowest_wins, "label": options.get("label")}
        data, chain, criterion = property_audit(property, replaced)
        x, options["columns"] = data.exact(0), options.get("columns") or data.columns
    audited = audited_input(model, x, device, criterion, **options)
    chain.check(audited.pipeline.space)
    return audited, chain
