"""Values so far from the rest of their column that they are more likely slips or codes than measurements.

The outermost values are wild if the gap that cuts them off is much wider than the rest of the column, and
wider than its own tail would leave by chance. So a long tail, as of incomes, is not wild.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import ROW, Block, Key, Role, Rows
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.dataset import Dataset, described
from gkrls_causal.inputs.options import listing

_SAMPLE = 10_000
_FEWEST_ROWS = 20
# All the values beyond the sample's outermost hundred are read, unless that is more than ten thousand.
_OUTER_VALUES, _MOST_READ = 100, 10_000
# The largest shares of rows that can be wild.
_SHARE, _SHARE_OF_CODES = 0.05, 0.2
# How many times further out than the next value a wild one lies, at least.
_LEAP, _LEAP_OF_CODES, _LEAP_OF_FEW_VALUES = 5.0, 2.5, 10.0
# A Pareto tail leaps by this many times its mean log spacing in one sample of a thousand.
_TAIL_LEAP, _TAIL_VALUES = 7.0, 30
_CODE = re.compile(r"9+[6-9]|77+|88+")
_MOST_NAMED = 3

_Tally: TypeAlias = tuple[Vector, Vector]
"""Distinct values in order, and their counts."""


def tame_ranges(rows: Rows, columns: Sequence[Callable[[Block], Vector]]) -> Matrix:
    """For each column, a row: its least value, its least and greatest that are not wild, and its greatest."""
    if not columns:
        return np.empty((0, 4))
    sample = rows.sample(_SAMPLE, np.random.default_rng(0))
    # Each column is sorted once, which is most of the work. NaN sorts last.
    seen = [x[: x.searchsorted(np.nan)] for x in (np.sort(column(sample)) for column in columns)]
    outer = list(map(_distinct, seen))
    if rows.n > _SAMPLE:
        outer = _outer_values(rows, columns, outer)
    ranges = np.tile([-np.inf, -np.inf, np.inf, np.inf], (len(columns), 1))
    for j, (x, (values, counts)) in enumerate(zip(seen, outer, strict=True)):
        if len(x):
            low, high = (_quantile(x, share) for share in (_SHARE_OF_CODES, 1 - _SHARE_OF_CODES))
            n = len(x) * rows.n // min(rows.n, _SAMPLE)
            below, above = _n_wild(-values, counts, -high, n), _n_wild(values[::-1], counts[::-1], low, n)
            ranges[j] = values[0], values[below], values[-1 - above], values[-1]
    return ranges


def _distinct(ordered: Vector) -> _Tally:
    is_edge = np.ones(len(ordered) + 1, bool)
    np.not_equal(ordered[1:], ordered[:-1], out=is_edge[1:-1])
    edges = is_edge.nonzero()[0]
    return ordered[edges[:-1]], edges[1:] - edges[:-1]


def _quantile(ordered: Vector, share: float) -> float:
    whole, part = divmod(share * (len(ordered) - 1), 1)
    low, high = float(ordered[int(whole)]), float(ordered[int(whole) + bool(part)])
    return low + part * (high - low)


def _outer_values(
    rows: Rows, columns: Sequence[Callable[[Block], Vector]], seen: Sequence[_Tally]
) -> list[_Tally]:
    """Away from the ends, the sample stands for all."""
    outer = int(np.clip(_MOST_READ * _SAMPLE // rows.n, 1, _OUTER_VALUES))
    ends = [x[[outer, -outer]] if len(x) > 2 * _OUTER_VALUES else [np.inf] * 2 for x, _ in seen]

    def collect(block: Block) -> tuple[list[_Tally], ...]:
        pairs = zip((column(block) for column in columns), ends, strict=True)
        return tuple([_distinct(np.sort(x[(x <= low) | (x >= high)]))] for x, (low, high) in pairs)

    found = []
    for pieces, (x, times), (low, high) in zip(rows.sum(collect), seen, ends, strict=True):
        values, counts = map(np.concatenate, zip(*pieces, strict=True))
        values, position = np.unique(values, return_inverse=True)
        counts, at = np.bincount(position, counts), values.searchsorted(low, "right")
        between = (x > low) & (x < high)
        stand_ins = times[between] * rows.n / _SAMPLE
        found.append(
            (np.r_[values[:at], x[between], values[at:]], np.r_[counts[:at], stand_ins, counts[at:]])
        )
    return found


def _n_wild(values: Vector, counts: Vector, base: float, n: int) -> int:
    """How many of these falling values are wild. Distances are from `base`, which is on the far side."""
    # A dummy whose gaps were filled with its mean has three values, and none of them is wild.
    if n < _FEWEST_ROWS or len(values) < 3 or max(values[0], -values[-1]) == 1:
        return 0
    beyond = counts[:-2].cumsum()
    most = beyond.searchsorted(_SHARE_OF_CODES * n, "right")
    bases = np.minimum(base, values[2 : most + 2])
    leaps = (values[:most] - bases) / (values[1 : most + 1] - bases)
    for last in (leaps > _LEAP_OF_CODES).nonzero()[0][::-1]:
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
            "untyped",
            f"{' '.join(found)} A few such rows can decide a result. Correct any slips, and set codes for "
            f"missing values to NaN. If the values are real, {real}see whether the result stands without "
            "them. Rows are counted from 0.",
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
