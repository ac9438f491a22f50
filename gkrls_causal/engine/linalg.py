"""Small dense helpers for symmetric and triangular matrices."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from gkrls_causal.arrays import Indices, Matrix, Vector

# One more panel costs about as much as this many rows of the product, since BLAS copies its operand anew.
_PANEL_COST = 16


def lower_product(lower: Matrix, right: Matrix, out: Matrix | None = None) -> Matrix:
    """lower @ right, by panels of rows that each skip the zeros they end in.

    SciPy's triangular product is little quicker, and keeps the GIL.
    """
    out = np.empty((len(lower), right.shape[1])) if out is None else out
    n_panels = max(round(np.sqrt(len(lower) / _PANEL_COST)), 1)
    for start, stop in pairwise(len(lower) * j // n_panels for j in range(n_panels + 1)):
        width = np.flatnonzero(lower[start:stop].any(axis=0)).max(initial=0) + 1
        np.matmul(lower[start:stop, :width], right[:width], out=out[start:stop])
    return out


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
