"""Checks on the columns that were read as numbers. Only a column that looks suspect costs a further pass."""

import re
from collections.abc import Mapping
from functools import partial
from operator import itemgetter

import numpy as np

from gkrls_causal.arrays import Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Key, Rows
from gkrls_causal.exceptions import InputError, warn
from gkrls_causal.inputs.census import Census
from gkrls_causal.inputs.options import listing
from gkrls_causal.inputs.wild import tame_ranges

# Sums of squares of numbers beyond this, or all under its inverse, leave the range of floating point.
_LARGEST = 1e100
_IDENTIFIER = re.compile(r"(^|.*[_. ])(id|ID|Id)")
# What pandas, polars, Arrow, R and Stata call an index or row names that were saved as a column.
_SAVED_INDEX = re.compile(r"Unnamed: \d+(\.\d+)?|__UNNAMED__\d+|__index_level_\d+__|__null_dask_index__|")
_COUNTER = re.compile(
    r"(?i)index|level_0|row[_. ]?(names?|id|nr|no|number)?|obs|_n|\.\.\.1|case(id)?|(?-i:X)"
)
_CODES = np.array(
    [
        code
        for nines in (10**digits - 1 for digits in range(2, 10))
        for code in (nines, nines - 1, nines - 2, nines // 9 * 8, nines // 9 * 7, nines + 0.9, nines + 0.99)
    ]
)
_CODES = np.concatenate([_CODES, -_CODES, [9, -9, -8, -7, -1]])


def check_numbers(rows: Rows, survey: Census, what: Mapping[Key, str]) -> None:
    ends = {
        key: (min(low for low, _, _ in each), max(high for _, high, _ in each), each[-1][2])
        for key, each in survey.ends.items()
    }
    for key, (low, high, _) in ends.items():
        _check_size(key, what[key], max(-low, high), survey)
    ends.pop(WEIGHT, None)
    for key in ends:
        if isinstance(key, str):
            _warn_of_identifier(rows, key, what[key])
    if coded := [key for key, (low, high, _) in ends.items() if low in _CODES or high in _CODES]:
        for key, (found, rest) in rows.sum(partial(_apart_from_codes, coded)).items():
            _warn_of_codes(rows, key, what[key], found, rest)
    _warn_of_totals(rows, {key: last for key, (low, high, last) in ends.items() if low < last == high}, what)


def _check_size(key: Key, what: str, largest: float, survey: Census) -> None:
    usable = largest == 0 or 1 / _LARGEST <= largest <= _LARGEST
    if not (np.isfinite(survey.total_weight) if key == WEIGHT else usable):
        raise InputError(
            f"{what} has values of size {largest:.0e}, too {'large' if largest > 1 else 'small'} to "
            "compute with. Change its units, or set any code for missing values to NaN."
        )
    if key == WEIGHT and survey.n_kept >= 10 and largest > survey.total_weight / 2:
        warn(
            f"{what} gives one row {largest / survey.total_weight:.0%} of all the weight, so results "
            "rest on that row and their standard errors mean little. Check the weights, or trim them."
        )


def _warn_of_identifier(rows: Rows, name: str, what: str) -> None:
    if _IDENTIFIER.fullmatch(name):
        warn(f"{what} is named like an ID, and is used as a number. If it is one, leave it out.")
    elif _SAVED_INDEX.fullmatch(name) or _COUNTER.fullmatch(name):
        values = rows.take(np.arange(min(rows.n, 1000)))[name]
        counts = (values % 1 == 0).all() and len(np.unique(values)) == len(values) >= 10
        if counts or _SAVED_INDEX.fullmatch(name):
            warn(
                f"{what} looks like an ID or a saved index ({', '.join(f'{x:g}' for x in values[:3])}, ...), "
                "and is used as a number. If it is one, leave it out, or save the file without its index."
            )


def _apart_from_codes(keys: list[Key], block: Block) -> dict[Key, tuple[dict[float, int], list[float]]]:
    """How often each code occurs, and the least and greatest of the other values."""

    def split(x: Vector) -> tuple[dict[float, int], list[float]]:
        is_code = np.isin(x, _CODES)
        codes, counts = np.unique(x[is_code], return_counts=True)
        rest = x[~is_code & ~np.isnan(x)]
        ends = [float(rest.min()), float(rest.max())] if len(rest) else []
        return dict(zip(codes.tolist(), counts.tolist(), strict=True)), ends

    return {key: split(block[key]) for key in keys}


def _warn_of_codes(rows: Rows, key: Key, what: str, found: Mapping[float, int], rest: list[float]) -> None:
    """Codes that are too common or too near to be wild values, such as -9 among ages, still stand apart."""
    low, high = min(rest, default=0), max(rest, default=0)

    def stands_out(code: float) -> bool:
        if abs(code) < 10 and found[code] < 3:
            return False
        if code < 0 <= low:
            # Beside 0 or 1, -1 is an ordinary value.
            return code < -1 or low > 1
        spread = (high - low) * (1 if found[code] > 1 else 3)
        return max(code - high, low - code) > max(spread, abs(code) / 4, 2)

    if low == high or not (codes := sorted(filter(stands_out, found))):
        return
    _, least, greatest, _ = tame_ranges(rows, [itemgetter(key)])[0]
    if codes := [code for code in codes if least <= code <= greatest]:
        shown = listing(int(code) if code.is_integer() else code for code in codes)
        warn(
            f"{what} is {shown} in {sum(found[code] for code in codes):,} rows, apart from its other values, "
            f"which run from {low:g} to {high:g}. It is used as a number. If it is a code for a missing "
            "value, replace it with NaN."
        )


def _warn_of_totals(rows: Rows, last: Mapping[Key, float], what: Mapping[Key, str]) -> None:
    """`last` has the last row's values, in the columns where it is the greatest."""
    # In a column of zeros and ones, the last row is often the greatest, and hardly ever a total.
    last = {key: value for key, value in last.items() if value > 1}
    if not last or rows.n < 10:
        return
    keys = list(last)
    sums = rows.sum(
        lambda block: {key: np.array([np.nansum(block[key]), np.count_nonzero(block[key])]) for key in keys}
    )
    for key, (total, count) in sums.items():
        if count >= 10 and abs(total - 2 * last[key]) <= 1e-4 * last[key]:
            warn(
                f"{what[key]} ends in {last[key]:g}, the sum of the rows above it. If the last row is a "
                "spreadsheet's totals, remove it."
            )
            return
