"""Repeated cross-sections whose groups are not sampled in the same shares in every period.

The score compares an arm's mean in two periods, so a change in its mix of groups would pass for a trend.
"""

import numpy as np
from scipy.special import chdtrc

from gkrls_causal.arrays import Indices, Vector
from gkrls_causal.compute.rows import WEIGHT, Block
from gkrls_causal.inputs.panels import GROUP, TIME

HELD_FIXED = (
    "The groups' shares of the rows change between periods, so each comparison of two periods uses the "
    "groups that are in both, at their shares in the period of the effect."
)
_LEVEL = 0.01


def shares_change(block: Block) -> bool:
    """Pearson's test of groups against periods, with each period's rows counted by Kish's rule."""
    group, time = (np.unique(block[role], return_inverse=True)[1] for role in (GROUP, TIME))
    table = np.zeros((group.max() + 1, time.max() + 1))
    np.add.at(table, (group, time), block[WEIGHT])
    table *= table.sum(axis=0) / np.bincount(time, block[WEIGHT] ** 2)
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    df = max((table.shape[0] - 1) * (table.shape[1] - 1), 1)
    return bool(not table.all() or chdtrc(df, np.sum((table - expected) ** 2 / expected)) < _LEVEL)


def in_both(groups: Indices, one: Indices, other: Indices) -> tuple[Indices, Indices]:
    """Of two periods' rows, those of the groups that have some in each."""
    return one[np.isin(groups[one], groups[other])], other[np.isin(groups[other], groups[one])]


def at_shares_of(groups: Indices, weights: Vector, wanted: Indices, wanted_weights: Vector) -> Vector:
    """The weights, scaled so that each group has the total that it has among the `wanted` rows."""
    size = max(groups.max(), wanted.max()) + 1
    has = np.maximum(np.bincount(groups, weights, size), 1e-300)
    return np.asarray(weights / has[groups] * np.bincount(wanted, wanted_weights, size)[groups])
