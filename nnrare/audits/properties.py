"""A VNN-LIB property as an audit: one input that marks its boxes, a noise that fills them, and its unsafe set."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from nnrare.datasets import Dataset
from nnrare.datasets.source import ArraySource
from nnrare.datasets.vnnlib import read_property
from nnrare.events import Criterion
from nnrare.events.unsafe_set import UnsafeSet
from nnrare.perturbations import Chain
from nnrare.perturbations.boxes import Boxes
from nnrare.support.errors import InputError


class PropertyAudit(NamedTuple):
    data: Dataset
    noise: Chain
    criterion: Criterion


def property_audit(source: str | Path, replaced: dict[str, Any]) -> PropertyAudit:
    """`replaced` holds the options that a property takes the place of, by name. None of them may have been given."""
    if given := [name for name, value in replaced.items() if value is not None and value is not False]:
        raise InputError(f"a property says which inputs are drawn and which outputs fail, so leave out {given[0]}")
    unsafe = read_property(source)
    boxes = Boxes(unsafe.boxes, unsafe.path)
    centre = ArraySource(boxes.centre[None], unsafe.path)
    centre.columns = [f"X_{place}" for place in range(len(boxes.centre))]
    criterion = Criterion(
        unsafe.path.name,
        f"its outputs lie in the unsafe set of {unsafe.path.name}",
        partial(UnsafeSet, unsafe=unsafe),
        has_clean_input=False,
    )
    return PropertyAudit(Dataset(centre, rescale=False, title=str(source)), Chain(boxes), criterion)
