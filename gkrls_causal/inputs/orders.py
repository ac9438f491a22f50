"""The declared order of an ordered category, pieced together from the partitions that hold it."""

from collections.abc import Collection, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import pandas as pd

from gkrls_causal.annotations import Label


def declared_order(column: pd.Series) -> list[tuple[Label, ...]]:
    """The categories of an ordered column, as a list of one. For any other column, an empty list."""
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    return [tuple(column.cat.categories.tolist())] if is_ordered else []


def common_order(orders: Sequence[tuple[Label, ...]], levels: Collection[Label]) -> tuple[Label, ...] | None:
    """`levels` as they are if no order objects, or else in the one order that fits all, or else None."""
    rank = {level: position for position, level in enumerate(levels)}
    chains = [[level for level in order if level in rank] for order in set(orders)]
    steps = {step for chain in chains for step in pairwise(chain)}
    if all(rank[lower] < rank[higher] for lower, higher in steps):
        return tuple(levels)
    sorter: TopologicalSorter[Label] = TopologicalSorter(dict.fromkeys(levels, ()))
    for lower, higher in steps:
        sorter.add(higher, lower)
    try:
        merged = tuple(sorter.static_order())
    except CycleError:
        return None
    return merged if steps.issuperset(pairwise(merged)) else None
