"""Take a result file further with a larger budget or a tighter `rtol`, for just the inputs that could gain by it.

Each rise in effort starts a round. A gate passes wrongly only if an upper end misses, which takes half of an interval's
chance of error. So the first round leaves the other half, and each later one uses half of what is left.
"""

import math
from collections.abc import Mapping
from typing import Any

from nnrare.core.result import scientific
from nnrare.study.rows import Row

EFFORT = ("rtol", "max_evaluations", "max_seconds")


def is_more_effort(new: Mapping[str, Any], old: Mapping[str, Any]) -> bool:
    """Whether these settings ask for more in some way, and for less in none."""
    rises = [_rises(name, new.get(name), old.get(name)) for name in EFFORT if new.get(name) != old.get(name)]
    return bool(rises) and all(rises)


def _rises(name: str, new: Any, old: Any) -> bool:
    if name == "rtol":
        return None not in (new, old) and new < old
    # The default count of evaluations depends on the model, so either may be the larger.
    return (name == "max_evaluations" and None in (new, old)) or (new or math.inf) > (old or math.inf)


def kept(earlier: Row, later: Row) -> Row:
    """The later result, unless it says less than the earlier one, or overlooks failures that that one measured."""
    if later.error or earlier.error:
        return earlier if later.error and not earlier.error else later
    record = later.to_dict()
    if later.known and later.log_interval[1] < earlier.log_interval[0] - math.log(2):
        warning = f"an earlier run gave {scientific(earlier.log_probability)}, so this one may have missed failures"
        ends = {name: [record[name][0], earlier.to_dict()[name][1]] for name in ("interval", "log10_interval")}
        return Row.from_dict({**record, **ends, "status": "unreliable", "warnings": [*record["warnings"], warning]})
    is_consistent = later.log_interval[0] <= earlier.log_interval[1]
    if later.known and earlier.known and is_consistent and _weakness(earlier) < _weakness(later):
        return earlier
    return later


def _weakness(row: Row) -> tuple[bool, float]:
    """A sign-off comes first, but not that of a bare bound."""
    return not (row.signable and row.log_probability > -math.inf), row.interval[1] - row.interval[0]
