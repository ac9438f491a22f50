"""Partitions that give the same rows, in the same order, every time they are computed.

Dask promises no such thing: a shuffle's output depends on which task finished first. Folds and predictions
are kept by position, so each partition is checked against its fingerprint whenever it is read.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from dask.dataframe import DataFrame
from dask.delayed import Delayed
from dask.utils import key_split

from gkrls_causal.arrays import Array
from gkrls_causal.compute.partitions import compute_all, durable
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.census import Census

# What the scheduler is given to keep, since it outlives any worker.
_DURABLE_BYTES = 64 * 2**20

STEADY_REMEDY = "Save it with .to_parquet(), read that back, and fit again."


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


class Steady(NamedTuple):
    parts: Sequence[Delayed]
    summaries: Sequence[Census]
    positional: bool
    """Whether the frame has an order of its own, which any other read of it shares."""
    labelled: bool
    """Whether the index tells all rows apart."""


def row_hashes(frame: pd.DataFrame) -> Array:
    return np.asarray(pd.util.hash_pandas_object(frame, index=False))


def steady(frame: DataFrame, summarise: Callable[[pd.DataFrame], Census]) -> Steady:
    """The partitions of a Dask frame, as delayed pandas frames, and `summarise` of each.

    A frame that reads the same twice is read anew in each pass. Any other is computed once, and kept.
    """
    parts = frame.to_delayed()
    # The names of Dask's tasks are only a hint. Without it, the fingerprints still catch any change.
    tasks = {key_split(key) for key in frame.__dask_graph__()}
    shuffled = any(task.startswith(("barrier", "shuffle-barrier")) for task in tasks)
    unordered = shuffled and "set_partitions_pre" not in tasks  # Which only a sort has.
    if not unordered:
        marks, summaries = _look(parts, summarise)
        if not shuffled and marks == compute_all([*map(dask.delayed(_fingerprint), parts)]):
            return Steady(_restored(parts, marks), summaries, True, _are_labelled(marks))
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
    return Steady(kept, summaries, False, len(held) > 1 and _are_labelled(held))


def _look(
    parts: Sequence[Delayed], summarise: Callable[[pd.DataFrame], Census]
) -> tuple[list[Fingerprint], list[Census]]:
    shared, most_ranks = dask.delayed(summarise, traverse=False), _DURABLE_BYTES // 4 // len(parts)
    found = compute_all([dask.delayed(_describe)(part, shared, most_ranks) for part in parts])
    return [mark for _, mark in found], [summary for summary, _ in found]


def _describe(
    frame: pd.DataFrame, summarise: Callable[[pd.DataFrame], Census], most_ranks: int
) -> tuple[Census, Fingerprint]:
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


def _restore(frame: pd.DataFrame, first: Fingerprint) -> pd.DataFrame:
    """The partition as it was first read. Rows that change places with their equals change nothing."""
    hashes = row_hashes(frame)
    now = _digest(hashes)
    if now == first:
        return frame
    if (now.n, now.content) != (first.n, first.content):
        raise InputError(
            "The Dask frame no longer gives the rows that it gave when it was first read. Its files have "
            f"changed, or it has a random step, such as a sample of shuffled rows. {STEADY_REMEDY}"
        )
    order = np.argsort(hashes, kind="stable")
    if first.sequence is None:
        return frame.iloc[order]
    if first.ranks is None:
        raise InputError(
            "The Dask frame now gives its rows in another order than when it was first read, as happens "
            f"when a worker is lost, and it is too large for the first order to be kept. {STEADY_REMEDY}"
        )
    return frame.iloc[order[first.ranks]]
