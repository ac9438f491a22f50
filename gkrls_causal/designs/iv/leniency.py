"""Each row's leniency: what its judge did with the other rows, beyond what the controls explain.

Let H project on what the judges add to the controls, and M on what both leave. The fit H d holds a row's own
noise, which biases two-stage least squares. Kolesar's (2013) unbiased jackknife, UJIVE, takes it out:

    leniency = H d - H_gg M_gg^-1 (M d)_g,

for each row or cluster g. No row then has any weight in its own leniency, however many controls there are.
This is his instrument times 1 less the row's leverage in the controls, so that its mean is exactly H E[d].
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Array, Indices, Matrix, Vector
from gkrls_causal.engine.within import Within

_ROUNDING = 1e-8
# The most numbers in one batch of clusters.
_BATCH = 2_000_000


@dataclass(frozen=True)
class Projection:
    """Weighted least squares on some factors and columns, with the blocks of its hat matrix."""

    within: Within
    span: Matrix
    means: Matrix
    """Of the other factors' orthonormal columns, in each level of the first."""

    @classmethod
    def of(cls, factors: Sequence[Indices], columns: Matrix, weight: Vector) -> "Projection":
        first, *others = sorted(factors, key=lambda codes: -codes.max()) or [np.zeros(len(weight), int)]
        within = Within(first, None, weight, others)
        means = within.by_unit @ within.dummies @ within.root * within.inverse_sizes
        return cls(within, within.span(columns), np.asarray(means))

    @property
    def width(self) -> int:
        return int(self.means.shape[1] + self.span.shape[1])

    def residual(self, column: Vector) -> Vector:
        return self.within.beyond(self.span, column[:, None])[:, 0]

    def roots(self, rows: Indices) -> Array:
        """For each line of `rows`, F such that F F' is their block of the symmetric hat matrix."""
        within, flat = self.within, rows.ravel()
        unit = within.unit[rows]
        order = np.argsort(unit, axis=1)
        is_new = np.diff(np.take_along_axis(unit, order, axis=1), prepend=-1) > 0
        local = np.take_along_axis(is_new.cumsum(axis=1) - 1, np.argsort(order, axis=1), axis=1)
        levels = (local[..., None] == np.arange(local.max() + 1)) * np.sqrt(within.inverse_sizes[unit])
        rest = np.hstack([within.dummies[flat] @ within.root - self.means[unit.ravel()], self.span[flat]])
        found = np.concatenate([levels, rest.reshape(*rows.shape, self.width)], axis=2)
        return np.asarray(found * np.sqrt(within.weight[rows])[..., None])


class Leniency(NamedTuple):
    values: Vector
    shared: Vector
    """Leniencies hold each other's noise. For errors e, that adds (sum weight * shared * e)^2 to the variance
    of sum weight * values * e."""
    n_alone: int
    """The rows whose judge has no other row, or no other cluster, to learn from."""


def leave_out(d: Vector, controls: Projection, full: Projection, clusters: Indices) -> Leniency:
    """`full` has the judges and the controls."""
    root, left = np.sqrt(full.within.weight), full.residual(d)
    fit, left = (controls.residual(d) - left) * root, left * root
    values, own, rank, square, n_alone = np.zeros(len(d)), np.zeros(len(d)), 0.0, 0.0, 0
    for rows in _batches(clusters, full.width + controls.width):
        directions, sizes, _ = np.linalg.svd(full.roots(rows), full_matrices=False)
        # Everything below is in these directions, in which the block of M is diagonal.
        turn = directions.swapaxes(1, 2)
        partial, is_seen = turn @ controls.roots(rows), sizes**2 < 1 - _ROUNDING
        hat = sizes[..., None] ** 2 * np.eye(sizes.shape[1]) - partial @ partial.swapaxes(1, 2)
        leverage = np.einsum("gaa->ga", hat)
        inverse = is_seen / np.where(is_seen, 1 - sizes**2, 1)
        removed = is_seen[..., None] * (hat @ (inverse[..., None] * (turn @ left[rows, None])))
        # Where a cluster alone decides the fit, there is no leniency.
        unseen = ~is_seen[..., None] * (turn @ fit[rows, None])
        own[rows] = (directions @ removed)[..., 0]
        values[rows] = fit[rows] - own[rows] - (directions @ unseen)[..., 0]
        rank += float(np.sum(leverage * is_seen))
        square += float(np.sum(hat**2 * is_seen[..., None] * inverse[:, None]))
        lost = (directions * ~is_seen[:, None]) @ hat * (directions * ~is_seen[:, None])
        n_alone += int(np.sum(lost.sum(axis=2) > _ROUNDING))
    scale = np.sqrt(rank + square) / rank if rank > _ROUNDING else 0.0
    return Leniency(values / root, scale * own / root, n_alone)


def _batches(clusters: Indices, width: int) -> Iterator[Indices]:
    """The positions of clusters of one size, with a line for each."""
    order = np.argsort(clusters, kind="stable")
    _, starts, sizes = np.unique(clusters[order], return_index=True, return_counts=True)
    for size in np.unique(sizes).tolist():
        rows = order[starts[sizes == size, None] + np.arange(size)]
        step = max(_BATCH // (size * (size + width)), 1)
        yield from (rows[start : start + step] for start in range(0, len(rows), step))
