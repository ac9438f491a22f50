"""The one solver. Every estimand is the root of a weighted sum of scores that are linear in it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gkrls_causal.arrays import Array, Indices, Matrix, Vector
from gkrls_causal.causal.folds import FOLD
from gkrls_causal.compute.rows import WEIGHT, Block, Role, Rows
from gkrls_causal.engine.sandwich import check_cluster_count, cluster_meat, cluster_sizes
from gkrls_causal.exceptions import InputError

_COLLINEAR = 1e-11
_TINY = 1e-300


class LinearScore(NamedTuple):
    """psi = offset + slope * theta, with a column for each term.

    Given a `basis` b, the effect in a row is b' theta, and psi = b * (offset + slope * b' theta).
    """

    slope: Array | float
    offset: Array
    basis: Matrix | None = None

    def sums(self, weight: Vector) -> tuple[Matrix, Vector]:
        """The weighted sums of psi's Jacobian, and of psi at zero."""
        slope, offset = self._columns()
        if self.basis is None:
            return np.diag(weight @ np.broadcast_to(slope, offset.shape)), weight @ offset
        return self.basis.T @ (weight[:, None] * slope * self.basis), (weight * offset[:, 0]) @ self.basis

    def at(self, theta: Vector) -> Matrix:
        slope, offset = self._columns()
        if self.basis is None:
            return np.asarray(offset + slope * theta)
        return np.asarray(self.basis * (offset + slope * (self.basis @ theta)[:, None]))

    def _columns(self) -> tuple[Matrix, Matrix]:
        slope, offset = np.atleast_1d(self.slope), self.offset
        return slope.reshape(len(slope), -1), offset.reshape(len(offset), -1)


class Solution(NamedTuple):
    values: Vector
    covariance: Matrix

    def transform(self, values: Vector, jacobian: Matrix) -> "Solution":
        """The delta method."""
        return Solution(values, jacobian @ self.covariance @ jacobian.T)


@dataclass(frozen=True)
class Clustering:
    """Which rows' scores may be correlated. `side` is the width of the grid of two-way folds."""

    roles: tuple[Role, ...] = ()
    counts: tuple[int, ...] = ()
    side: int = 1

    @property
    def df(self) -> float:
        return min(self.counts) - 1 if self.counts else np.inf

    @property
    def note(self) -> str:
        if not self.roles:
            return "Standard errors are heteroskedasticity-robust."
        sizes = " by ".join(f"{count:,}" for count in self.counts)
        kind = "clustered" if len(self.roles) == 1 else "two-way clustered"
        note = f"Standard errors are {kind} ({sizes} clusters), with the factor G / (G - 1)."
        excess = f" If dependence is weak they are too large, by up to {np.sqrt(2 * self.side):.1f} times."
        return note + excess * (len(self.roles) == 2)

    def meat(self, rows: Rows, scores: Callable[[Block], Matrix]) -> Matrix:
        """The variance of the sum of the scores.

        Two-way clusters are totalled within each cell of folds (Chiang et al. 2022). A cell holds one in
        `side` of a cluster's pairs of rows, hence that factor.
        """
        if not self.roles:
            return rows.sum(lambda block: _squares(scores(block)))

        def totals(block: Block, members: Any) -> Matrix:
            return np.asarray(members @ scores(block))

        ways = [cluster_meat(rows, totals, partial(self._codes, way)) for way in range(len(self.roles))]
        return np.asarray(sum(way.products for way in ways) * self.side * (self.df + 1) / self.df)

    def _codes(self, way: int, block: Block) -> Indices:
        codes = block[self.roles[way]]
        return codes if self.side == 1 else codes.astype(np.int64) * self.side**2 + block[FOLD]


def clustering(rows: Rows, roles: Sequence[Role]) -> Clustering:
    counts = [len(cluster_sizes(rows, partial(_column, role))[0]) for role in roles]
    for role, count in zip(roles, counts, strict=True):
        check_cluster_count(count, role.name)
    return Clustering(tuple(roles), tuple(counts))


def solve(rows: Rows, score: Callable[[Block], LinearScore], clusters: Clustering) -> Solution:
    """The root of sum(weight * psi) = 0, and its sandwich covariance."""
    jacobian, total = rows.sum(lambda block: score(block).sums(block[WEIGHT]))
    bread = _inverse(-jacobian)
    theta = bread @ total

    def influence(block: Block) -> Matrix:
        return np.asarray((block[WEIGHT][:, None] * score(block).at(theta)) @ bread)

    return Solution(theta, clusters.meat(rows, influence))


def median_rule(solutions: Sequence[Solution]) -> Solution:
    """Pool repeats: the median estimate, and the median of each variance plus squared distance from it.

    This is the rule of Chernozhukov et al. (2018), term by term. Medians of covariances need not form a
    covariance matrix, so the correlations are those of the repeats whose variances are nearest the medians.
    """
    if len(solutions) == 1:
        return solutions[0]
    values = np.median([each.values for each in solutions], axis=0)
    spreads = np.array(
        [each.covariance + np.outer(each.values - values, each.values - values) for each in solutions]
    )
    own = np.einsum("rjj->rj", spreads)
    variances = np.median(own, axis=0)
    gaps = np.abs(np.log((own + _TINY) / (variances + _TINY))).sum(axis=1)
    typical = spreads[gaps <= np.median(gaps)].mean(axis=0)
    scale = np.sqrt(np.divide(variances, np.diag(typical), out=np.zeros(len(values)), where=variances > 0))
    return Solution(values, typical * np.outer(scale, scale))


def _inverse(information: Matrix) -> Matrix:
    """Inverted at a unit diagonal, so that units decide neither the accuracy nor what is collinear."""
    size = np.sqrt(np.abs(np.diag(information)))
    scale = np.outer(size, size)
    if not size.all() or np.abs(np.linalg.eigvalsh(information / scale)).min() < _COLLINEAR:
        raise InputError(
            "The terms cannot be told apart: one is collinear with the others, or has no rows in the target "
            "population. Leave it out, or merge it with another."
        )
    return np.asarray(np.linalg.inv(information / scale) / scale)


def _squares(values: Matrix) -> Matrix:
    return np.asarray(values.T @ values)


def _column(role: Role, block: Block) -> Indices:
    return block[role]
