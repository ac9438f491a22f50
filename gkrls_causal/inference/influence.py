"""The influence function, which every estimator hands on, and the clusters within which it is correlated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import FOLD, WEIGHT, Block, Role, Rows
from gkrls_causal.engine.inference.sandwich import check_cluster_count, cluster_meat, cluster_sizes, crossed
from gkrls_causal.findings.records import Finding, caveat, note
from gkrls_causal.inference.scores import LinearScore, Root
from gkrls_causal.inference.solution import Solution
from gkrls_causal.inference.strata import Strata
from gkrls_causal.inputs.options import check_choice

VarianceRule: TypeAlias = Callable[["Influence"], Solution]
"""Gives the estimates their covariance. Its `Solution` records the method."""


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
    small_sample: Literal["never", "auto", "always"] = "auto"
    """When small samples are allowed for. "never" gives DoubleML's variances. "always" makes the answer
    independent of how terms are coded."""
    pseudo_events: PseudoEvents | None = None
    shrinkage: float = 0.0
    """The share of a variance that fits in sample, such as fixed effects, have taken out of the scores."""
    rule: VarianceRule | None = None
    """If given, it takes the place of the usual rules."""
    strata: Strata | None = None
    """Those in which the clusters, or without any the rows, were drawn."""

    @property
    def corrects(self) -> bool:
        return self.small_sample != "never"

    @property
    def plain(self) -> "Clustering":
        """For a quick sandwich, as a check needs."""
        return Clustering(self.roles, self.counts, small_sample="never", strata=self.strata)

    def for_parts(self, pseudo_events: PseudoEvents | None) -> "Clustering":
        """For estimates any of which may be short of rows or of events."""
        return replace(self, small_sample="always" if self.corrects else "never", pseudo_events=pseudo_events)

    @property
    def df(self) -> float:
        if self.strata:
            return self.strata.df
        return min(self.counts) - 1 if self.counts else np.inf

    @property
    def note(self) -> Finding:
        if not self.roles:
            return note("Intervals", "robust", "Robust to unequal noise.")
        sizes = " by ".join(f"{count:,}" for count in self.counts)
        if len(self.roles) == 1:
            message = f"Clustered in {sizes} clusters."
        elif self.corrects:
            message = (
                f"Clustered two ways, in {sizes} clusters, by the formula of Cameron, Gelbach and Miller."
            )
        else:
            message = (
                f"Clustered two ways, in {sizes} clusters. If dependence is weak, the standard errors are "
                f"too large by up to {np.sqrt(2 * self.side):.1f} times."
            )
        return caveat("Intervals", "clustered", message, counts=self.counts)

    def meat(self, rows: Rows, scores: Callable[[Block], Matrix]) -> Matrix:
        """The variance of the sum of the scores, with the factor G / (G - 1) for G clusters.

        Uncorrected, two-way clusters are totalled within each cell of folds (Chiang et al. 2022). A cell
        holds one in `side` of a cluster's pairs of rows, hence that factor.
        """
        if self.strata:
            return self.strata.meat(rows, scores, self.roles)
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


def clustering(
    rows: Rows, roles: Sequence[Role], vcov: str | VarianceRule = "auto", strata: Strata | None = None
) -> Clustering:
    counts = [len(cluster_sizes(rows, partial(column, role))[0]) for role in roles]
    if not (strata and strata.pairs_blocks):
        for role, count in zip(roles, counts, strict=True):
            check_cluster_count(count, role.name)
    found = Clustering(tuple(roles), tuple(counts), strata=strata)
    if callable(vcov):
        return replace(found, rule=vcov)
    is_plain = check_choice("vcov", vcov, ("auto", "sandwich")) == "sandwich"
    return replace(found, small_sample="never" if is_plain else "auto")


@dataclass(frozen=True)
class Influence:
    """Estimates whose error is a sum over `rows`. They are the `reported` combinations of a score's root."""

    rows: Rows
    root: Root
    clusters: Clustering
    reported: Matrix
    tested: Matrix | None = None
    """The combinations of the root whose joint test needs degrees of freedom."""
    remainder: Vector | float = 0.0
    """A part of the estimates that the root cannot express, and that belongs to no row."""

    @classmethod
    def of(
        cls,
        rows: Rows,
        score: Callable[[Block], LinearScore],
        clusters: Clustering,
        reported: Matrix | None = None,
        tested: Matrix | None = None,
    ) -> "Influence":
        root = Root.find(rows, score)
        return cls(rows, root, clusters, np.eye(len(root.theta)) if reported is None else reported, tested)

    @classmethod
    def given(cls, rows: Rows, estimates: Vector, parts: Role, clusters: Clustering) -> "Influence":
        """For an estimator that is no root of a score. The column `parts` is each row's part in its error."""
        identity = np.eye(len(estimates))
        return cls(
            rows,
            Root(partial(_given, estimates, parts, rows.n), estimates, identity / rows.n),
            clusters,
            identity,
        )

    @property
    def estimates(self) -> Vector:
        return np.asarray(self.reported @ self.root.theta + self.remainder)

    @property
    def parts(self) -> Callable[[Block], Matrix]:
        """Each row's part in the error of the estimates. It holds no rows, so it travels cheaply."""
        return partial(_combined, self.root.influence, self.reported)

    @property
    def loadings(self) -> Callable[[Block], Matrix]:
        """How far the estimates move when each row's outcome moves by 1."""
        return partial(_combined, self.root.loadings, self.reported)

    def sandwich(self) -> Matrix:
        """The plain covariance of the estimates."""
        return np.asarray(
            self.reported @ self.clusters.meat(self.rows, self.root.influence) @ self.reported.T
        )

    def along(
        self,
        basis: Callable[[Block], Matrix],
        term: int,
        clusters: Clustering,
        reported: Matrix | None = None,
        tested: Matrix | None = None,
    ) -> "Influence":
        """The projection of one term's conditional effect on a basis, such as the indicators of groups."""
        return self.of(self.rows, partial(_along, self.root.score, basis, term), clusters, reported, tested)


def _given(estimates: Vector, parts: Role, n: int, block: Block) -> LinearScore:
    return LinearScore(-1.0, estimates + n * block[parts] / block[WEIGHT][:, None])


def _combined(values: Callable[[Block], Matrix], combinations: Matrix, block: Block) -> Matrix:
    return np.asarray(values(block) @ combinations.T)


def _along(
    score: Callable[[Block], LinearScore], basis: Callable[[Block], Matrix], term: int, block: Block
) -> LinearScore:
    return score(block).term(term)._replace(basis=basis(block))


def squares(values: Matrix) -> Matrix:
    return np.asarray(values.T @ values)


def column(role: Role, block: Block) -> Indices:
    return block[role]


def _totals(scores: Callable[[Block], Matrix], block: Block, members: sparse.csr_array) -> Matrix:
    return np.asarray(members @ scores(block))
