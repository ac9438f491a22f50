"""Checks on the columns that were read as numbers. Only a column that looks suspect costs a further pass."""

import re
from collections.abc import Mapping

import numpy as np

from gkrls_causal.compute.rows import WEIGHT, Key, Rows
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.census import Census
from gkrls_causal.inputs.codes import warn_of_codes

# Sums of squares of numbers beyond this, or all under its inverse, leave the range of floating point.
_LARGEST = 1e100
_IDENTIFIER = re.compile(r"(^|.*[_. ])(id|ID|Id)")
# What pandas, polars, Arrow, R and Stata call an index or row names that were saved as a column.
_SAVED_INDEX = re.compile(r"Unnamed: \d+(\.\d+)?|__UNNAMED__\d+|__index_level_\d+__|__null_dask_index__|")
_COUNTER = re.compile(
    r"(?i)index|level_0|row[_. ]?(names?|id|nr|no|number)?|obs|_n|\.\.\.1|case(id)?|(?-i:X)"
)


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
    warn_of_codes(rows, {key: (low, high) for key, (low, high, _) in ends.items()}, what)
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
            "untyped",
            f"{what} gives one row {largest / survey.total_weight:.0%} of all the weight, so results "
            "rest on that row and their standard errors mean little. Check the weights, or trim them.",
        )


def _warn_of_identifier(rows: Rows, name: str, what: str) -> None:
    if _IDENTIFIER.fullmatch(name):
        warn("untyped", f"{what} is named like an ID, and is used as a number. If it is one, leave it out.")
    elif _SAVED_INDEX.fullmatch(name) or _COUNTER.fullmatch(name):
        values = rows.take(np.arange(min(rows.n, 1000)))[name]
        counts = (values % 1 == 0).all() and len(np.unique(values)) == len(values) >= 10
        if counts or _SAVED_INDEX.fullmatch(name):
            warn(
                "untyped",
                f"{what} looks like an ID or a saved index ({', '.join(f'{x:g}' for x in values[:3])}, ...), "
                "and is used as a number. If it is one, leave it out, or save the file without its index.",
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
                "untyped",
                f"{what[key]} ends in {last[key]:g}, the sum of the rows above it. If the last row is a "
                "spreadsheet's totals, remove it.",
            )
            return
