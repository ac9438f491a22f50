"""Strata from each of which a fixed number of units was drawn, so that their differences add no variance.

A unit is a cluster, or without clusters a row. If a stratum has n units whose scores add up to t_1 ... t_n,
it adds n / (n - 1) times the sum of (t - mean(t))^2 to the variance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Self

import numpy as np
from scipy import sparse

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import Block, Role, Rows
from gkrls_causal.engine.inference.sandwich import cluster_meat, cluster_sizes, crossed
from gkrls_causal.findings.records import Finding


@dataclass(frozen=True)
class Strata:
    """`role` holds each row's stratum, and `sizes` the number of units that were drawn in each."""

    role: Role
    sizes: Indices
    df: int
    """The units less the strata, among the rows in use."""
    findings: tuple[Finding, ...] = ()
    pairs_blocks: bool = False
    """Whether the units are small blocks, for which Student's t holds however few they are."""

    @classmethod
    def of(cls, rows: Rows, role: Role, clusters: Sequence[Role]) -> Self:
        if clusters:
            sizes = np.bincount(cluster_sizes(rows, partial(crossed, (role, clusters[0])))[0] >> 32)
        else:
            sizes = np.bincount(*cluster_sizes(rows, itemgetter(role))).astype(int)
        return cls(role, sizes, int(sizes.sum() - np.count_nonzero(sizes)))

    def within(self, rows: Rows, clusters: Sequence[Role]) -> Self:
        """For a subset. The units that it misses were still drawn, and count with a total of zero."""
        return replace(self, df=max(self.of(rows, self.role, clusters).df, 1))

    def meat(self, rows: Rows, scores: Callable[[Block], Matrix], clusters: Sequence[Role]) -> Matrix:
        """A stratum of one unit is centred on the mean of all, which is zero. That errs on the safe side."""
        others = self.sizes - 1.0
        of_units, of_strata = (
            partial(_scaled, scores, self.role, np.sqrt(np.where(others > 0, x / others.clip(1), alone)))
            for x, alone in ((self.sizes, 1), (1, 0))
        )
        if clusters:
            total = cluster_meat(rows, partial(_totals, of_units), itemgetter(clusters[0])).products
        else:
            total = rows.sum(lambda block: (x := of_units(block)).T @ x)
        return np.asarray(
            total - cluster_meat(rows, partial(_totals, of_strata), itemgetter(self.role)).products
        )


def _scaled(scores: Callable[[Block], Matrix], role: Role, factors: Vector, block: Block) -> Matrix:
    return np.asarray(scores(block) * factors[block[role], None])


def _totals(scores: Callable[[Block], Matrix], block: Block, members: sparse.csr_array) -> Matrix:
    return np.asarray(members @ scores(block))
