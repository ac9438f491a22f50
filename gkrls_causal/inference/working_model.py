"""A working model of the noise, and the degrees of freedom that it gives a sandwich variance.

If the outcome's noise has equal variance, and correlation rho within clusters, a cluster whose rows have the
loadings a adds gamma = (1 - rho) sum(a^2) + rho sum(a)^2 to the variance. A sum of squares with those
expectations is as steady as one of sum(gamma)^2 / sum(gamma^2) equal terms: the effective number of
clusters. Without clusters each row is one. The model sets only the degrees of freedom, never the estimate.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import Block, Role, Rows
from gkrls_causal.engine.inference.sandwich import Sizes, cluster_sizes, over_clusters
from gkrls_causal.findings import thresholds
from gkrls_causal.inference.influence import column, squares
from gkrls_causal.inference.scores import Root


class _Spread(NamedTuple):
    """Sums over clusters: of each squared gamma, and for a joint test."""

    squares: Vector
    joint: float


@dataclass(frozen=True)
class WorkingModel:
    """For one way of clustering, or for independent rows if `role` is None.

    `own` sums the products of the rows' loadings, and `shared` those of the clusters' total loadings.
    """

    root: Root
    role: Role | None
    sizes: Sizes | None
    n_units: int
    variance: float
    rho: float
    own: Matrix
    shared: Matrix

    @classmethod
    def fit(cls, rows: Rows, root: Root, role: Role | None) -> "WorkingModel":
        """By moments, in which every cluster has the same say, so that a large one cannot hide its own."""
        noise = partial(_noise, root)
        (_, errors, _, loadings), own = rows.sum(
            lambda block: (noise(block).sum(axis=0), squares(root.loadings(block)))
        )
        variance = float(errors / loadings) if loadings else 0.0
        if role is None:
            return cls(root, role, None, rows.n, variance, 0.0, own, own)

        def by_cluster(block: Block, members: sparse.csr_array) -> Matrix:
            return np.asarray(members @ np.hstack([noise(block), root.loadings(block)]))

        def pairs(totals: Matrix) -> tuple[Vector, Matrix]:
            products = totals[:, 0:4:2] ** 2 - totals[:, 1:4:2]
            return np.where(totals[:, 2] > 0, totals[:, 2], 1) ** -2.0 @ products, squares(totals[:, 4:])

        sizes = cluster_sizes(rows, partial(column, role))
        (seen, expected), shared = over_clusters(rows, by_cluster, partial(column, role), pairs, sizes)
        rho = np.clip(seen / expected / variance, 0, 1) if expected * variance > 1e-8 * variance else 0.0
        return cls(root, role, sizes, len(sizes[0]), variance, float(rho), own, shared)

    def covariance(self, loadings: Matrix) -> Matrix:
        """Of the sum of one cluster's errors times these loadings."""
        total = loadings.sum(axis=0)
        return np.asarray(
            self.variance * ((1 - self.rho) * squares(loadings) + self.rho * np.outer(total, total))
        )

    def df(self, rows: Rows, reported: Matrix) -> Vector:
        """For each of these combinations of the terms."""

        def count(model: WorkingModel) -> Vector:
            total, spread = model._total(reported).diagonal(), model._spread(rows, reported).squares
            return np.asarray(np.divide(total**2, spread, out=np.full(len(total), np.inf), where=spread > 0))

        return self._from_count(count)

    def test_df(self, rows: Rows, tested: Matrix) -> float:
        """For Hotelling's T^2 of these combinations (Tipton and Pustejovsky 2015), however they are coded."""

        def count(model: WorkingModel) -> Vector:
            total, size = model._total(tested), len(tested)
            scale = np.sqrt(total.diagonal()) + (total.diagonal() == 0)
            values, vectors = np.linalg.eigh(total / scale / scale[:, None])
            whitener = (vectors / np.sqrt(np.maximum(values, 1e-14))).T / scale
            return np.array(size * (size + 1) / max(model._spread(rows, whitener @ tested).joint, 1e-300))

        return float(self._from_count(count))

    def _from_count(self, count: Callable[["WorkingModel"], Vector]) -> Vector:
        """The fewer of two counts: by size alone, and by the clusters' shared noise too."""
        found = np.minimum(count(replace(self, rho=0.0)), self.n_units)
        if self.rho:
            found = np.minimum(found, count(self) + thresholds.LIGHTER_TAILS)
        # So that G equal clusters give the usual G - 1.
        return np.asarray(np.maximum(found * (1 if self.role is None else 1 - 1 / self.n_units), 1))

    def _total(self, combinations: Matrix) -> Matrix:
        """The sum over clusters of the combinations' covariance matrices, for noise of variance 1."""
        total = combinations @ ((1 - self.rho) * self.own + self.rho * self.shared) @ combinations.T
        # Rounding can take a variance of zero below it.
        np.fill_diagonal(total, np.abs(total.diagonal()))
        return np.asarray(total)

    def _spread(self, rows: Rows, combinations: Matrix) -> _Spread:
        root, rho, size = self.root, self.rho, len(combinations)

        def loadings(block: Block) -> Matrix:
            return np.asarray(root.loadings(block) @ combinations.T)

        def by_cluster(totals: Matrix) -> _Spread:
            sums, own = totals[:, :size], totals[:, size:]
            gamma = (1 - rho) * own + rho * sums**2
            trace, shared = gamma.sum(axis=1), rho * np.sum(sums**2, axis=1)
            # The shared part has rank one, and the rest is taken to be spread evenly over the directions.
            joint = trace @ trace + shared @ shared + (trace @ trace - shared @ shared) / size
            return _Spread(np.sum(gamma**2, axis=0), float(joint))

        if self.role is None:
            return rows.sum(partial(_independent, loadings))
        codes = partial(column, self.role)
        return over_clusters(rows, partial(_totals, loadings), codes, by_cluster, self.sizes)


def _independent(loadings: Callable[[Block], Matrix], block: Block) -> _Spread:
    gamma = loadings(block) ** 2
    return _Spread(np.sum(gamma**2, axis=0), float(2 * np.sum(gamma.sum(axis=1) ** 2)))


def _totals(loadings: Callable[[Block], Matrix], block: Block, members: sparse.csr_array) -> Matrix:
    values = loadings(block)
    return np.asarray(members @ np.hstack([values, values**2]))


def _noise(root: Root, block: Block) -> Matrix:
    """Each row's noise times the size of its loading, the square of that, the size, and its square."""
    score = root.score(block)
    loading = score.columns(score.loading)
    size = np.linalg.norm(loading, axis=1)
    error = np.sum(score.errors(root.theta) * loading, axis=1) / np.where(size > 0, size, 1)
    return np.column_stack([error, error**2, size, size**2])
