"""Numbers that stand for a missing answer, such as -9 among ages or 99 among years of school."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from gkrls_causal.arrays import Vector
from gkrls_causal.compute.rows import Block, Key
from gkrls_causal.findings import thresholds
from gkrls_causal.inputs.dataset import Dataset, described, question
from gkrls_causal.inputs.options import counted, listing
from gkrls_causal.inputs.wild import as_typed

_CODES = np.array(
    [
        code
        for nines in (10**digits - 1 for digits in range(2, 10))
        for code in (nines, nines - 1, nines - 2, nines // 9 * 8, nines // 9 * 7, nines + 0.9, nines + 0.99)
    ]
)
# Polity marks an occupation by -66, beside -77 and -88.
_CODES = np.concatenate([_CODES, -_CODES, [996, 9996, 99996, 9, -9, -8, -7, -1, -66]])
_OUTER_COUNTED, _NEIGHBOURS = 16, 8

Counts = Mapping[float, int]


def check_codes(data: Dataset, ends: Mapping[Key, tuple[float, float]]) -> None:
    """Only a column whose least or greatest value could be a code is counted."""
    if suspects := [key for key, (low, high) in ends.items() if low in _CODES or high in _CODES]:
        data.rows.meanwhile(partial(_outer_counts, suspects), partial(_check_counts, data))


def _check_counts(data: Dataset, found: Mapping[Key, Counts]) -> None:
    for key, counts in found.items():
        _check_codes_of(data, key, dict(sorted(counts.items())))


def _outer_counts(keys: list[Key], block: Block) -> dict[Key, dict[float, int]]:
    """How often each code occurs, and each of the outermost other values."""

    def count(x: Vector) -> dict[float, int]:
        values, counts = np.unique(x[~np.isnan(x)], return_counts=True)
        kept = np.isin(values, _CODES)
        others = np.flatnonzero(~kept)
        kept[others[:_OUTER_COUNTED]] = kept[others[-_OUTER_COUNTED:]] = True
        return dict(zip(values[kept].tolist(), counts[kept].tolist(), strict=True))

    return {key: count(block[key]) for key in keys}


def _check_codes_of(data: Dataset, key: Key, counts: Counts) -> None:
    rest = [value for value in counts if value not in _CODES]
    if len(rest) < 2:
        return
    codes = {code for code in counts if code in _CODES and _is_far(code, counts[code], rest[0], rest[-1])}
    codes |= {-1.0} if _minus_one_is_code(counts) else set()
    for side in (1, -1):
        codes |= {side * x for x in _heap({side * x: count for x, count in counts.items()})}
    codes = (codes - _next_in_line(rest)) | _after_few_answers(counts)
    if codes:
        others, n_rows = [x for x in counts if x not in codes], sum(counts[code] for code in codes)
        message = (
            f"{described(key, data.titles)} is {listing(map(as_typed, sorted(codes)))} in "
            f"{counted(n_rows, 'row')}, apart from its other values, which run from {others[0]:g} to "
            f"{others[-1]:g}. That looks like a code for a missing value, so replace it with NaN."
        )
        ends = [others[0], others[-1]]
        question(data, key, "missing_code", message, codes=sorted(codes), n_rows=n_rows, others=ends)


def _next_in_line(rest: Sequence[float]) -> set[float]:
    """Small numbers that go on from the rest, as in the doses 1, 3, 9, or the squares 0, 1, 4, 9."""
    if rest[0] == -6:
        return {-7, -8, -9}
    return {9} if set(rest) - {0} in ({3}, {4}, {1, 3}, {1, 4}) else set()


def _after_few_answers(counts: Counts) -> set[float]:
    """After yes and no, health surveys use 7 or 8 for a refusal, and 9 for "don't know"."""
    codes = {x for x in counts if x in (7, 8, 9)}
    are_few = set(counts) - codes in ({0, 1}, {1, 2}, {1, 2, 3})
    are_common = sum(counts[code] for code in codes) >= thresholds.SMALL_CODE_LEAST_ROWS
    return codes if are_few and are_common and 9 in codes else set()


def _is_far(code: float, count: int, low: float, high: float) -> bool:
    if abs(code) < 10 and count < thresholds.SMALL_CODE_LEAST_ROWS:
        return False
    if code < 0 <= low:
        return code < -1 or low > 1
    spread = (high - low) * (1 if count > 1 else 3)
    return max(code - high, low - code) > max(spread, abs(code) / 4, 2)


def _minus_one_is_code(counts: Counts) -> bool:
    """A scale or a difference of dummies uses -1 about as it uses its other values, and does not skip 0."""
    if (
        min(counts) != -1
        or counts[-1] < thresholds.SMALL_CODE_LEAST_ROWS
        or any(value % 1 for value in counts)
    ):
        return False
    if set(counts) == {-1, 0, 1}:
        return counts[-1] < min(
            thresholds.MINUS_ONE_SHARE * sum(counts.values()),
            thresholds.MINUS_ONE_BESIDE * min(counts[0], counts[1]),
        )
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
    # A tail that runs up to a top code stops short of it by chance, but not for long.
    step, density = -max(np.diff(tail)), sum(counts[x] for x in tail[:-1]) / (tail[0] - tail[-1])
    if density * (heap[-1] - tail[0] - step) < thresholds.HEAP_ROWS_IN_THE_GAP:
        return []
    is_clear = gap >= thresholds.HEAP_LEAST_GAP and gap * count >= thresholds.HEAP_GAP_TIMES_ROWS
    return heap if is_clear and (values[0] > 10 or count >= thresholds.SMALL_CODE_LEAST_ROWS) else []
