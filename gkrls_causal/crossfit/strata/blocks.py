"""The blocks within which an experiment was randomised: each row's chances, and the strata of its variance.

A block with two or more units in every arm shows its own noise, so each of its arms is a stratum, as in
Neyman's variance. A smaller block, such as a matched pair, does not. Those blocks become clusters, and are
compared with one another in one further stratum.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Indices, Mask, Matrix
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, MemoryRows, Role
from gkrls_causal.crossfit.groups import varies_within
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding, caveat, note
from gkrls_causal.inference.strata import Strata
from gkrls_causal.inputs.arguments import require_memory_rows
from gkrls_causal.inputs.dataset import Dataset, described
from gkrls_causal.inputs.options import counted, listing
from gkrls_causal.inputs.treatment import Arms

BLOCKS = Role("blocks")
CHANCES = Role("chance of each arm in the block")
IS_LONG = Role("whether the block is long")
"""Whether the block's own mean may be fitted in sample. That pulls a group's effect towards the rest by one
part in the block's units, which is slight beside a standard error if those are the square root of all."""
UNITS = Role("The blocked design")
"""A small block, and otherwise a cluster or a row."""

_CELLS = Role("arm of a block")


class Blocked(NamedTuple):
    data: Dataset
    arms: Arms
    clusters: list[Role]
    strata: Strata | None


def read_blocks(data: Dataset, arms: Arms, clusters: Sequence[Role]) -> Blocked:
    require_memory_rows(data, "blocks=", "Call .compute(), or pass each row's chance as propensity=.")
    if len(clusters) > 1:
        raise InputError("blocks takes one column of clusters, and cluster has 2. Pass the randomised one.")
    data, arms = _with_every_arm(_renumbered(data, [BLOCKS, *clusters]), arms, clusters)
    block = data.rows.collect()
    is_nested = bool(clusters) and not varies_within(block, BLOCKS, clusters)
    by_cluster = is_nested and not varies_within(block, arms.role, clusters)
    unit = block[clusters[0]] if by_cluster else np.arange(data.n)
    counts = _counts(block, np.unique(unit, return_index=True)[1], len(data.levels[BLOCKS]), arms)
    chances = counts / counts.sum(axis=1, keepdims=True)
    said = _describe(data, chances, "cluster" if by_cluster else "row")
    is_long = (counts.min(axis=1) > 1) & (counts.sum(axis=1) ** 2 >= counts.sum())
    columns: Block = {CHANCES: chances[block[BLOCKS]], IS_LONG: is_long[block[BLOCKS]]}
    data = replace(data, rows=MemoryRows(block | columns), notes=(*data.notes, said))
    if clusters and not by_cluster:
        if not varies_within(block, clusters[0], [BLOCKS]):
            # Each cluster holds whole blocks, so its total already allows for them.
            return Blocked(data, arms, list(clusters), None)
        if not is_nested:
            raise InputError(
                f"Some clusters of {described(clusters[0], data.titles)} lie in several blocks, and some "
                "blocks in several clusters. One must be nested in the other. If clusters are numbered anew "
                "in each block, give each a label of its own."
            )
        # Rows were randomised, but only whole clusters are independent, and they are of no one arm.
        counts = np.bincount(block[BLOCKS][np.unique(block[clusters[0]], return_index=True)[1]])[:, None]
        return _stratified(data, arms, clusters, np.zeros(data.n, int), counts.min(axis=1) < 2)
    return _stratified(data, arms, clusters, block[arms.role], counts.min(axis=1) < 2)


def _counts(block: Block, rows: Indices, n_blocks: int, arms: Arms) -> Matrix:
    cells = block[BLOCKS][rows].astype(np.int64) * len(arms) + block[arms.role][rows]
    return np.bincount(cells, minlength=n_blocks * len(arms)).reshape(n_blocks, len(arms))


def _with_every_arm(data: Dataset, arms: Arms, clusters: Sequence[Role]) -> tuple[Dataset, Arms]:
    """If rows were dropped for their gaps, so are the blocks that are left without an arm."""
    block, labels = data.rows.collect(), data.levels[BLOCKS]
    counts = _counts(block, np.arange(data.n), len(labels), arms)
    if (is_whole := np.asarray(counts.all(axis=1))).all():
        return data, arms
    n_short, what = int(np.sum(~is_whole)), described(BLOCKS, data.titles)
    if not is_whole.any():
        raise InputError(
            f"No block of {what} has every arm of {arms.title}. A block is a set of rows among which the "
            "arms were drawn. If whole groups were assigned, pass them as cluster=."
        )
    if not any(x.code == "rows_dropped" for x in data.notes):
        first = int(is_whole.argmin())
        raise InputError(
            f"{counted(n_short, 'block')} of {what} lack{'s' if n_short == 1 else ''} an arm: the block "
            f"{listing([labels[first]])} has no row with {arms.title} = "
            f"{arms.labels[int(counts[first].argmin())]!r}. Nothing in such a block shows the effect, so "
            "leave it out, or merge it with one that had the same chances."
        )
    kept = data.where(lambda x: is_whole[x[BLOCKS]])
    mean = kept.rows.collect([WEIGHT])[WEIGHT].mean()
    message = (
        f"{counted(n_short, 'block')} lacked an arm, so {counted(data.n - kept.n, 'more row')} had to "
        "be dropped."
    )
    said = caveat("Rows", "blocks_dropped", message, n_blocks=n_short, n_rows=data.n - kept.n)
    kept = replace(kept.assign(lambda x: {WEIGHT: x[WEIGHT] / mean}), notes=(*data.notes, said))
    return _renumbered(kept, [BLOCKS, *clusters]), replace(
        arms, counts=tuple(counts[is_whole].sum(axis=0).tolist())
    )


def _renumbered(data: Dataset, roles: Sequence[Role]) -> Dataset:
    """Without the labels that have no rows left."""
    block, levels = data.rows.collect(), dict(data.levels)
    for role in roles:
        used, codes = np.unique(block[role], return_inverse=True)
        block[role], levels[role] = codes.astype(np.int32), tuple(levels[role][x] for x in used.tolist())
    return replace(data, rows=MemoryRows(block), levels=levels)


def _describe(data: Dataset, chances: Matrix, unit: str) -> Finding:
    others = chances[:, 1:]
    low, high = others.min(), others.max()
    chance = f"a chance of {low:.3g}" if low == high else f"chances from {low:.3g} to {high:.3g}"
    message = (
        f"{unit.capitalize()}s were randomised within {counted(len(chances), 'block')} of "
        f"{data.titles[BLOCKS]}, with {chance}."
    )
    return note("Method", "blocks", message, n_blocks=len(chances), low=low, high=high)


def _stratified(data: Dataset, arms: Arms, clusters: Sequence[Role], arm: Indices, is_small: Mask) -> Blocked:
    """The strata are the large blocks' values of `arm`."""
    block, names, levels = data.rows.collect(), data.levels[BLOCKS], dict(data.levels)
    small, roles = is_small[block[BLOCKS]], list(clusters)
    cells = block[BLOCKS].astype(np.int64) * len(arms) + arm
    _, first, strata = np.unique(np.where(small, -1, cells), return_index=True, return_inverse=True)
    block[_CELLS] = strata.astype(np.int32)
    levels[_CELLS] = tuple(
        "small" if small[x] else f"{names[block[BLOCKS][x]]}, arm {arm[x]}" for x in first.tolist()
    )
    if small.any():
        own = block[clusters[0]] if clusters else block[ROW]
        used, units = np.unique(np.where(small, -1 - block[BLOCKS], own), return_inverse=True)
        labels = levels[clusters[0]] if clusters else range(data.n_input)
        block[UNITS], roles = units.astype(np.int32), [UNITS]
        levels[UNITS] = tuple(names[-1 - x] if x < 0 else f"unit {labels[x]}" for x in used.tolist())
    titles = {**data.titles, UNITS: data.titles[BLOCKS]} if small.any() else data.titles
    data = replace(data, rows=MemoryRows(block), levels=levels, titles=titles)
    found = Strata.of(data.rows, _CELLS, roles)
    if not found.df:
        raise InputError(
            "There is just one block, and it has an arm of one unit, too few for a standard error."
        )
    n_small, unit = int(is_small.sum()), "clusters" if clusters else "rows"
    message = f"From the spread of the {unit} within each block, so they are for these blocks."
    if n_small == len(names):
        message = "From the spread of the blocks' effects, as for matched pairs."
    elif n_small:
        message += f" Those too small for that ({n_small:,}) are compared with one another, as pairs are."
    said = caveat("Intervals", "blocked", message, n_small=n_small)
    return Blocked(data, arms, roles, replace(found, findings=(said,), pairs_blocks=bool(n_small)))
