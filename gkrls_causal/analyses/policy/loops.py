"""The compiled loops of the search for a tree.

A split that gives arm a to the low side and arm b to the high side is worth b's total plus a running sum of
a's gain over b. A segment tree over a covariate's ranks keeps the greatest and least running sums as rows are
added. So the best split of every prefix of the rows takes n log n steps in all, and not n^2.
"""

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.compiled import compiled

_SUM, _HIGH, _LOW, _COUNT = range(4)


@compiled
def _renew(tree: Matrix, node: int) -> None:
    left, right = 2 * node, 2 * node + 1
    before = tree[left, _SUM]
    tree[node, _SUM] = before + tree[right, _SUM]
    tree[node, _HIGH] = max(tree[left, _HIGH], before + tree[right, _HIGH])
    tree[node, _LOW] = min(tree[left, _LOW], before + tree[right, _LOW])
    tree[node, _COUNT] = tree[left, _COUNT] + tree[right, _COUNT]


@compiled
def _find(tree: Matrix, count: float) -> tuple[int, float]:
    """The leaf at which the running count reaches `count`, and the sum before it."""
    node, before = 1, 0.0
    while node < len(tree) // 2:
        node *= 2
        if tree[node, _COUNT] < count:
            count, before = count - tree[node, _COUNT], before + tree[node, _SUM]
            node += 1
    return node, before


@compiled
def _extremes(tree: Matrix, min_leaf: int) -> tuple[float, float]:
    """The greatest and least running sums that leave `min_leaf` rows on each side."""
    high, low = -np.inf, np.inf
    if tree[1, _COUNT] < 2 * min_leaf:
        return high, low
    start, before = _find(tree, min_leaf)
    stop, after = _find(tree, tree[1, _COUNT] - min_leaf + 1)
    while start < stop:
        if start % 2:
            high, low = max(high, before + tree[start, _HIGH]), min(low, before + tree[start, _LOW])
            before += tree[start, _SUM]
            start += 1
        if stop % 2:
            stop -= 1
            after -= tree[stop, _SUM]
            high, low = max(high, after + tree[stop, _HIGH]), min(low, after + tree[stop, _LOW])
        start, stop = start // 2, stop // 2
    return high, low


@compiled
def improve_by_splits(
    ranks: Indices, gaps: Vector, ends: Indices, first: Vector, second: Vector, min_leaf: int, best: Vector
) -> None:
    """Raise `best[k]` to the worth of the best split on `ranks` of the first `ends[k]` rows.

    `first` and `second` are two arms' totals over those rows, and `gaps` each row's first less its second.
    """
    size, height, n_ranks = 1, 0, ranks.max() + 1
    while size < n_ranks:
        size, height = 2 * size, height + 1
    tree, start = np.zeros((2 * size, 4)), 0
    for k, end in enumerate(ends):
        at_once = (end - start) * height > size
        for i in range(start, end):
            node = size + ranks[i]
            tree[node, _SUM] = tree[node, _HIGH] = tree[node, _LOW] = tree[node, _SUM] + gaps[i]
            tree[node, _COUNT] += 1
            while node > 1 and not at_once:
                node //= 2
                _renew(tree, node)
        if at_once:
            for node in range(size - 1, 0, -1):
                _renew(tree, node)
        # An empty side is no split at all, which is always allowed.
        high, low = (tree[1, _HIGH], tree[1, _LOW]) if min_leaf == 1 else _extremes(tree, min_leaf)
        best[k], start = max(best[k], second[k] + high, first[k] - low), end
