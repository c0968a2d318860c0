"""Values that are no measurements: codes for a missing value, such as -9999, and the limit at which a sensor saturates.

Either shows as one value that repeats far more than those around it. Rounded data repeats too, but there the
neighbours repeat alike, and no long run of empty steps lies between them.
"""

import math
import re
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.stats import binom

from nnrare.support.arrays import Array, Indices

# Repeats count as a code when chance would give them at most this often, and as a hint at the second figure.
_CHANCE, _SLIGHT_CHANCE = 1e-5, 1e-2
# Surveys use a few codes side by side, as in 97, 98 and 99.
_MOST_CODES = 5
# A value is compared with this many different ones, and the rounding step is judged from this many.
_NEIGHBOURS, _STEP_NEIGHBOURS = 20, 1000
# Fewer different values than this are categories, not measurements.
_FEWEST_VALUES = 5
# A spike holds this many times as much as the values beside it, of which this many on each side are looked at.
_SPIKE_RATIO, _BESIDE = 2, 3
# A spike of any value matters in this outer share of the sample.
_TAIL_SHARE = 0.2
# Customary codes beside runs of nines: -1, the null of well logs, and the ends of integer types and converters.
_CUSTOMARY = (-1, -9, -999.25, *(end for n in (8, 10, 12, 14, 15, 16, 31, 32) for end in (2**n - 1, -(2**n))))
# A fill value such as 1e20 or 9.97e36 lies at least this many times as far out as the rest is wide.
_REMOTE = 1e9


@dataclass(frozen=True)
class Code:
    value: float
    count: int


def find_codes(sample: Array, *, lower_tail: bool = False) -> list[Code]:
    """The values that look like codes, or like a limit on the tail of interest. A floor at the other end is natural."""
    values, counts = np.unique(sample, return_counts=True)
    if len(values) < _FEWEST_VALUES:
        return []
    if not lower_tail:
        values, counts = values[::-1], counts[::-1]
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        found = {*_spikes(values, counts), *_at_end(values, counts, fitted=True)}
        found |= {len(values) - 1 - place for place in _at_end(values[::-1], counts[::-1], fitted=False)}
    return [Code(float(values[place]), int(counts[place])) for place in sorted(found, key=values.item)]


# Below, `values` are all different and run inwards from one end, and `counts` says how often each occurs.


def _spikes(values: Array, counts: Indices) -> list[int]:
    """The places of codes that lie among the measurements."""
    places = np.flatnonzero(counts > 1)
    if len(values) <= _NEIGHBOURS or not len(places):
        return []
    # The two highest counts around a spike are its own, and perhaps a second code's.
    *_, beside, _, highest = np.sort(sliding_window_view(np.pad(counts, _BESIDE), 2 * _BESIDE + 1)[places]).T
    tall = (counts[places] > _SPIKE_RATIO * beside) & (_SPIKE_RATIO * counts[places] > highest)
    # Zero is a natural spike, as on days without rain, and so is a floor.
    tall &= (values[places] != 0) & (places < len(values) - 1)
    places, chances = places[tall], _sign_test(counts[places][tall], beside[tall])
    # Several spikes, even slight ones, are round numbers that people or instruments prefer.
    if sum(not _is_customary(values[place]) for place in places[chances < _SLIGHT_CHANCE]) > 1:
        return []
    outer = np.cumsum(counts) < _TAIL_SHARE * counts.sum()
    return [place for place in places[chances < _CHANCE] if outer[place] or _is_customary(values[place])]


def _at_end(values: Array, counts: Indices, fitted: bool) -> list[int]:
    """The places of codes that lie beyond the measurements, or of the limit on the `fitted` end."""
    for place in reversed(range(min(_MOST_CODES, len(values) - _FEWEST_VALUES + 1))):
        value, inner = values[place], values[place + 1 :]
        # The other end may hold codes too, so the middle value stands for the rest.
        gap, width = abs(value - inner[0]), 2 * abs(inner[0] - inner[len(inner) // 2])
        if _tie_chance(values[place:], counts[place:]) < _CHANCE:
            apart = place == 0 or gap > abs(inner[0] - inner[:_NEIGHBOURS][-1])
            coded = (apart and (fitted or _is_customary(value))) or (gap > width and value != 0)
        else:
            coded = gap > width * (1 if _is_customary(value) else _REMOTE)
        if coded:
            return [place, *(each for each in range(place) if counts[each] > 1 or _is_customary(values[each]))]
    # On a coarse scale, a limit shows as counts that fall towards the end and then jump up.
    falling = counts[1] <= counts[2 : 2 + _BESIDE].max()
    return [0] if fitted and falling and _sign_test(counts[0], counts[1]) < _CHANCE else []


def _tie_chance(values: Array, counts: Indices) -> float:
    """About how likely rounding is to put so many on the first value, and none on the steps between it and the next."""
    inner = values[1 : _STEP_NEIGHBOURS + 1]
    spacings = np.abs(np.diff(inner))
    # Rounding to significant digits takes longer steps among larger values.
    step = (spacings * np.fmax(1, np.abs(values[0] / inner[:-1]))).min()
    # Ties among scattered values come from repeated runs, not from rounding, and then each group counts once.
    usual = np.median(spacings[:_NEIGHBOURS])
    scattered = usual > 1.5 * spacings.min()
    groups = counts[0] / (counts[1 : _NEIGHBOURS + 1].max() if scattered else 1)
    return math.pow(max(1, max(abs(values[0] - inner[0]), usual) / step), -max(groups - 1, 0))


def _sign_test(count: Indices, other: Indices) -> Array:
    """The chance that one of two equally likely values occurs so much more often than the other."""
    return binom.sf(count - 1, count + other, 0.5)


def _is_customary(value: float) -> bool:
    # Seven digits undo the rounding of a code that was stored as float32.
    nines = any(re.fullmatch(r"99+(\.9+)?", f"{abs(value):.{digits}g}") for digits in (7, 15))
    return nines or value in _CUSTOMARY
