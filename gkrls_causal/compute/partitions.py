"""Rows that stay on Dask workers. Each partition is worked on as `MemoryRows`, and only summaries travel.

A pass over the frame is costly, so one is made only for work that needs the covariates of every row. The
workers keep the other columns, and the client keeps the reserve, from which samples are drawn.
"""

import pickle
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import pairwise
from operator import methodcaller
from typing import Any, NamedTuple, NoReturn, TypeAlias

import dask
import numpy as np
from dask.delayed import Delayed

from gkrls_causal.arrays import Indices, Mask
from gkrls_causal.compute import sharing
from gkrls_causal.compute.graphs import compute_all
from gkrls_causal.compute.rows import (
    RESERVE_ROWS,
    ROW,
    Block,
    Key,
    MemoryRows,
    Rows,
    Summary,
    add,
    concatenate,
    is_reserved,
    join_blocks,
    length,
    subset,
)
from gkrls_causal.exceptions import InputError

_FAN_IN = 4
GATHERED_ROWS = RESERVE_ROWS
"""Up to this many rows, scheduling would cost more than the work, so the client does it."""
KEPT_BYTES = 256 * 2**20
"""Up to this size, the workers keep the covariates too."""
_CLIENT_BYTES = 256 * 2**20
# Several checks look at the first rows.
_FIRST_ROWS = 1000

_Task: TypeAlias = Callable[[MemoryRows], Any]
_Layer: TypeAlias = Block | Mask
"""Further columns, or the rows to keep."""


class _NeedsFrame(Exception):
    """Work has touched a column that only a pass can give."""


class _Unread:
    """Stands for a column that was not read. Its rows can be selected, and nothing else can be done."""

    def __getitem__(self, which: object) -> "_Unread":
        return self if isinstance(which, slice | np.ndarray) else self._refuse()

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise _NeedsFrame

    __array__ = __array_ufunc__ = __array_function__ = __getattr__ = _refuse
    __bool__ = __eq__ = __ne__ = __len__ = __iter__ = __reduce_ex__ = _refuse


class Layout(NamedTuple):
    """Partition i has rows from among the input's positions `edges[i]` up to `edges[i + 1]`."""

    edges: Sequence[int]
    numbering: str | None
    """If the input has no order of its own, the name of the read that gave the rows their positions."""


class FrameRows(Rows):
    """The rows of a Dask frame."""

    layout: Layout

    @property
    @abstractmethod
    def parts(self) -> list[Delayed]:
        """A delayed block for each partition."""

    def _joinable(self, other: Rows) -> "FrameRows":
        assert isinstance(other, FrameRows)
        if other.layout.numbering != self.layout.numbering:
            raise InputError(
                "The Dask frame gives its rows in no fixed order, so columns that are read later cannot be "
                "matched to the fitted rows. Call .persist() on it, and fit again."
            )
        return other


def frame_rows(
    sources: Sequence[Delayed],
    sizes: Sequence[int],
    layout: Layout,
    keys: Sequence[Key],
    narrow: Collection[Key],
    beside: Sequence[Delayed] = (),
) -> tuple[FrameRows, list[Any]]:
    """Read the `sources` once, for what is kept of them, and compute `beside` in the same pass.

    Their blocks have these `keys`. The workers keep all that are `narrow`, however many rows there are.
    """
    n, row_bytes = sum(sizes), 8 * len(keys)
    if n <= GATHERED_ROWS and n * row_bytes <= _CLIENT_BYTES:
        found = compute_all([*sources, *beside])
        return GatheredRows(MemoryRows(concatenate(found[: len(sources)])), layout), found[len(sources) :]
    kept = [key for key in keys if key in narrow or n * row_bytes <= KEPT_BYTES]
    share = min(RESERVE_ROWS, _CLIENT_BYTES / row_bytes) / n
    firsts = np.cumsum([0, *sizes[:-1]]).tolist()
    select, count = dask.delayed(partial(_columns, kept), traverse=False), len(sources)
    held = dask.persist(
        *(dask.delayed(_apply)(select, source) for source in sources),
        *map(dask.delayed(_reserve), sources, [share] * count, firsts),
        *beside,
    )
    layer, found = held[:count], compute_all([*held[count:], *map(dask.delayed(len), held[:count])])
    ranks, blocks = zip(*found[:count], strict=True)
    reserve = _Reserve(concatenate(blocks), np.concatenate(ranks), share)
    unread = tuple(key for key in keys if key not in kept)
    rows = PartitionedRows(sources, sizes, layout, [layer], unread, reserve, {key: {} for key in keys})
    return rows, found[count:-count]


class _Reserve(NamedTuple):
    """The first rows, and all that `is_reserved` picks at this `share`, with their ranks among the rows."""

    block: Block
    ranks: Indices
    share: float


@dataclass(eq=False, repr=False)
class PartitionedRows(FrameRows):
    """The `sources` read the frame anew. The `layers` stay on the workers, and are applied in turn."""

    sources: Sequence[Delayed]
    sizes: Sequence[int]
    layout: Layout
    layers: Sequence[Sequence[Delayed]]
    unread: tuple[Key, ...]
    """The columns that no layer has."""
    reserved: _Reserve
    known: Mapping[Key, dict[str, Any]]
    n: int = field(init=False)

    def __post_init__(self) -> None:
        self.n = sum(self.sizes)

    def __getstate__(self) -> dict[str, Any]:
        """Without the reserve, which a function that refers to these rows would take to every worker."""
        block, ranks, _ = self.reserved
        return vars(self) | {"reserved": _Reserve(subset(block, slice(1)), ranks[:1], 0.0)}

    @property
    def parts(self) -> list[Delayed]:
        return self._each(methodcaller("collect"), bool(self.unread))

    def facts(self, key: Key) -> dict[str, Any]:
        return self.known[key]

    def _each(self, task: _Task, reads: bool) -> list[Delayed]:
        # One copy of the task in the graph, and opaque, so that Dask does not search through it.
        shared = dask.delayed(partial(_call, task, self.unread), traverse=False)
        return [
            dask.delayed(_apply)(shared, source if reads else None, *layers)
            for source, *layers in zip(self.sources, *self.layers, strict=True)
        ]

    def _reads(self, function: Callable[[Block], object]) -> bool:
        """A guess, from a trial on the first rows. Work that turns out to need the frame is done again."""
        if not self.unread:
            return False
        trial = subset(self.reserved.block, slice(_FIRST_ROWS // 10))
        try:
            with np.errstate(all="ignore"):
                _without_stand_ins(function(trial | _stand_ins(self.unread)))
        except Exception:
            return True
        return False

    def _tree(self, summarise: Callable[[Block], object], reads: bool) -> tuple[Delayed, list[Delayed]]:
        totals = steps = self._each(methodcaller("sum", summarise), reads)
        while len(totals) > 1:
            groups = (totals[start : start + _FAN_IN] for start in range(0, len(totals), _FAN_IN))
            totals = [dask.delayed(_add_all)(*group) for group in groups]
        return totals[0], steps

    def sum(self, summarise: Callable[[Block], Summary]) -> Summary:
        if not self._reads(summarise):
            total, steps = self._tree(summarise, reads=False)
            if not isinstance(found := compute_all([total], steps)[0], _NeedsFrame):
                return found  # type: ignore[no-any-return]
        waiting = sharing.claim()
        others = [x.rows._tree(x.summarise, reads=True)[0] for x in waiting]
        total, steps = self._tree(summarise, reads=True)
        found, *theirs = compute_all([total, *others], steps)
        for each, answer in zip(waiting, theirs, strict=True):
            each.then(answer)
        return found  # type: ignore[no-any-return]

    def meanwhile(self, summarise: Callable[[Block], Summary], then: Callable[[Summary], object]) -> None:
        if not (self._reads(summarise) and sharing.postpone(self, summarise, then)):
            then(self.sum(summarise))

    def _kept(self, task: _Task, reads: bool) -> tuple[Sequence[Delayed], list[tuple[int, Any]]]:
        """A new layer, with each partition's count of rows under it, and its entries for the reserve."""
        layer = dask.persist(*self._each(task, reads))
        ranks, ends = self.reserved.ranks, np.cumsum(self.sizes)
        own = np.split(ranks, np.searchsorted(ranks, ends[:-1]))
        # A pass that began before this one ended would make workers hold on to every partition they had read.
        found = compute_all([*map(dask.delayed(_report), layer, map(np.subtract, own, ends - self.sizes))])
        return self._kept(task, True) if any(isinstance(x, _NeedsFrame) for x in found) else (layer, found)

    def _with_columns(self, task: _Task, reads: bool) -> "PartitionedRows":
        layer, found = self._kept(task, reads)
        added = concatenate([block for _, block in found])
        return replace(
            self,
            layers=[*self.layers, layer],
            unread=tuple(key for key in self.unread if key not in added),
            reserved=self.reserved._replace(block=self.reserved.block | added),
            known={**self.known, **{key: {} for key in added}},
        )

    def assign(self, compute: Callable[[Block], Block]) -> "PartitionedRows":
        return self._with_columns(methodcaller("map", compute), self._reads(compute))

    def where(self, keep: Callable[[Block], Mask]) -> "PartitionedRows":
        layer, found = self._kept(partial(_mask, keep), self._reads(keep))
        sizes = [size for size, _ in found]
        if sum(sizes) == self.n:
            return replace(self)
        starts = np.cumsum([0, *sizes])
        stays = np.concatenate([x >= 0 for _, x in found])
        ranks = np.concatenate([x + start for (_, x), start in zip(found, starts, strict=False)])[stays]
        reserved = _Reserve(subset(self.reserved.block, stays), ranks, self.reserved.share)
        known: dict[Key, dict[str, Any]] = {key: {} for key in self.known}
        return replace(self, sizes=sizes, layers=[*self.layers, layer], reserved=reserved, known=known)

    def join(self, other: Rows) -> "PartitionedRows":
        other = self._joinable(other)
        # Dask merges files into partitions by how many columns are read, so the two may be cut differently.
        pieces = list(zip(other.parts, pairwise(other.layout.edges), strict=True))
        sources = [
            dask.delayed(_join)(
                source, *(piece for piece, (first, last) in pieces if first <= stop and start <= last)
            )
            for source, (start, stop) in zip(self.parts, pairwise(self.layout.edges), strict=True)
        ]
        further = [key for key in other.take(np.zeros(1, int)) if key not in self.known]
        both = replace(self, sources=sources, layers=[])
        joined = both._with_columns(methodcaller("collect", further), reads=True)
        return replace(joined, sources=self.sources, layers=[*self.layers, *joined.layers])

    def reserve_ranks(self, share: float) -> Indices:
        if share <= self.reserved.share:
            return np.asarray(self.reserved.ranks[is_reserved(self.reserved.block[ROW], share)])
        found = compute_all(self._each(partial(_reserve_ranks, share), ROW in self.unread))
        return np.concatenate([*map(np.add, found, np.cumsum([0, *self.sizes]))])

    def take(self, ranks: Indices) -> Block:
        if np.isin(ranks, self.reserved.ranks).all():
            return subset(self.reserved.block, np.searchsorted(self.reserved.ranks, ranks))
        ends, parts = np.cumsum(self.sizes), self.parts
        owner = np.searchsorted(ends, ranks, side="right")
        pieces = [
            dask.delayed(subset)(parts[i], ranks[owner == i] - (ends[i] - self.sizes[i]))
            for i in np.unique(owner)
        ]
        by_owner = np.argsort(owner, kind="stable")
        return subset(concatenate(compute_all(pieces)), np.argsort(by_owner))

    def collect(self, keys: Iterable[Key] | None = None) -> Block:
        wanted = list(self.known if keys is None else keys)
        reads = any(key in self.unread for key in wanted)
        return concatenate(compute_all(self._each(methodcaller("collect", wanted), reads)))


class GatheredRows(FrameRows):
    """A small frame, which the client holds."""

    def __init__(self, rows: MemoryRows, layout: Layout) -> None:
        self.rows, self.layout, self.n = rows, layout, rows.n

    @property
    def parts(self) -> list[Delayed]:
        block = self.rows.block
        cuts = pairwise(np.searchsorted(block[ROW], self.layout.edges))
        return [dask.delayed(subset(block, slice(*cut)), traverse=False) for cut in cuts]

    def sum(self, summarise: Callable[[Block], Summary]) -> Summary:
        return self.rows.sum(summarise)

    def assign(self, compute: Callable[[Block], Block]) -> "GatheredRows":
        return GatheredRows(self.rows.assign(compute), self.layout)

    def where(self, keep: Callable[[Block], Mask]) -> "GatheredRows":
        return GatheredRows(self.rows.where(keep), self.layout)

    def join(self, other: Rows) -> "GatheredRows":
        return GatheredRows(self.rows.join(self._joinable(other)), self.layout)

    def reserve_ranks(self, share: float) -> Indices:
        return self.rows.reserve_ranks(share)

    def take(self, ranks: Indices) -> Block:
        return self.rows.take(ranks)

    def collect(self, keys: Iterable[Key] | None = None) -> Block:
        return self.rows.collect(keys)


def _stand_ins(keys: Iterable[Key]) -> dict[Key, Any]:
    return dict.fromkeys(keys, _Unread())


def _without_stand_ins(result: Summary) -> Summary:
    """Pickling finds one however deep it lies, and copies no array."""
    pickle.dumps(result, protocol=5, buffer_callback=lambda _: None)
    return result


def _columns(keys: Sequence[Key], block: Block) -> Block:
    # Copies, since a view would keep the whole partition alive. Equal weights are one number.
    return {key: block[key].copy() if any(block[key].strides) else block[key] for key in keys}


def _reserve(block: Block, share: float, first_rank: int) -> tuple[Indices, Block]:
    ranks = first_rank + np.arange(length(block))
    chosen = is_reserved(block[ROW], share) | (ranks < _FIRST_ROWS)
    return ranks[chosen], subset(block, chosen)


def _apply(function: Callable[..., object], *arguments: object) -> object:
    return function(*arguments)


def _call(task: _Task, unread: Sequence[Key], source: Block | None, *layers: _Layer) -> object:
    block = _stand_ins(unread) if source is None else source
    for layer in layers:
        block = block | layer if isinstance(layer, dict) else subset(block, layer)
    if source is not None or not unread:
        return task(MemoryRows(block))
    try:
        return _without_stand_ins(task(MemoryRows(block)))
    except Exception:
        # An error of any other cause comes again in the pass.
        return _NeedsFrame()


def _mask(keep: Callable[[Block], Mask], rows: MemoryRows) -> Mask:
    return np.asarray(keep(rows.block), bool)


def _report(layer: _Layer | _NeedsFrame, ranks: Indices) -> tuple[int, Any] | _NeedsFrame:
    """Of columns, their entries at these ranks. Of a mask, the new ranks, or -1 for rows that go."""
    if isinstance(layer, _NeedsFrame):
        return layer
    if isinstance(layer, dict):
        return len(ranks), subset(layer, ranks)
    return int(layer.sum()), np.where(layer[ranks], np.cumsum(layer)[ranks] - 1, -1)


def _reserve_ranks(share: float, rows: MemoryRows) -> Indices:
    return rows.reserve_ranks(share)


def _join(block: Block, *others: Block) -> Block:
    return join_blocks(block, concatenate(others))


def _add_all(*summaries: object) -> object:
    return next((x for x in summaries if isinstance(x, _NeedsFrame)), None) or reduce(add, summaries)
