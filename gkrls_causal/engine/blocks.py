"""Finding and using the zeros in a dense matrix that has a smooth for each level of a factor."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from gkrls_causal.arrays import Indices, Matrix, Vector

# A narrower matrix is quicker taken whole.
_WIDE = 200
# BLAS does about this many products in the time that it takes to scatter one number.
_SCATTER_COST = 200


def patches(matrix: Matrix) -> list[tuple[Indices, Indices]]:
    """A division of the rows, with the few columns that each part uses. Empty if it would save no work."""
    n, width = matrix.shape
    if width < _WIDE or n == 0 or np.count_nonzero(matrix[0]) > width / 4:
        return []
    columns, rows = np.divmod(np.flatnonzero(matrix.T != 0), n)
    # Rows go together if they end in the same column.
    last, used = np.zeros(n, int), np.zeros((width, width), bool)
    np.maximum.at(last, rows, columns)
    used[last[rows], columns] = True
    found = [(np.flatnonzero(last == end), np.flatnonzero(used[end])) for end in np.unique(last)]
    work = sum((len(rows) + _SCATTER_COST) * len(columns) ** 2 for rows, columns in found)
    return found if work < n * width**2 / 4 else []


def diagonal_blocks(matrix: Matrix) -> list[Indices]:
    """Of a symmetric matrix, sets of columns that meet only themselves and a border, if they are most."""
    half = len(matrix) / 2
    if len(matrix) < _WIDE or min(map(np.count_nonzero, matrix[:: len(matrix) // 8])) > half:
        return []
    meets = matrix != 0
    is_inner = np.count_nonzero(meets, axis=1) <= half
    meets &= is_inner
    meets[~is_inner] = False
    pairs = np.divmod(np.flatnonzero(meets), len(matrix))
    graph = sparse.csr_array((np.ones(len(pairs[0])), pairs), shape=matrix.shape)
    labels = connected_components(graph, directed=False)[1]
    blocks = [np.flatnonzero(labels == label) for label in np.unique(labels[is_inner])]
    return blocks if len(blocks) > 1 and is_inner.sum() > half else []


def invert_by_blocks(matrix: Matrix, ridge: Vector, blocks: Sequence[Indices]) -> tuple[Matrix, float]:
    """The inverse and log determinant, for which only the blocks and their Schur complement are factored."""
    border = np.delete(np.arange(len(matrix)), np.concatenate(blocks))
    complement, spread = (
        matrix[np.ix_(border, border)] + np.diag(ridge[border]),
        1.0 * np.equal.outer(np.arange(len(matrix)), border),
    )
    roots, log_determinant = [], 0.0
    for own in blocks:
        root, part = _inverse_root(matrix[np.ix_(own, own)] + np.diag(ridge[own]))
        side = root.T @ matrix[np.ix_(own, border)]
        complement -= side.T @ side
        spread[own], log_determinant = -root @ side, log_determinant + part
        roots.append(root)
    root, part = _inverse_root(complement)
    spread = spread @ root
    inverse = spread @ np.ascontiguousarray(spread.T)
    for own, root in zip(blocks, roots, strict=True):
        inverse[np.ix_(own, own)] += root @ root.T
    return inverse, log_determinant + part


def _inverse_root(matrix: Matrix) -> tuple[Matrix, float]:
    """R with R R' the inverse, and the matrix's log determinant."""
    factor = np.linalg.cholesky(matrix)
    return lapack.dtrtri(factor.T)[0] if len(matrix) else factor, float(2 * np.log(factor.diagonal()).sum())
