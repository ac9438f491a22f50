"""Which rows' scores may be correlated, and the sandwich's middle under that."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import Block, Role, Rows
from gkrls_causal.crossfit.folds import FOLD
from gkrls_causal.engine.inference.sandwich import check_cluster_count, cluster_meat, cluster_sizes, crossed

VCOVS = ("auto", "sandwich")
UNSEEN_EVENTS = "The variance allows for a few more events in each arm than were seen."


class PseudoEvents(NamedTuple):
    """For each code of `arm`, the sum of squares of the events to allow for beyond those that were seen."""

    arm: Role
    squares: Vector


@dataclass(frozen=True)
class Clustering:
    """`side` is the width of the grid of two-way folds."""

    roles: tuple[Role, ...] = ()
    counts: tuple[int, ...] = ()
    side: int = 1
    corrects: bool = True
    """Whether small samples are allowed for. If not, the variances are DoubleML's."""
    insists: bool = False
    """Whether they are allowed for at any size, so that the answer does not depend on how terms are coded."""
    unseen: PseudoEvents | None = None

    @property
    def df(self) -> float:
        return min(self.counts) - 1 if self.counts else np.inf

    @property
    def note(self) -> str:
        if not self.roles:
            return "Standard errors are heteroskedasticity-robust."
        sizes = " by ".join(f"{count:,}" for count in self.counts)
        if len(self.roles) == 1:
            return f"Standard errors are clustered ({sizes} clusters)."
        note = f"Standard errors are two-way clustered ({sizes} clusters)"
        if self.corrects:
            return f"{note}, by the formula of Cameron, Gelbach and Miller."
        return (
            f"{note}. If dependence is weak they are too large, by up to {np.sqrt(2 * self.side):.1f} times."
        )

    def meat(self, rows: Rows, scores: Callable[[Block], Matrix]) -> Matrix:
        """The variance of the sum of the scores, with the factor G / (G - 1) for G clusters.

        Uncorrected, two-way clusters are totalled within each cell of folds (Chiang et al. 2022). A cell
        holds one in `side` of a cluster's pairs of rows, hence that factor.
        """
        if not self.roles:
            return rows.sum(lambda block: squares(scores(block)))
        totals = partial(_totals, scores)
        if self.corrects:
            ways = [cluster_meat(rows, totals, partial(column, role)).corrected for role in self.roles]
            return self.combined(rows, scores, ways)
        ways = [cluster_meat(rows, totals, partial(self._by_cell, role)).products for role in self.roles]
        return np.asarray(sum(ways) * self.side * (self.df + 1) / self.df)

    def combined(self, rows: Rows, scores: Callable[[Block], Matrix], ways: Sequence[Matrix]) -> Matrix:
        """Two ways' variances less that of their intersection (Cameron, Gelbach and Miller 2011).

        By chance that can be tiny or negative, so in no direction may it be under the two ways' mean.
        """
        if len(ways) == 1:
            return ways[0]
        mean = (ways[0] + ways[1]) / 2
        excess = mean - cluster_meat(rows, partial(_totals, scores), partial(crossed, self.roles)).corrected
        size = np.sqrt(mean.diagonal()) + (mean.diagonal() == 0)
        values, vectors = np.linalg.eigh(mean / size / size[:, None])
        kept = values > 1e-12 * values[-1]
        root = size[:, None] * vectors[:, kept] * np.sqrt(values[kept])
        inverse = (vectors[:, kept] / np.sqrt(values[kept])).T / size
        values, vectors = np.linalg.eigh(inverse @ excess @ inverse.T)
        return np.asarray(mean + squares((root @ vectors * np.sqrt(np.maximum(values, 0))).T))

    def _by_cell(self, role: Role, block: Block) -> Indices:
        return block[role] if self.side == 1 else block[role].astype(np.int64) * self.side**2 + block[FOLD]


def clustering(rows: Rows, roles: Sequence[Role], vcov: str = "auto") -> Clustering:
    counts = [len(cluster_sizes(rows, partial(column, role))[0]) for role in roles]
    for role, count in zip(roles, counts, strict=True):
        check_cluster_count(count, role.name)
    return Clustering(tuple(roles), tuple(counts), corrects=vcov != "sandwich")


def squares(values: Matrix) -> Matrix:
    return np.asarray(values.T @ values)


def column(role: Role, block: Block) -> Indices:
    return block[role]


def _totals(scores: Callable[[Block], Matrix], block: Block, members: sparse.csr_array) -> Matrix:
    return np.asarray(members @ scores(block))
