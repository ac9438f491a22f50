"""The middle of every sandwich: sums of products of scores that may be correlated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import Block, Key, MemoryRows, Rows, Summary, add, subset
from gkrls_causal.compute.threads import parallel_map
from gkrls_causal.engine.matrices import Implicit
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import warn

Scores: TypeAlias = Callable[[Block], Matrix]
ClusterScores: TypeAlias = Callable[[Block, sparse.csr_array], Matrix]
"""Given a block and its clusters' `membership`, each cluster's total score."""
Codes: TypeAlias = Callable[[Block], Indices]
Sizes: TypeAlias = tuple[Indices, Vector]

_FEW_CLUSTERS = 20
EARTH_RADIUS_KM = 6371.0088
TAPERS = ("bartlett", "uniform")

_TILE_ROWS = 256


def membership(codes: Indices) -> tuple[Indices, sparse.csr_array]:
    """The distinct codes, and a sparse 0/1 matrix with a row for each that marks the rows which have it."""
    found, position = np.unique(codes, return_inverse=True)
    n = len(codes)
    return found, sparse.csr_array((np.ones(n), (position, np.arange(n))), shape=(len(found), n))


def crossed(keys: Sequence[Key], block: Block) -> Indices:
    """A code for each pair of two columns' codes."""
    return np.asarray((block[keys[0]].astype(np.int64) << 32) + block[keys[1]])


def totals_by(codes: Indices, values: Matrix) -> tuple[Indices, Matrix]:
    """The distinct codes, and the sum of the rows of `values` that have each."""
    found, members = membership(codes)
    return found, members @ values


@dataclass(frozen=True)
class _Totals:
    """Sums by code that can be added up. Merging only when the pieces double keeps the work linear."""

    pieces: Sequence[tuple[Indices, Matrix]]

    def __add__(self, other: "_Totals") -> "_Totals":
        joined = _Totals([*self.pieces, *other.pieces])
        first, *rest = (len(codes) for codes, _ in joined.pieces)
        return joined if sum(rest) < first else _Totals([joined.merged()])

    def merged(self) -> tuple[Indices, Matrix]:
        codes, values = zip(*self.pieces, strict=True)
        return totals_by(np.concatenate(codes), _stacked(values))


def _stacked(parts: Sequence[Matrix]) -> Matrix:
    stacked: Matrix = (
        sparse.vstack(parts, format="csr") if sparse.issparse(parts[0]) else np.concatenate(parts)
    )
    return stacked


def group_totals(rows: Rows, values: Scores, codes: Codes) -> tuple[Indices, Matrix]:
    """`totals_by` over all rows."""
    return rows.sum(lambda block: _Totals([totals_by(codes(block), values(block))])).merged()


def cluster_sizes(rows: Rows, codes: Codes) -> Sizes:
    found, sizes = group_totals(rows, lambda block: np.ones((len(codes(block)), 1)), codes)
    return found, sizes[:, 0]


class ClusterMeat(NamedTuple):
    products: Matrix
    n_clusters: int

    @property
    def corrected(self) -> Matrix:
        """With the small-sample factor G / (G - 1)."""
        if isinstance(self.products, Implicit):
            return self.products.scaled(self.n_clusters / (self.n_clusters - 1)).array
        return np.asarray(self.products * self.n_clusters / (self.n_clusters - 1))


def over_clusters(
    rows: Rows,
    scores: ClusterScores,
    codes: Codes,
    summarise: Callable[[Matrix], Summary],
    known_sizes: Sizes | None = None,
) -> Summary:
    """The sum of `summarise(totals)`, where each cluster's total score is a row of `totals` just once.

    A cluster that lies within one chunk is summarised there, so only the others take memory. Passing
    the `cluster_sizes` saves a pass.
    """
    clusters, sizes = known_sizes or cluster_sizes(rows, codes)
    if isinstance(rows, MemoryRows):
        rows = MemoryRows(subset(rows.block, np.argsort(codes(rows.block), kind="stable")))

    def within_chunk(block: Block) -> tuple[Summary, _Totals]:
        found, members = membership(codes(block))
        totals, whole = scores(block, members), members.sum(axis=1) == sizes[np.searchsorted(clusters, found)]
        return summarise(totals[whole]), _Totals([(found[~whole], totals[~whole])])

    complete, straddling = rows.sum(within_chunk)
    total: Summary = add(complete, summarise(straddling.merged()[1]))
    return total


def cluster_meat(rows: Rows, scores: ClusterScores, codes: Codes) -> ClusterMeat:
    """The sum over clusters of s s', where s is a cluster's total score."""
    return over_clusters(rows, scores, codes, lambda totals: ClusterMeat(totals.T @ totals, len(totals)))


def check_cluster_count(n_clusters: int, argument: str = "cluster") -> None:
    if n_clusters < 2:
        raise InputError(f"{argument} has only one cluster, and a clustered standard error needs several.")
    if n_clusters < _FEW_CLUSTERS:
        warn(
            "few_clusters",
            f"{argument} has only {n_clusters} clusters. Under {_FEW_CLUSTERS}, clustered standard errors "
            "tend to be too small, so read the intervals with caution.",
            n_clusters=n_clusters,
        )


def on_sphere(latitude: Vector, longitude: Vector) -> Matrix:
    """Points in space, in kilometres, from degrees."""
    up, around = np.radians(latitude), np.radians(longitude)
    unit = [np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)]
    return np.asarray(EARTH_RADIUS_KM * np.column_stack(unit))


def conley_meat(scores: Matrix, points: Matrix, cutoff: float, taper: str, spherical: bool) -> Matrix:
    """The sum over pairs within `cutoff` of taper(distance / cutoff) s_i s_j'."""
    diameter = 2 * EARTH_RADIUS_KM
    reach = diameter * np.sin(min(cutoff / diameter, np.pi / 2)) if spherical else cutoff
    tree = KDTree(points)

    def tile(start: int) -> Matrix:
        rows = slice(start, start + _TILE_ROWS)
        pairs = KDTree(points[rows]).sparse_distance_matrix(tree, reach, output_type="ndarray")
        distance = diameter * np.arcsin(np.minimum(pairs["v"] / diameter, 1)) if spherical else pairs["v"]
        weight = 1 - distance / cutoff if taper == "bartlett" else np.ones(len(pairs))
        near = sparse.csr_array((weight, (pairs["i"], pairs["j"])), shape=(len(points[rows]), len(points)))
        return np.asarray(scores[rows].T @ (near @ scores))

    return np.asarray(sum(parallel_map(tile, range(0, len(points), _TILE_ROWS))))
