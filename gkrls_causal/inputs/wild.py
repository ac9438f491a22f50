"""Values so far from the rest of their column that they are more likely slips or codes than measurements.

The outermost values are wild if the gap that cuts them off is much wider than the rest of the column, and
wider than its own tail would leave by chance. So a long tail, as of incomes, is not wild.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import ROW, Block, Key, Role, Rows
from gkrls_causal.exceptions import warn
from gkrls_causal.inputs.dataset import Dataset, described
from gkrls_causal.inputs.options import listing

_SAMPLE = 10_000
_FEWEST_ROWS = 20
_OUTER_VALUES = 100
# The largest shares of rows that can be wild.
_SHARE, _SHARE_OF_CODES = 0.05, 0.2
# How many times further out than the next value a wild one lies, at least.
_LEAP, _LEAP_OF_CODES, _LEAP_OF_FEW_VALUES = 5.0, 2.5, 10.0
# A Pareto tail leaps by this many times its mean log spacing in one sample of a thousand.
_TAIL_LEAP, _TAIL_VALUES = 7.0, 30
_CODE = re.compile(r"9+[6-9]|77+|88+")
_MOST_NAMED = 3


def tame_ranges(rows: Rows, columns: Sequence[Callable[[Block], Vector]]) -> Matrix:
    """For each column, a row: its least value, its least and greatest that are not wild, and its greatest."""
    if not columns:
        return np.empty((0, 4))
    sample = rows.sample(_SAMPLE, np.random.default_rng(0))
    seen = [x[~np.isnan(x)] for x in (column(sample) for column in columns)]
    if rows.n <= _SAMPLE:
        outer = [np.unique(x, return_counts=True) for x in seen]
    else:
        outer = _outer_values(rows, columns, seen)
    ranges = np.tile([-np.inf, -np.inf, np.inf, np.inf], (len(columns), 1))
    for j, (x, (values, counts)) in enumerate(zip(seen, outer, strict=True)):
        if len(x):
            low, high = np.quantile(x, [_SHARE_OF_CODES, 1 - _SHARE_OF_CODES])
            n = len(x) * rows.n // min(rows.n, _SAMPLE)
            below, above = _n_wild(-values, counts, -high, n), _n_wild(values[::-1], counts[::-1], low, n)
            ranges[j] = values[[0, below, -1 - above, -1]]
    return ranges


def _outer_values(
    rows: Rows, columns: Sequence[Callable[[Block], Vector]], seen: Sequence[Vector]
) -> list[tuple[Vector, Vector]]:
    """Each column's distinct values, with their counts. Away from the ends, the sample stands for all."""
    inner = [np.unique(x) for x in seen]
    ends = [x[[_OUTER_VALUES, -_OUTER_VALUES]] if len(x) > 2 * _OUTER_VALUES else [np.inf] * 2 for x in inner]

    def collect(block: Block) -> tuple[list[tuple[Vector, Vector]], ...]:
        pairs = zip((column(block) for column in columns), ends, strict=True)
        return tuple([np.unique(x[(x <= low) | (x >= high)], return_counts=True)] for x, (low, high) in pairs)

    found = []
    for pieces, x, (low, high) in zip(rows.sum(collect), seen, ends, strict=True):
        between = x[(x > low) & (x < high)]
        stand_ins = between, np.full(len(between), rows.n / _SAMPLE)
        values, counts = map(np.concatenate, zip(*pieces, stand_ins, strict=True))
        values, position = np.unique(values, return_inverse=True)
        found.append((values, np.bincount(position, counts)))
    return found


def _n_wild(values: Vector, counts: Vector, base: float, n: int) -> int:
    """How many of these falling values are wild. Distances are from `base`, which is on the far side."""
    # A dummy whose gaps were filled with its mean has three values, and none of them is wild.
    if n < _FEWEST_ROWS or len(values) < 3 or np.abs(values).max() == 1:
        return 0
    beyond = np.cumsum(counts[:-2])
    bases = np.minimum(base, values[2:])
    leaps = (values[:-2] - bases) / (values[1:-1] - bases)
    for last in np.flatnonzero((leaps > _LEAP_OF_CODES) & (beyond <= _SHARE_OF_CODES * n))[::-1]:
        if all(_is_code(value, leaps[last]) for value in values[: last + 1]):
            return int(last) + 1
        tail = values[last + 1 :][:_TAIL_VALUES] - bases[last]
        logs = np.log(tail[tail > 0])
        least = np.log(_LEAP_OF_FEW_VALUES)
        if len(logs) > _TAIL_VALUES / 3:
            least = max(np.log(_LEAP), _TAIL_LEAP * np.mean(logs - logs[-1]))
        if np.log(leaps[last]) > least and beyond[last] <= max(1, _SHARE * n):
            return int(last) + 1
    return 0


def _is_code(value: float, leap: float) -> bool:
    """Surveys mark a missing answer by 99, 998, -99 and the like, and by 9 where the answers are 0 to 2."""
    digits = f"{abs(value):.12g}".replace(".", "")
    return bool(_CODE.fullmatch(digits)) or (digits == "9" and leap > _LEAP)


def warn_of_wild_values(data: Dataset, roles: Sequence[Role] = (), clusters: Sequence[Role] = ()) -> None:
    """Name the wild values of the numeric covariates, and of those `roles` that are numbers."""
    keys: list[Key] = [*(role for role in roles if role not in data.levels), *data.schema.names]
    keys = [key for key in keys if key not in data.schema.levels]
    ranges = tame_ranges(data.rows, [partial(_column, key) for key in keys])
    wild = [(key, x[1], x[2]) for key, x in zip(keys, ranges, strict=True) if x[0] < x[1] or x[2] < x[3]]
    found = [_describe(data, clusters, *each) for each in wild[:_MOST_NAMED]]
    if others := [key if isinstance(key, str) else key.name for key, *_ in wild[_MOST_NAMED:]]:
        found.append(f"{listing(others)} {'have' if len(others) > 1 else 'has'} wild values too.")
    if found:
        has_tail = any(x[0] >= 0 and x[2] < x[3] and not _is_code(x[3], np.inf) for x in ranges)
        real = "consider a logarithm of the column, or " * has_tail
        warn(
            f"{' '.join(found)} A few such rows can decide a result. Correct any slips, and set codes for "
            f"missing values to NaN. If the values are real, {real}see whether the result stands without "
            "them. Rows are counted from 0."
        )


def _column(key: Key, block: Block) -> Vector:
    return np.asarray(block[key], dtype=float)


def _describe(data: Dataset, clusters: Sequence[Role], key: Key, low: float, high: float) -> str:
    def outside(block: Block) -> tuple[list[int], list[float]]:
        wild = (block[key] < low) | (block[key] > high)
        return block[ROW][wild].tolist(), np.unique(block[key][wild]).tolist()

    rows, values = data.rows.sum(outside)
    shown = [int(x) if float(x).is_integer() else float(f"{x:.6g}") for x in sorted(set(values))]
    what = described(key, data.titles)
    return (
        f"{what} has the wild value{'s' * (len(shown) > 1)} {listing(shown, 3)} in row"
        f"{'s' * (len(rows) > 1)} {listing(rows)}{shared_cluster(data, np.array(rows), clusters)}; the rest "
        f"lie between {low:.6g} and {high:.6g}."
    )


def shared_cluster(data: Dataset, positions: Indices, clusters: Sequence[Role]) -> str:
    """Words that name the cluster of these input rows, if they are all in one."""

    def codes(role: Role, block: Block) -> list[int]:
        return list(np.unique(block[role][np.isin(block[ROW], positions)]))

    # Sets of repeated rows are clusters without a name.
    for role in filter(data.titles.__contains__, clusters):
        if len(found := set(data.rows.sum(partial(codes, role)))) == 1:
            label = listing([data.levels[role][found.pop()]])
            return f" ({'all ' * (len(positions) > 1)}in the cluster {data.titles[role]} = {label})"
    return ""
