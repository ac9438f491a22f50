"""The samples and inner folds of an adaptive fit."""

from collections.abc import Callable

import numpy as np

from gkrls_causal.arrays import Indices, Vector
from gkrls_causal.compute.rows import ROW, Block, Role, concatenate, subset
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.models.fitting.kernel_terms import POOL_ROWS

_SEARCH_ROWS = 3000
_RARE = 0.25
_TAMED_SHARE = 0.01
# A prime, so that no regular pattern in the order of the rows lines up with the runs.
_RUNS = 4093


def dealt(block: Block, data: Dataset, count: int, seed: int) -> Indices:
    """A part for each row: whole clusters in turn if there are enough, and otherwise rows in rotated runs."""
    rng = np.random.default_rng([seed, count])
    for role in data.clusters[:1]:
        if len(data.levels.get(role, ())) > 2 * count:
            return np.asarray(rng.permutation(len(data.levels[role]))[block[role]] % count)
    shifts = rng.integers(count, size=_RUNS)
    return np.asarray((block[ROW] + shifts[block[ROW] // count % _RUNS]) % count)


def search_sample(
    data: Dataset, marks: Callable[[Block], Vector] | None, tamed: Role | None, seed: int
) -> Block:
    """The rows that bandwidths are learned on, with the ends of the column `tamed` drawn in.

    The search takes noise to be normal, and would shorten bandwidths to reach a few outliers.
    """
    block = _drawn(data, marks, seed)
    if tamed is None:
        return block
    # By distinct values, so that a rare spike keeps its variation.
    values = np.unique(block[tamed])
    ends = int(_TAMED_SHARE * len(values))
    return block | {tamed: block[tamed].clip(values[ends], values[-1 - ends])}


def _drawn(data: Dataset, marks: Callable[[Block], Vector] | None, seed: int) -> Block:
    """If `marks` are nearly all 0 or 1, the rest get up to half."""
    rng, size = np.random.default_rng([seed, 0]), int(np.clip(data.n // 20, _SEARCH_ROWS, POOL_ROWS))
    if data.n <= size or marks is None:
        return data.rows.sample(size, rng)
    n_marked = data.rows.sum(lambda block: int(np.count_nonzero(marks(block))))
    n_rare, rare = min(n_marked, data.n - n_marked), n_marked < data.n / 2
    if not 0 < n_rare < _RARE * data.n:
        return data.rows.sample(size, rng)
    few = data.rows.where(lambda block: (marks(block) > 0) == rare).sample(size // 2, rng)
    drawn = data.rows.sample(int((size - len(few[ROW])) * data.n / (data.n - n_rare)), rng)
    both = concatenate([few, subset(drawn, (marks(drawn) > 0) != rare)])
    return subset(both, np.argsort(both[ROW]))
