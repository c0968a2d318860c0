"""Close in on the noise scale at which a probability crosses a limit, from estimates that each have an interval."""

import math
from dataclasses import dataclass, field

import numpy as np

from nnrare.core import Estimate

# This many estimates that settle nothing mean that the method or its budget cannot do better.
_MOST_UNSETTLED = 6
# The bracket is sought within this factor of the start, either way.
_SEARCH_FACTOR = 1e6
# The range of the rtol that an estimate is asked for.
_LOOSEST, _TIGHTEST = 0.5, 0.005


@dataclass
class ScaleBracket:
    """What is known so far: `low` is under the limit, `high` is over it, and probes between them settled nothing."""

    limit: float
    start: float
    rtol: float
    low: float = 0.0
    high: float = math.inf
    probes: dict[float, Estimate] = field(default_factory=dict)

    def add(self, scale: float, estimate: Estimate) -> None:
        self.probes[scale] = estimate
        if estimate.status != "unreliable" and estimate.interval[1] < self.limit:
            self.low = scale
        elif estimate.status != "unreliable" and estimate.interval[0] > self.limit:
            self.high = scale

    @property
    def narrow(self) -> bool:
        return self.high * (1 - self.rtol) <= self.low * (1 + self.rtol)

    @property
    def unsettled(self) -> list[float]:
        return sorted(scale for scale in self.probes if self.low < scale < self.high)

    def next_step(self) -> tuple[float, float] | None:
        """The scale to try next and the rtol to try it at, or None when no probe would help."""
        if not self.probes:
            return self.start, _LOOSEST
        if self.narrow:
            return None
        # Each step outwards is as long as all the steps before it, and at most a factor of 10.
        smallest, largest = min(self.probes), max(self.probes)
        factor = min(max(largest / smallest, 2), 10)
        if self.high == math.inf and largest < self.start * _SEARCH_FACTOR:
            return largest * factor, _LOOSEST
        if self.low == 0 and smallest > self.start / _SEARCH_FACTOR and not self._saw_no_failure(smallest):
            return smallest / factor, _LOOSEST
        inside = self.unsettled
        if len(inside) >= _MOST_UNSETTLED:
            return None
        if (line := self._fitted_line()) and all(self._usable(scale) for scale in inside):
            # Probes on either side of the expected crossing close the bracket; one on it would settle nothing.
            crossing, slope = line
            offset = max(0.9 * self.rtol, math.log(self.high / self.low) / 8)
            side = 1 if self.high / crossing > crossing / self.low else -1
            return crossing * math.exp(side * offset), min(max(slope * offset / 2, _TIGHTEST), _LOOSEST)
        gaps = [(self.low, inside[0]), (inside[-1], self.high)] if inside else [(self.low, self.high)]
        spans = [(math.log(end / start), start) for start, end in gaps if start > 0 and end < math.inf]
        span, start = max(spans, default=(0.0, 0.0))
        return (start * math.exp(span / 2), _LOOSEST) if span > self.rtol / 4 else None

    def _saw_no_failure(self, scale: float) -> bool:
        """The method saw no failure here and still could not bound the risk, so less noise will go no better."""
        return self.probes[scale].probability == 0 and self.probes[scale].status != "unreliable"

    def _usable(self, scale: float) -> bool:
        return self.probes[scale].status != "unreliable" and self.probes[scale].log_interval[0] > -math.inf

    def _fitted_line(self) -> tuple[float, float] | None:
        """The crossing and the slope of a log-log line through the bracket's estimates, if it crosses inside."""
        scales = [scale for scale in self.probes if self.low <= scale <= self.high and self._usable(scale)]
        if len(scales) < 2 or self.low == 0 or self.high == math.inf:
            return None
        probes = [self.probes[scale] for scale in scales]
        heights = [probe.log_probability - math.log(self.limit) for probe in probes]
        weights = [1 / max(probe.log_interval[1] - probe.log_interval[0], _TIGHTEST) for probe in probes]
        slope, height = map(float, np.polyfit(np.log(np.divide(scales, self.low)), heights, 1, w=weights))
        if slope > 0 and 0 < -height / slope < math.log(self.high / self.low):
            return self.low * math.exp(-height / slope), slope
        return None

    def crossing(self) -> float | None:
        if self.low == 0 or self.high == math.inf:
            return None
        return line[0] if (line := self._fitted_line()) else math.sqrt(self.low * self.high)

    def warnings(self) -> list[str]:
        if self.narrow:
            return []
        doubted = sum(self.probes[scale].status == "unreliable" for scale in self.unsettled)
        remedy = "raise the budget, or try another method"
        found = [f"{doubted} estimates inside the interval were unreliable, and settled nothing"] if doubted else []
        if self.low == 0:
            return [*found, f"no scale was shown to be under the limit; {remedy}"]
        if self.low >= self.start * _SEARCH_FACTOR:
            return [*found, f"the input stayed under the limit at every scale tried, up to {self.low:.3g}"]
        return [*found, f"the search ended before ±{100 * self.rtol:g}% was reached; {remedy}"]
