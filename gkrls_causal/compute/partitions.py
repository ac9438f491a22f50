"""Rows that stay on Dask workers. Each partition is worked on as `MemoryRows`, and only summaries travel."""

import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial, reduce
from itertools import pairwise
from operator import methodcaller, or_
from typing import Any

import dask
import numpy as np
from dask.callbacks import Callback
from dask.delayed import Delayed

from gkrls_causal.arrays import Indices, Mask
from gkrls_causal.compute.progress import bar
from gkrls_causal.compute.rows import (
    Block,
    Key,
    MemoryRows,
    Rows,
    Summary,
    add,
    concatenate,
    join_blocks,
    length,
    subset,
)
from gkrls_causal.exceptions import InputError

_FAN_IN = 4


class PartitionedRows(Rows):
    """Delayed blocks. The input is read again in each pass, so workers keep only the assigned columns."""

    def __init__(
        self,
        parts: Sequence[Delayed],
        sizes: Sequence[int],
        edges: Sequence[int],
        numbering: str | None = None,
    ) -> None:
        """Part i has `sizes[i]` rows, from among the input's positions `edges[i]` up to `edges[i + 1]`.

        If the input has no order of its own, `numbering` names the read that gave the rows their positions.
        """
        self.parts, self.sizes, self.edges = list(parts), list(sizes), list(edges)
        self.n, self.numbering = sum(self.sizes), numbering

    def _each(self, task: Callable[[MemoryRows], object]) -> list[Delayed]:
        # One copy of the task in the graph, and opaque, so that Dask does not search through it.
        shared = dask.delayed(task, traverse=False)
        return [dask.delayed(_call)(shared, part) for part in self.parts]

    def sum(self, summarise: Callable[[Block], Summary]) -> Summary:
        totals = steps = self._each(methodcaller("sum", summarise))
        while len(totals) > 1:
            groups = (totals[start : start + _FAN_IN] for start in range(0, len(totals), _FAN_IN))
            totals = [dask.delayed(_add_all)(*group) for group in groups]
        return compute_all(totals, steps)[0]  # type: ignore[no-any-return]

    def assign(self, compute: Callable[[Block], Block]) -> "PartitionedRows":
        added = dask.persist(*self._each(methodcaller("map", compute)))
        # A pass that began before this one ended would make workers hold on to every partition they had read.
        compute_all([dask.delayed(len)(new) for new in added])
        parts = [dask.delayed(or_)(part, new) for part, new in zip(self.parts, added, strict=True)]
        return PartitionedRows(parts, self.sizes, self.edges, self.numbering)

    def where(self, keep: Callable[[Block], Mask]) -> "PartitionedRows":
        parts = self._each(partial(_where, keep))
        sizes = compute_all([*map(dask.delayed(length), parts)])
        return PartitionedRows(parts, sizes, self.edges, self.numbering)

    def join(self, other: Rows) -> "PartitionedRows":
        assert isinstance(other, PartitionedRows)
        if other.numbering != self.numbering:
            raise InputError(
                "The Dask frame gives its rows in no fixed order, so columns that are read later cannot be "
                "matched to the fitted rows. Call .persist() on it, and fit again."
            )
        # Dask merges files into partitions by how many columns are read, so the two may be cut differently.
        pieces = list(zip(other.parts, pairwise(other.edges), strict=True))
        parts = [
            dask.delayed(_join)(
                part, *(piece for piece, (first, last) in pieces if first <= stop and start <= last)
            )
            for part, (start, stop) in zip(self.parts, pairwise(self.edges), strict=True)
        ]
        return PartitionedRows(parts, self.sizes, self.edges, self.numbering)

    def take(self, ranks: Indices) -> Block:
        ends = np.cumsum(self.sizes)
        owner = np.searchsorted(ends, ranks, side="right")
        pieces = [
            dask.delayed(subset)(self.parts[i], ranks[owner == i] - (ends[i] - self.sizes[i]))
            for i in np.unique(owner)
        ]
        by_owner = np.argsort(owner, kind="stable")
        return subset(concatenate(compute_all(pieces)), np.argsort(by_owner))

    def collect(self, keys: Iterable[Key] | None = None) -> Block:
        return concatenate(
            compute_all(self._each(methodcaller("collect", None if keys is None else [*keys])))
        )


def durable(values: Sequence[object]) -> list[Delayed]:
    """The values as delayed objects that are sent once, and that the scheduler can restore to any worker."""
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
        return list(dask.persist(*(dask.delayed(value, traverse=False) for value in values)))


def _client() -> Any:
    """The distributed client that Dask would compute on, or None."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    chosen = dask.config.get("scheduler", None)
    if isinstance(chosen, distributed.Client):
        return chosen
    if chosen in (None, "distributed", "dask.distributed"):
        with suppress(ValueError):
            return distributed.Client.current()
    return None


def compute_all(results: Sequence[Delayed], steps: Sequence[Delayed] | None = None) -> list[Any]:
    """Compute delayed `results`, with a bar that counts them, or else the `steps` that they are made from."""
    steps = results if steps is None else steps
    with bar(len(steps), "partitions") as advance:
        if advance is None:
            return list(dask.compute(*results))
        # Stand-ins, since a step that was itself asked for would be kept to the end.
        marks = [dask.delayed(type)(step) for step in steps]
        if (client := _client()) is None:
            keys = {mark.key for mark in marks}
            with Callback(posttask=lambda key, *_: key in keys and advance()):
                return list(dask.compute(*results, *marks)[: len(results)])
        from distributed import as_completed

        futures = client.compute([*results, *marks])
        try:
            for finished in as_completed(futures[len(results) :], loop=client.loop):
                finished.result()
                advance()
            return client.gather(futures[: len(results)])  # type: ignore[no-any-return]
        finally:
            # After Ctrl-C, a notebook's traceback would keep the futures, and so the work, alive.
            for future in futures:
                future.release()


def _call(function: Callable[[MemoryRows], object], block: Block) -> object:
    return function(MemoryRows(block))


def _join(block: Block, *others: Block) -> Block:
    return join_blocks(block, concatenate(others))


def _add_all(*summaries: Summary) -> Summary:
    return reduce(add, summaries)


def _where(keep: Callable[[Block], Mask], rows: MemoryRows) -> Block:
    return rows.where(keep).block
