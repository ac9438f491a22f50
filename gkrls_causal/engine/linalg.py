"""Small dense helpers for symmetric matrices."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from gkrls_causal.arrays import Indices, Matrix, Vector


def invert(matrix: Matrix, ridge: Vector | float = 0.0) -> tuple[Matrix, float]:
    """The inverse and the log determinant of the positive definite `matrix + diag(ridge)`."""
    shifted = matrix.copy()
    shifted.flat[:: len(matrix) + 1] += ridge
    factor = np.linalg.cholesky(shifted)
    lower = lapack.dpotri(factor.T, lower=False)[0]
    inverse = lower + lower.T
    inverse.flat[:: len(matrix) + 1] /= 2
    return inverse, float(2 * np.log(factor.diagonal()).sum())


def dependent_columns(gram: Matrix, order: Sequence[int] | Indices) -> Indices:
    """Those of the columns `order` that are zero, or combinations of the ones before them."""
    order = np.asarray(order, dtype=int)
    block = gram[np.ix_(order, order)]
    norms = np.sqrt(np.maximum(block.diagonal(), 1e-300))
    # The tiny ridge lets the factorisation step over a dependent column, whose pivot is then about that size.
    pivots = np.linalg.cholesky(block / norms / norms[:, None] + 1e-12 * np.eye(len(order))).diagonal()
    return np.asarray(order[pivots**2 < 1e-8])


def downhill(hessian: Matrix, gradient: Vector, floor: float) -> Vector:
    """Newton's step, with the curvature in every direction made positive and at least `floor`."""
    values, vectors = np.linalg.eigh(hessian)
    return np.asarray(-vectors @ (vectors.T @ gradient / np.maximum(np.abs(values), floor)))
