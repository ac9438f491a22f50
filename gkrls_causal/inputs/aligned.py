"""Lazy per-row results that line up with the Dask frame that they came from.

Dask matches two frames partition by partition only if one is derived from the other. Otherwise it goes by
the index, whose labels repeat after read_csv or a merge. So results are a `map_partitions` of the frame.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import dask
import numpy as np
import pandas as pd
from dask.dataframe import DataFrame, from_delayed
from dask.dataframe.utils import make_meta
from dask.delayed import Delayed

from gkrls_causal.annotations import Label
from gkrls_causal.arrays import Array, Indices
from gkrls_causal.compute.partitions import PartitionedRows
from gkrls_causal.compute.rows import Block, MemoryRows, Rows
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.census import Reader
from gkrls_causal.inputs.sources import Source
from gkrls_causal.inputs.steady import STEADY_REMEDY, Steady, row_hashes

Build: TypeAlias = Callable[[Block], pd.DataFrame]
"""A block's results, indexed by `ROW`."""

# Results that depend on folds are looked up in one table, which every worker must hold.
_LOOKUP_BYTES = 256 * 2**20


@dataclass(frozen=True)
class Origin:
    """How rows were read from a Dask frame. `encode` makes a block of `rows` from any partition of it."""

    source: Source
    reader: Reader
    steady: Steady
    encode: Callable[[pd.DataFrame], Block]
    rows: Rows

    def then(self, compute: Callable[[Block], Block], rows: Rows) -> "Origin":
        """The origin of `rows`, which add the columns `compute`, each a function of its own row's values."""
        return replace(self, encode=partial(_then, self.encode, compute), rows=rows)

    def table(self, rows: Rows, build: Build) -> DataFrame:
        """The results for `rows`, with the frame's own index and partitions."""
        assert isinstance(rows, PartitionedRows)
        frame, example = self.source.table, build(rows.take(np.zeros(1, int)))
        meta = example.iloc[:0].set_axis(make_meta(frame).index)
        if rows is self.rows:
            answer = dask.delayed(partial(_recompute, self.encode, build), traverse=False)
            return _beside(frame, answer, meta)
        shared = dask.delayed(build, traverse=False)
        pieces = list(zip(self.steady.parts, rows.parts, rows.edges, strict=False))
        if 8 * rows.edges[-1] * (example.shape[1] + 2) <= _LOOKUP_BYTES:
            stored = [dask.delayed(_store)(shared, *piece) for piece in pieces]
            answer = dask.delayed(_Lookup.of)(self.source.labels, stored)
            return _beside(frame, answer, meta)
        if not self.steady.labelled:
            warn(
                "untyped",
                f"With {rows.edges[-1]:,} rows, these results can be matched to the frame only by its index, "
                "whose labels may repeat. Before assigning them to the frame, give it an index of rising, "
                "distinct labels, and fit again.",
            )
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
                f"up with it. Its files have changed, or it has a random step. {STEADY_REMEDY}"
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
