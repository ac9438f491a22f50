"""The information of a model with one large factor, its inverse, and its sandwiches.

With the factor's L levels last, the information is H = [[A, B'], [B, D]], and D is diagonal. Only B, which is
L by p, and matrices of side p are ever formed. Let N = inv(D) B, R = [I; -N], and S = A - B'N. Then

    inv(H) = R inv(S) R' + [[0, 0], [0, inv(D)]].

Multiplying by R' takes each level's mean out of the other columns, so this is the within estimator.
"""

from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from gkrls_causal.arrays import Indices, Mask, Matrix, Vector
from gkrls_causal.compute.memory import require_memory
from gkrls_causal.compute.rows import add, row_slices
from gkrls_causal.compute.threads import parallel_map
from gkrls_causal.engine.linalg import invert
from gkrls_causal.engine.matrices import PANEL_COLUMNS, DesignMatrix, Diagonal, Implicit


def _gram(side: DesignMatrix, weights: Vector) -> Matrix:
    """By chunks of levels, so that no second copy of `side` is made."""
    parts = parallel_map(lambda rows: side.rows(rows).gram(weights[rows]), row_slices(len(weights)))
    return np.asarray(reduce(add, parts).toarray())


class Cornered(Implicit):
    """A matrix whose `corner`, the block of all but the levels, is at hand."""

    corner: Matrix

    @property
    def split(self) -> int:
        return len(self.corner)

    def block(self, rows: Indices, columns: Indices) -> Matrix:
        if max(rows.max(initial=-1), columns.max(initial=-1)) < self.split:
            return np.asarray(self.corner[np.ix_(rows, columns)])
        return super().block(rows, columns)


class Bordered(Cornered):
    """[[corner, side'], [side, diag(levels)]].

    Clusters that cut across levels fill in the last block. It is then root' root, with `levels` its diagonal.
    """

    def __init__(
        self, corner: Matrix, side: DesignMatrix, levels: Vector, root: sparse.csr_array | None = None
    ) -> None:
        self.corner, self.side, self.levels, self.root = corner, side, levels, root
        self.size = len(corner) + len(levels)
        self.whole_side = side
        """`side` before any of its columns were left out."""
        self._complement: Matrix | None = None
        self._restricted: tuple[bytes, Bordered] | None = None

    def times(self, columns: Matrix) -> Matrix:
        top, rest = columns[: self.split], columns[self.split :]
        own = rest * self.levels[:, None] if self.root is None else self.root.T @ (self.root @ rest)
        return np.vstack([self.corner @ top + self.side.totals(rest).T, self.side.times(top.T) + own])

    def diagonal(self) -> Vector:
        return np.append(self.corner.diagonal(), self.levels)

    def scaled(self, factor: float) -> Implicit:
        if self.root is not None or factor < 0:
            return super().scaled(factor)
        dense, rest, _ = self.side
        side = DesignMatrix(dense * factor, None if rest is None else rest * factor)
        return Bordered(self.corner * factor, side, self.levels * factor)

    def restricted(self, kept: Mask) -> "Bordered | None":
        top = kept[: self.split]
        if not kept[self.split :].all():
            return None
        if top.all():
            return self
        if self._restricted is None or self._restricted[0] != top.tobytes():
            fewer = Bordered(self.corner[np.ix_(top, top)], self.side.columns(top), self.levels, self.root)
            fewer.whole_side = self.side
            self._restricted = top.tobytes(), fewer
        return self._restricted[1]

    def complement(self, ridge: Vector | None = None) -> Matrix:
        """S, with this `ridge` on the levels. Without one it never changes, so it is kept."""
        has_ridge = ridge is not None and ridge.any()
        if self._complement is not None and not has_ridge:
            return self._complement
        pivots = self.levels if ridge is None else self.levels + ridge
        if not (pivots > 0).all():
            raise np.linalg.LinAlgError("Matrix is not positive definite")
        found = np.asarray(self.corner - _gram(self.side, 1 / pivots))
        self._complement = self._complement if has_ridge else found
        return found

    def inverted(self, ridge: Vector) -> tuple["BorderedInverse", float]:
        """The inverse of this plus diag(ridge), and its log determinant."""
        complement, pivots = self.complement(ridge[self.split :]), self.levels + ridge[self.split :]
        corner, log_determinant = invert(complement, ridge[: self.split]) if self.split else (complement, 0.0)
        inverse = BorderedInverse(corner, self.side, pivots, self.whole_side)
        return inverse, log_determinant + float(np.log(pivots).sum())

    def swept(self, vector: Vector) -> Vector:
        """R' vector, without a ridge."""
        return np.asarray(
            vector[: self.split] - self.side.totals(np.c_[vector[self.split :] / self.levels])[0]
        )


class BorderedInverse(Cornered):
    """`corner` is inv(S), and `pivots` are the diagonal of D."""

    def __init__(self, corner: Matrix, side: DesignMatrix, pivots: Vector, whole_side: DesignMatrix) -> None:
        self.corner, self.side, self.pivots, self.whole_side = corner, side, pivots, whole_side
        self.size = len(corner) + len(pivots)
        self._shared: Vector | None = None

    def swept(self, columns: Matrix) -> Matrix:
        """R' columns"""
        return np.asarray(
            columns[: self.split] - self.side.totals(columns[self.split :] / self.pivots[:, None]).T
        )

    def spread(self, top: Matrix) -> Matrix:
        """R top"""
        return np.vstack([top, self.side.times(-top.T) / self.pivots[:, None]])

    def times(self, columns: Matrix) -> Matrix:
        product = self.spread(self.corner @ self.swept(columns))
        product[self.split :] += columns[self.split :] / self.pivots[:, None]
        return product

    def diagonal(self) -> Vector:
        if self._shared is None:
            chunks = map(self.side.rows, row_slices(len(self.pivots)))
            self._shared = np.concatenate([*parallel_map(lambda x: x.quadratic(self.corner), [*chunks])])
        return np.append(self.corner.diagonal(), (self._shared / self.pivots + 1) / self.pivots)

    def within(self, dense: Matrix, scattered: sparse.csr_array) -> tuple[DesignMatrix, sparse.csr_array]:
        """Some rows times R, and their levels' columns times inv(D)."""
        others = self.split - dense.shape[1]
        shares = sparse.csr_array(scattered[:, others:] * (1 / self.pivots))
        rest = scattered[:, :others] - shares @ self.side.sparse if others else None
        return DesignMatrix(dense - shares @ self.side.dense, rest), shares

    def forms(self, dense: Matrix, scattered: sparse.csr_array) -> Vector:
        within, shares = self.within(dense, scattered)
        return np.asarray(within.quadratic(self.corner) + (shares * shares) @ self.pivots)

    def embedded(self, kept: Mask) -> "BorderedInverse":
        """With zeros for the columns that were left out."""
        top = kept[: len(kept) - len(self.pivots)]
        corner = np.zeros((len(top), len(top)))
        corner[np.ix_(top, top)] = self.corner
        return BorderedInverse(corner, self.whole_side, self.pivots, self.whole_side)

    def shrunk(self, ridges: Matrix) -> tuple[Vector, Matrix]:
        """tr(V P) for each row's diagonal matrix P, and tr(V P V Q) for each pair; V is this matrix."""
        top, rest = ridges[:, : self.split], ridges[:, self.split :]
        traces, overlaps = top @ self.corner.diagonal(), top @ self.corner**2 @ top.T
        if rest.any():
            # Every level has the same penalty.
            each, variances, own = rest[:, 0], self.diagonal()[self.split :], 1 / self.pivots
            carried = self.corner @ _gram(self.side, own**2)
            cross = np.outer(top @ np.sum(carried * self.corner, axis=1), each)
            among = np.sum(carried * carried.T) + (2 * variances - own) @ own
            traces, overlaps = traces + each * variances.sum(), overlaps + cross + cross.T
            overlaps += among * np.outer(each, each)
        return traces, overlaps


class Sandwich(Implicit):
    """bread meat bread"""

    def __init__(self, bread: BorderedInverse, meat: Implicit) -> None:
        self.bread, self.meat, self.size = bread, meat, bread.size

    def times(self, columns: Matrix) -> Matrix:
        return self.bread.times(self.meat.times(self.bread.times(columns)))

    def scaled(self, factor: float) -> Implicit:
        return Sandwich(self.bread, self.meat.scaled(factor))

    def plus(self, other: Implicit) -> Implicit:
        if isinstance(other, Sandwich) and other.bread is self.bread:
            return Sandwich(self.bread, self.meat.plus(other.meat))
        return super().plus(other)

    def without_subtractions(self) -> Implicit:
        return Sandwich(self.bread, self.meat.without_subtractions())

    @cached_property
    def _parts(self) -> tuple[Matrix, Matrix]:
        """With W = R inv(S): W' meat W, and the levels' rows of meat W."""
        bread = self.bread
        work = f"A robust standard error for each row, with {len(bread.pivots):,} levels,"
        require_memory(3 * bread.size * bread.split, work, "Pass vcov='bayes', or ask for averages.")
        corner, side = np.empty_like(bread.corner), np.empty((len(bread.pivots), bread.split))
        for panel in row_slices(bread.split, PANEL_COLUMNS):
            product = self.meat.times(bread.spread(bread.corner[:, panel]))
            corner[:, panel], side[:, panel] = bread.corner @ bread.swept(product), product[bread.split :]
        return corner, side

    def forms(self, dense: Matrix, scattered: sparse.csr_array) -> Vector:
        (corner, side), (within, shares) = self._parts, self.bread.within(dense, scattered)
        total = within.quadratic(corner) + 2 * np.einsum("ij,ij->i", shares @ side, within.toarray())
        if np.diff(shares.indptr).max(initial=0) <= 1:
            return np.asarray(total + (shares * shares) @ self.meat.diagonal()[self.bread.split :])
        # A row has two levels only in a contrast between them, which is the same pair in every row.
        used = np.unique(shares.indices)
        own, at = shares[:, used].toarray(), used + self.bread.split
        return np.asarray(total + np.sum(own @ self.meat.block(at, at) * own, axis=1))

    def diagonal(self) -> Vector:
        split, units = self.bread.side.dense.shape[1], sparse.eye_array(self.size, format="csr")
        parts = (units[rows] for rows in row_slices(self.size))
        return np.concatenate([self.forms(part[:, :split].toarray(), part[:, split:]) for part in parts])


def invert_either(matrix: Matrix, ridge: Vector) -> tuple[Matrix, float]:
    """`invert`, of an array or a bordered matrix."""
    if not isinstance(matrix, Bordered):
        return invert(matrix, ridge)
    inverse, log_determinant = matrix.inverted(ridge)
    return inverse.array, log_determinant


def embedded(inverse: Matrix, kept: Mask) -> Matrix:
    """The inverse of the `kept` rows and columns, with zeros for the others."""
    if kept.all():
        return inverse
    if isinstance(inverse, BorderedInverse):
        return inverse.embedded(kept).array
    whole = np.zeros((len(kept), len(kept)))
    whole[np.ix_(kept, kept)] = inverse
    return whole


def diagonal_like(matrix: Matrix, values: Vector) -> Matrix:
    """A diagonal matrix that can be added to `matrix`."""
    return Diagonal(values).array if isinstance(matrix, Implicit) else np.diag(values)
