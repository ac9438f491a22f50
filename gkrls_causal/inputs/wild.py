"""Values so far from the rest of their column that they are more likely slips or codes than measurements.

The outermost values are wild if the gap that cuts them off is much wider than the rest of the column, and
wider than its own tail would leave by chance. So a long tail, as of incomes, is not wild.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import ROW, Block, Key, Role, Rows
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.dataset import Dataset, described, refusal, title_of
from gkrls_causal.inputs.options import listing, named

_SAMPLE = 10_000
# All the values beyond the sample's outermost hundred are read, unless that is more than ten thousand.
_OUTER_VALUES, _MOST_READ = 100, 10_000
_CODE = re.compile(r"9+[6-9]|77+|88+")
_MOST_NAMED = 3

_Tally: TypeAlias = tuple[Vector, Vector]
"""Distinct values in order, and their counts."""


def tame_ranges(rows: Rows, columns: Sequence[Callable[[Block], Vector]]) -> Matrix:
    """For each column, a row: its least value, its least and greatest that are not wild, and its greatest."""
    found: list[Matrix] = []
    _find_ranges(rows, columns, found.append, lambda summarise, then: then(rows.sum(summarise)))
    return found[0]


def known_ranges(rows: Rows, key: Key) -> Vector | None:
    """A column's row of `tame_ranges`, if the check for wild values has spent a pass on it."""
    return rows.facts(key).get("tame range")


def _find_ranges(
    rows: Rows,
    columns: Sequence[Callable[[Block], Vector]],
    then: Callable[[Matrix], object],
    add_up: Callable[[Callable[[Block], Any], Callable[[Any], object]], object],
) -> None:
    if not columns:
        then(np.empty((0, 4)))
        return
    sample = rows.sample(_SAMPLE, np.random.default_rng(0))
    seen = [np.sort(x[~np.isnan(x)]) for x in (column(sample) for column in columns)]
    tallies = [_tally(x) for x in seen]
    if rows.n <= _SAMPLE:
        then(_ranges(rows.n, seen, tallies))
        return
    outer = int(np.clip(_MOST_READ * _SAMPLE // rows.n, 1, _OUTER_VALUES))
    ends = [x[[outer, -outer]] if len(x) > 2 * _OUTER_VALUES else np.full(2, np.inf) for x, _ in tallies]
    add_up(
        partial(_beyond, columns, ends),
        lambda found: then(_ranges(rows.n, seen, _outer_values(rows.n, found, tallies, ends))),
    )


def _tally(ordered: Vector) -> _Tally:
    starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)])
    return ordered[starts], np.append(starts[1:], len(ordered)) - starts


def _ranges(n_rows: int, seen: Sequence[Vector], outer: Sequence[_Tally]) -> Matrix:
    ranges = np.tile([-np.inf, -np.inf, np.inf, np.inf], (len(seen), 1))
    ends = np.array([thresholds.WILD_SHARE_OF_CODES, 1 - thresholds.WILD_SHARE_OF_CODES])
    for j, (x, (values, counts)) in enumerate(zip(seen, outer, strict=True)):
        if len(x):
            low, high = np.interp(ends * (len(x) - 1), np.arange(len(x)), x)
            n = len(x) * n_rows // min(n_rows, _SAMPLE)
            below, above = _n_wild(-values, counts, -high, n), _n_wild(values[::-1], counts[::-1], low, n)
            ranges[j] = values[0], values[below], values[-1 - above], values[-1]
    return ranges


def _beyond(
    columns: Sequence[Callable[[Block], Vector]], ends: Sequence[Vector], block: Block
) -> tuple[list[_Tally], ...]:
    pairs = zip((column(block) for column in columns), ends, strict=True)
    return tuple([np.unique(x[(x <= low) | (x >= high)], return_counts=True)] for x, (low, high) in pairs)


def _outer_values(
    n_rows: int, beyond: Sequence[list[_Tally]], seen: Sequence[_Tally], ends: Sequence[Vector]
) -> list[_Tally]:
    """Away from the ends, the sample stands for all."""
    found = []
    for pieces, (x, times), (low, high) in zip(beyond, seen, ends, strict=True):
        values, counts = map(np.concatenate, zip(*pieces, strict=True))
        values, position = np.unique(values, return_inverse=True)
        counts, at = np.bincount(position, counts), values.searchsorted(low, "right")
        between = (x > low) & (x < high)
        stand_ins = times[between] * n_rows / _SAMPLE
        found.append(
            (np.r_[values[:at], x[between], values[at:]], np.r_[counts[:at], stand_ins, counts[at:]])
        )
    return found


def _n_wild(values: Vector, counts: Vector, base: float, n: int) -> int:
    """How many of these falling values are wild. Distances are from `base`, which is on the far side."""
    # A dummy whose gaps were filled with its mean has three values, and none of them is wild.
    if n < thresholds.WILD_LEAST_ROWS or len(values) < 3 or max(values[0], -values[-1]) == 1:
        return 0
    beyond = counts[:-2].cumsum()
    most = beyond.searchsorted(thresholds.WILD_SHARE_OF_CODES * n, "right")
    bases = np.minimum(base, values[2 : most + 2])
    leaps = (values[:most] - bases) / (values[1 : most + 1] - bases)
    for last in (leaps > thresholds.WILD_LEAP_OF_CODES).nonzero()[0][::-1]:
        if all(_is_code(value, leaps[last]) for value in values[: last + 1]):
            return int(last) + 1
        tail = values[last + 1 :][: thresholds.WILD_TAIL_VALUES] - bases[last]
        least = np.log(thresholds.WILD_LEAP_OF_FEW_VALUES)
        if np.count_nonzero(tail > 0) > thresholds.WILD_TAIL_VALUES / 3:
            # The tail is the outermost rows. As many distinct values could be all of a rounded column.
            times = np.ceil(counts[last + 1 :][: len(tail)]).astype(int).clip(max=len(tail))
            logs = np.log(np.repeat(tail, np.where(tail > 0, times, 0))[: thresholds.WILD_TAIL_VALUES])
            least = max(np.log(thresholds.WILD_LEAP), thresholds.WILD_TAIL_LEAP * np.mean(logs - logs[-1]))
        if np.log(leaps[last]) > least and beyond[last] <= max(1, thresholds.WILD_SHARE * n):
            return int(last) + 1
    return 0


def _is_code(value: float, leap: float) -> bool:
    """Surveys mark a missing answer by 99, 998, -99 and the like, and by 9 where the answers are 0 to 2."""
    digits = f"{abs(value):.12g}".replace(".", "")
    return bool(_CODE.fullmatch(digits)) or (digits == "9" and leap > thresholds.WILD_LEAP)


def warn_of_wild_values(
    data: Dataset, roles: Sequence[Role] = (), clusters: Sequence[Role] = (), doses: Sequence[Role] = ()
) -> None:
    """Name the wild values of the numeric covariates, and of those `roles` that are numbers.

    Those of the `doses` among them are refused. A wild outcome widens the interval, but a wild dose draws
    the slope to 0 and narrows it.
    """
    keys: list[Key] = [*(role for role in roles if role not in data.levels), *data.schema.names]
    keys = [key for key in keys if key not in data.schema.levels and key not in data.as_is]
    columns = [partial(_column, key) for key in keys]
    then = partial(_name_wild_values, data, clusters, doses, keys)
    _find_ranges(data.rows, columns, then, data.rows.meanwhile)


def _name_wild_values(
    data: Dataset, clusters: Sequence[Role], doses: Sequence[Role], keys: Sequence[Key], ranges: Matrix
) -> None:
    for key, each in zip(keys, ranges, strict=True):
        data.rows.facts(key)["tame range"] = each
    wild = [(key, x[1], x[2]) for key, x in zip(keys, ranges, strict=True) if x[0] < x[1] or x[2] < x[3]]
    if not wild:
        return
    for dose in (each for each in wild if each[0] in doses):
        raise refusal(
            data,
            dose[0],
            f"{_describe(data, clusters, *dose)[0]} Rows are counted from 0. So far out, a few rows would "
            "decide the effect. Correct them or leave them out, or take a logarithm of the column.",
        )
    descriptions = [_describe(data, clusters, *each) for each in wild[:_MOST_NAMED]]
    found = [sentence for sentence, _ in descriptions]
    if others := [key if isinstance(key, str) else key.name for key, *_ in wild[_MOST_NAMED:]]:
        found.append(f"{listing(others)} {'have' if len(others) > 1 else 'has'} wild values too.")
    has_tail = any(x[0] >= 0 and x[2] < x[3] and not _is_code(x[3], np.inf) for x in ranges)
    real = "consider a logarithm of the column, or " if has_tail else ""
    message = (
        f"{' '.join(found)} A few such rows can decide a result. Correct any slips, and set codes for "
        f"missing values to NaN. If the values are real, {real}see whether the result stands without them. "
        "Rows are counted from 0."
    )
    quoted = [words for _, own in descriptions for words in own]
    warn("wild_values", message, private=quoted, columns=[title_of(key, data.titles) for key, *_ in wild])


def as_typed(value: float) -> float:
    return int(value) if float(value).is_integer() else float(f"{value:.6g}")


def _column(key: Key, block: Block) -> Vector:
    return np.asarray(block[key], dtype=float)


def _describe(
    data: Dataset, clusters: Sequence[Role], key: Key, low: float, high: float
) -> tuple[str, list[str]]:
    """A sentence, and the words in it that quote the data."""

    def outside(block: Block) -> tuple[list[int], list[float]]:
        wild = (block[key] < low) | (block[key] > high)
        return block[ROW][wild].tolist(), np.unique(block[key][wild]).tolist()

    rows, values = data.rows.sum(outside)
    shown = [*map(as_typed, sorted(set(values)))]
    cluster, rest = shared_cluster(data, np.array(rows), clusters), f"between {low:.6g} and {high:.6g}"
    sentence = (
        f"{described(key, data.titles)} has the {named('wild value', shown, 3)} "
        f"in {named('row', rows)}{cluster}; the rest lie {rest}."
    )
    return sentence, [listing(shown, 3), cluster.strip(), rest]


def shared_cluster(data: Dataset, positions: Indices, clusters: Sequence[Role]) -> str:
    """Words that name the cluster of these input rows, if they are all in one."""

    def codes(role: Role, block: Block) -> list[int]:
        return list(np.unique(block[role][np.isin(block[ROW], positions)]))

    # Sets of repeated rows are clusters without a name.
    for role in filter(data.titles.__contains__, clusters):
        if len(found := set(data.rows.sum(partial(codes, role)))) == 1:
            label = listing([data.levels[role][found.pop()]])
            return f" ({'all ' if len(positions) > 1 else ''}in the cluster {data.titles[role]} = {label})"
    return ""
