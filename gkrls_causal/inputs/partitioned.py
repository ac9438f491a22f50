"""A Dask frame's partitions, in the same order at every reading, and lazy results that line up with them.

Dask promises no such thing: a shuffle's output depends on which task finished first. Folds and predictions
are kept by position, so each partition is checked against its fingerprint whenever it is read.

Dask matches two frames partition by partition only if one is derived from the other. Otherwise it goes by
the index, whose labels repeat after read_csv or a merge. So results are a `map_partitions` of the frame.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, TypeAlias

import dask
import numpy as np
import pandas as pd
from dask.dataframe import DataFrame, from_delayed, from_pandas
from dask.dataframe.utils import make_meta
from dask.delayed import Delayed

from gkrls_causal.annotations import Label
from gkrls_causal.arrays import Array, Indices
from gkrls_causal.compute.graphs import compute_all, durable
from gkrls_causal.compute.memory import require_memory
from gkrls_causal.compute.partitions import FrameRows, Layout, frame_rows
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, MemoryRows, Role, Rows
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.sources import Census, Reader, Source

Survey: TypeAlias = Callable[[pd.DataFrame], Census]

# What the scheduler is given to keep, since it outlives any worker.
_DURABLE_BYTES = 64 * 2**20

_REMEDY = "Save it with .to_parquet(), read that back, and fit again."


@dataclass(frozen=True)
class Fingerprint:
    """A partition's rows, as sums of their hashes. `content` ignores their order, and `sequence` does not."""

    n: int
    content: int
    sequence: int | None
    """None stands for the order of the hashes themselves."""
    n_bytes: int = field(default=0, compare=False)
    labels: tuple[Any, Any] | None = field(default=None, compare=False)
    """The index's first and last labels, if it rises strictly."""
    ranks: Array | None = field(default=None, compare=False)
    """Each row's rank among the hashes, from which its place can be found again."""


class UnsteadyFrame(InputError):
    """A frame did not read the same twice."""


class StablePartitions(NamedTuple):
    parts: Sequence[Delayed]
    summaries: Sequence[Census]
    positional: bool
    """Whether the frame has an order of its own, which any other read of it shares."""
    labelled: bool
    """Whether the index tells all rows apart."""
    unchanged: Sequence[Delayed] = ()
    """Whether each partition reads the same a second time, if that is still to be seen."""

    def origin(self, source: Source, reader: Reader, encode: Callable[..., Block], keeps: bool) -> "Origin":
        """`encode` takes a partition, and optionally the position of its first row.

        If it `keeps`, the workers hold on to every column that is not a covariate.
        """
        starts = list(accumulate((part.n_input for part in self.summaries), initial=0))
        parts = [*map(dask.delayed(encode), self.parts, starts)]
        layout = Layout(starts, None if self.positional else parts[0].key)
        keys, sizes = [*dict.fromkeys([*source.example, ROW, WEIGHT])], [x.n_kept for x in self.summaries]
        narrow = [key for key in keys if keeps and isinstance(key, Role)]
        rows, unchanged = frame_rows(parts, sizes, layout, keys, narrow, self.unchanged)
        if not all(unchanged):
            raise UnsteadyFrame(f"The Dask frame gave its rows in another order. {_REMEDY}")
        return Origin(source, reader, self._replace(unchanged=()), encode, rows)


def row_hashes(frame: pd.DataFrame) -> Array:
    return np.asarray(pd.util.hash_pandas_object(frame, index=False))


def stable_partitions(frame: DataFrame, summarise: Survey, may_be_steady: bool) -> StablePartitions:
    """The partitions of a Dask frame, as delayed pandas frames, and `summarise` of each.

    A frame that reads the same twice is read anew in each pass. Any other is computed once, and kept.
    The second reading is left to `origin`, which raises `UnsteadyFrame` if it differs.
    """
    parts = frame.to_delayed()
    # Only hints: without them, the fingerprints still catch any change. A frame has a shuffle if Dask's
    # choice of method changes its graph, and the method "tasks" always gives one order.
    with dask.config.set({"dataframe.shuffle.method": "tasks"}):
        shuffled = set(frame.to_delayed()[0].dask) != set(parts[0].dask)
    unordered = shuffled and not _is_sorted(frame)
    if may_be_steady and not unordered:
        marks, summaries = _look(parts, summarise)
        if not shuffled:
            stored = durable(marks)
            restored, unchanged = ([*map(dask.delayed(step), parts, stored)] for step in (_restore, _is_as))
            return StablePartitions(restored, summaries, True, _are_labelled(marks), unchanged)
    kept = dask.persist(*parts)
    held, summaries = _look(kept, summarise)
    has_ties = frame.known_divisions and not _are_labelled(held)
    if unordered or has_ties or not shuffled or held != marks:
        # Where the order is an accident, one that follows from the values lets a call repeat exactly.
        held = [replace(mark, sequence=None, ranks=None) for mark in held]
    kept = _restored(kept, held)
    is_small = sum(mark.n_bytes for mark in held) <= _DURABLE_BYTES
    kept = durable(compute_all(kept)) if is_small else dask.persist(*kept)
    # Waiting lets go of the first copy, and keeps the shuffle from running beside later passes.
    compute_all([*map(dask.delayed(len), kept)])
    return StablePartitions(kept, summaries, False, len(held) > 1 and _are_labelled(held))


def _is_sorted(frame: DataFrame) -> bool:
    probe = from_pandas(pd.DataFrame({"key": [1, 0], "other": 0}), npartitions=2)
    sorts = type(probe.sort_values("key").expr), type(probe.set_index("key").expr)
    return any(isinstance(step, sorts) for step in frame.expr.walk())


def _look(parts: Sequence[Delayed], summarise: Survey) -> tuple[list[Fingerprint], list[Census]]:
    shared, most_ranks = dask.delayed(summarise, traverse=False), _DURABLE_BYTES // 4 // len(parts)
    found = compute_all([dask.delayed(_describe)(part, shared, most_ranks) for part in parts])
    return [mark for _, mark in found], [summary for summary, _ in found]


def _describe(frame: pd.DataFrame, summarise: Survey, most_ranks: int) -> tuple[Census, Fingerprint]:
    return summarise(frame), _fingerprint(frame, most_ranks)


def _fingerprint(frame: pd.DataFrame, most_ranks: int = 0) -> Fingerprint:
    hashes, index, n = row_hashes(frame), frame.index, len(frame)
    rises = n and index.is_monotonic_increasing and index.is_unique
    return replace(
        _digest(hashes),
        n_bytes=int(frame.memory_usage(deep=True).sum()),
        labels=(index[0], index[-1]) if rises else None,
        ranks=np.argsort(np.argsort(hashes, kind="stable")).astype(np.int32) if n <= most_ranks else None,
    )


def _digest(hashes: Array) -> Fingerprint:
    places = np.arange(1, 2 * len(hashes), 2, dtype=np.uint64)
    return Fingerprint(len(hashes), int(hashes.sum()), int(hashes @ places))


def _are_labelled(marks: Sequence[Fingerprint]) -> bool:
    ends = [mark.labels for mark in marks if mark.n]
    return all(ends) and all(before and after and before[1] < after[0] for before, after in pairwise(ends))


def _restored(parts: Sequence[Delayed], marks: Sequence[Fingerprint]) -> list[Delayed]:
    return [*map(dask.delayed(_restore), parts, durable(marks))]


def _is_as(frame: pd.DataFrame, first: Fingerprint) -> bool:
    return _digest(row_hashes(frame)) == first


def _restore(frame: pd.DataFrame, first: Fingerprint) -> pd.DataFrame:
    """The partition as it was first read. Rows that change places with their equals change nothing."""
    hashes = row_hashes(frame)
    now = _digest(hashes)
    if now == first:
        return frame
    if (now.n, now.content) != (first.n, first.content):
        raise UnsteadyFrame(
            "The Dask frame no longer gives the rows that it gave when it was first read. Its files have "
            f"changed, or it has a random step, such as a sample of shuffled rows. {_REMEDY}"
        )
    order = np.argsort(hashes, kind="stable")
    if first.sequence is None:
        return frame.iloc[order]
    if first.ranks is None:
        raise UnsteadyFrame(
            "The Dask frame now gives its rows in another order than when it was first read, as happens "
            f"when a worker is lost, and it is too large for the first order to be kept. {_REMEDY}"
        )
    return frame.iloc[order[first.ranks]]


Build: TypeAlias = Callable[[Block], pd.DataFrame]
"""A block's results, indexed by `ROW`."""

# Results that depend on folds are looked up in one table, which every worker must hold. Past this size
# they go by the index instead, if it tells the rows apart.
_LOOKUP_BYTES = 256 * 2**20


@dataclass(frozen=True)
class Origin:
    """How rows were read from a Dask frame. `encode` makes a block of `rows` from any partition of it."""

    source: Source
    reader: Reader
    stable: StablePartitions
    encode: Callable[[pd.DataFrame], Block]
    rows: Rows

    def then(self, compute: Callable[[Block], Block], rows: Rows) -> "Origin":
        """The origin of `rows`, which add the columns `compute`, each a function of its own row's values."""
        return replace(self, encode=partial(_then, self.encode, compute), rows=rows)

    def table(self, rows: Rows, build: Build) -> DataFrame:
        """The results for `rows`, with the frame's own index and partitions."""
        assert isinstance(rows, FrameRows)
        frame, example = self.source.table, build(rows.take(np.zeros(1, int)))
        meta = example.iloc[:0].set_axis(make_meta(frame).index)
        if rows is self.rows:
            answer = dask.delayed(partial(_recompute, self.encode, build), traverse=False)
            return _beside(frame, answer, meta)
        shared = dask.delayed(build, traverse=False)
        edges = rows.layout.edges
        pieces = list(zip(self.stable.parts, rows.parts, edges, strict=False))
        n_floats = edges[-1] * (example.shape[1] + 2)
        if 8 * n_floats <= _LOOKUP_BYTES or not self.stable.labelled:
            require_memory(
                n_floats,
                f"Matching the results to {edges[-1]:,} rows whose labels may repeat",
                "Give the frame an index of rising, distinct labels, and fit again.",
            )
            stored = [dask.delayed(_store)(shared, *piece) for piece in pieces]
            answer = dask.delayed(_Lookup.of)(self.source.labels, stored)
            return _beside(frame, answer, meta)
        parts = [dask.delayed(_relabel)(shared, *piece) for piece in pieces]
        return from_delayed(parts, meta=meta, verify_meta=False)


def _beside(frame: DataFrame, answer: Delayed, meta: pd.DataFrame) -> DataFrame:
    # A step that keeps every column. Without it, Dask may shuffle once for us and again, into another
    # order, for the few columns that our results are put beside.
    whole = frame.map_partitions(_unchanged, meta=make_meta(frame), enforce_metadata=False)
    return whole.map_partitions(_labelled, answer, meta=meta, enforce_metadata=False)


def _unchanged(part: pd.DataFrame) -> pd.DataFrame:
    return part


def _then(
    encode: Callable[[pd.DataFrame], Block], compute: Callable[[Block], Block], part: pd.DataFrame
) -> Block:
    return MemoryRows(encode(part)).assign(compute).block


def _recompute(
    encode: Callable[[pd.DataFrame], Block], build: Build, part: pd.DataFrame, number: int
) -> pd.DataFrame:
    return build(encode(part))


def _labelled(
    part: pd.DataFrame,
    answer: Callable[[pd.DataFrame, int], pd.DataFrame],
    partition_info: Mapping[str, int] | None = None,
) -> pd.DataFrame:
    if dask.is_dask_collection(answer):
        # Older versions hand a delayed argument over uncomputed.
        raise InputError(
            f"Per-row results need Dask 2025.5.1 or later; found {dask.__version__}. Upgrade it."
        )
    return _with_index(answer(part, partition_info["number"] if partition_info else 0), part.index)


def _with_index(results: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """Results by position, under the labels of their rows."""
    if len(results) < len(index) and not index.is_unique:
        # Among repeated labels, a row that was left out can be marked only by keeping its place.
        results = results.reindex(range(len(index)))
    return results.set_axis(index[results.index.to_numpy(int)])


def _relabel(build: Build, part: pd.DataFrame, block: Block, first_row: int) -> pd.DataFrame:
    results = build(block)
    return _with_index(results.set_axis(results.index - first_row), part.index)


def _store(build: Build, part: pd.DataFrame, block: Block, first_row: int) -> tuple[Array, pd.DataFrame]:
    return row_hashes(part), build(block)


@dataclass(frozen=True)
class _Lookup:
    """Every input row's hash, and the results of the rows that have any, by position."""

    labels: Sequence[Label]
    hashes: Array
    edges: Indices
    results: pd.DataFrame

    @classmethod
    def of(cls, labels: Sequence[Label], stored: Sequence[tuple[Array, pd.DataFrame]]) -> "_Lookup":
        hashes = [each for each, _ in stored]
        results = pd.concat([each for _, each in stored if len(each)])
        return cls(labels, np.concatenate(hashes), np.cumsum([0, *map(len, hashes)]), results)

    def __call__(self, part: pd.DataFrame, number: int) -> pd.DataFrame:
        positions = self._positions(row_hashes(part[list(self.labels)]), number)
        rows = self.results.index.to_numpy()
        at = np.minimum(np.searchsorted(rows, positions), len(rows) - 1)
        kept = np.flatnonzero(rows[at] == positions)
        return self.results.iloc[at[kept]].set_axis(kept)

    def _positions(self, hashes: Array, number: int) -> Indices:
        """Where each row was when it was fitted. Equal rows are matched in turn."""
        start, stop = self._span(hashes, number)
        theirs, ours = np.argsort(self.hashes[start:stop], kind="stable"), np.argsort(hashes, kind="stable")
        known, wanted = self.hashes[start:stop][theirs], hashes[ours]
        at = np.searchsorted(known, wanted) + np.arange(len(wanted)) - np.searchsorted(wanted, wanted)
        if (at >= len(known)).any() or (known[at] != wanted).any():
            raise InputError(
                "The Dask frame no longer gives the rows that were fitted, so their results cannot be lined "
                f"up with it. Its files have changed, or it has a random step. {_REMEDY}"
            )
        return np.asarray(start + theirs[at][np.argsort(ours)])

    def _span(self, hashes: Array, number: int) -> tuple[int, int]:
        """The run of positions that holds these rows, or all positions if no run does.

        Dask cuts files into partitions by how many columns are read, so its cuts need not be ours.
        """
        n, content = len(hashes), hashes.sum()
        start = int(self.edges[min(number, len(self.edges) - 1)])
        if self.hashes[start : start + n].sum() != content:
            totals = np.concatenate([np.zeros(1, np.uint64), np.cumsum(self.hashes)])
            starts = np.flatnonzero(totals[n:] - totals[: max(len(totals) - n, 0)] == content)
            if not len(starts):
                return 0, len(self.hashes)
            start = int(starts[0])
        return start, start + n
