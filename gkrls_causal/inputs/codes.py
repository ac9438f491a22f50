"""Codes for missing values that are too common or too near to be wild values, such as -9 among ages."""

from collections.abc import Mapping
from functools import partial
from operator import itemgetter

import numpy as np

from gkrls_causal.arrays import Vector
from gkrls_causal.compute.rows import Block, Key, Rows
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.options import counted, listing
from gkrls_causal.inputs.wild import tame_ranges

_CODES = np.array(
    [
        code
        for nines in (10**digits - 1 for digits in range(2, 10))
        for code in (nines, nines - 1, nines - 2, nines // 9 * 8, nines // 9 * 7, nines + 0.9, nines + 0.99)
    ]
)
_CODES = np.concatenate([_CODES, -_CODES, [9, -9, -8, -7, -1]])
_OUTER_VALUES, _NEIGHBOURS = 16, 8
_FEWEST_SMALL_CODES = 3
# Among zeros and ones, -1 is a code if it is this rare in all, and beside the rarer of the two.
_RARE, _RARE_BESIDE = 0.02, 0.2
# A heap lies beyond a gap of at least this many of its neighbours' spacings. The fewer its rows, the wider.
_LEAST_GAP, _GAP_TIMES_ROWS = 3, 30

Counts = Mapping[float, int]


def warn_of_codes(rows: Rows, ends: Mapping[Key, tuple[float, float]], what: Mapping[Key, str]) -> None:
    """Only a column whose least or greatest value could be a code costs a pass."""
    if coded := [key for key, (low, high) in ends.items() if low in _CODES or high in _CODES]:
        for key, counts in rows.sum(partial(_outer_counts, coded)).items():
            _warn(rows, key, what[key], dict(sorted(counts.items())))


def _outer_counts(keys: list[Key], block: Block) -> dict[Key, dict[float, int]]:
    """How often each code occurs, and each of the outermost other values."""

    def count(x: Vector) -> dict[float, int]:
        values, counts = np.unique(x[~np.isnan(x)], return_counts=True)
        kept = np.isin(values, _CODES)
        others = np.flatnonzero(~kept)
        kept[others[:_OUTER_VALUES]] = kept[others[-_OUTER_VALUES:]] = True
        return dict(zip(values[kept].tolist(), counts[kept].tolist(), strict=True))

    return {key: count(block[key]) for key in keys}


def _warn(rows: Rows, key: Key, what: str, counts: Counts) -> None:
    rest = [value for value in counts if value not in _CODES]
    if len(rest) < 2:
        return
    codes = {code for code in counts if code in _CODES and _is_far(code, counts[code], rest[0], rest[-1])}
    codes |= {-1.0} if _minus_one_is_code(counts) else set()
    for side in (1, -1):
        codes |= {side * x for x in _heap({side * x: count for x, count in counts.items()})}
    if not codes:
        return
    _, least, greatest, _ = tame_ranges(rows, [itemgetter(key)])[0]
    others = [value for value in counts if value not in codes]
    if tame := sorted(code for code in codes if least <= code <= greatest):
        shown = listing(int(code) if code.is_integer() else code for code in tame)
        warn(
            "untyped",
            f"{what} is {shown} in {counted(sum(counts[code] for code in tame), 'row')}, apart from its "
            f"other values, which run from {others[0]:g} to {others[-1]:g}. It is used as a number. If it is "
            "a code for a missing value, replace it with NaN.",
        )


def _is_far(code: float, count: int, low: float, high: float) -> bool:
    if abs(code) < 10 and count < _FEWEST_SMALL_CODES:
        return False
    if code < 0 <= low:
        return code < -1 or low > 1
    spread = (high - low) * (1 if count > 1 else 3)
    return max(code - high, low - code) > max(spread, abs(code) / 4, 2)


def _minus_one_is_code(counts: Counts) -> bool:
    """A scale or a difference of dummies uses -1 about as it uses its other values, and does not skip 0."""
    if min(counts) != -1 or counts[-1] < _FEWEST_SMALL_CODES or any(value % 1 for value in counts):
        return False
    if set(counts) == {-1, 0, 1}:
        return counts[-1] < min(_RARE * sum(counts.values()), _RARE_BESIDE * min(counts[0], counts[1]))
    return 0 not in counts and 1 in counts and 2 in counts and counts[-1] < counts[1] + counts[2]


def _heap(counts: Counts) -> list[float]:
    """The greatest values, if they are codes beyond a gap that the tail would not leave, as 99 after 85."""
    values = sorted(counts, reverse=True)
    size = next(i for i, x in enumerate(values) if x not in _CODES or not 0 <= values[0] - x <= 2)
    heap, tail = values[:size], values[size : size + _NEIGHBOURS + 1]
    if not heap or len(tail) < 4 or values[0] < 9:
        return []
    # Spacings widen along a tail, so the last may say more than their mean.
    spacing = max((tail[0] - tail[-1]) / (len(tail) - 1), tail[0] - tail[1])
    count, gap = sum(counts[x] for x in heap), (heap[-1] - tail[0]) / spacing
    is_clear = gap >= _LEAST_GAP and gap * count >= _GAP_TIMES_ROWS
    return heap if is_clear and (values[0] > 10 or count >= _FEWEST_SMALL_CODES) else []
