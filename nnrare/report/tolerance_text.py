"""A tolerance in plain words."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR

from nnrare.core.result import STATUS_MEANINGS
from nnrare.report.text import CAN_MISS, one_in
from nnrare.study.tolerance.search import Tolerance
from nnrare.support.text import headed, to_four_digits


def describe_tolerance(result: Tolerance) -> str:
    # The ends are rounded outwards, since users copy the lower one into a requirement.
    low, high = (
        f"{to_four_digits(end, rounding):g}" if end < math.inf else "no upper end"
        for rounding, end in zip((ROUND_FLOOR, ROUND_CEILING), result.interval, strict=True)
    )
    if result.scale is not None:
        answer = result.noise.replace("SCALE", f"{result.scale:.4g}")
    else:
        answer = f"at least {result.noise.replace('SCALE', low)}" if result.interval[0] else "unknown"
    rows = [
        ("tolerance", answer),
        (f"{100 * result.confidence:g}% interval", f"{low} to {high}"),
        *[("shown safe at", str(result.safe_noise))]
        * (result.safe_noise not in (None, result.noise.replace("SCALE", low))),
        ("limit", f"{result.probability:g}  ({one_in(math.log(result.probability))})"),
        ("status", f"{result.status}: {STATUS_MEANINGS[result.status]}"),
        *[("can still miss", CAN_MISS)] * (result.status == "checked"),
        ("assumes", "that the probability crosses the limit only once as the noise grows"),
        ("search", f"{len(result.probes)} scales, {result.evaluations:,} evaluations, {result.seconds:.2f} s"),
        *(("warning", warning) for warning in result.warnings),
    ]
    return headed(rows)
