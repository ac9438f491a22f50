"""Ridge regression of an outcome on the balancing basis, for its residuals out of sample."""

from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.threads import parallel_map
from gkrls_causal.kbal.solver.basis import chunks, gram, totals

_PENALTIES = 10.0 ** np.arange(-9, 1.1, 0.5)
_MOST_BLOCKS = 500
# A row or cluster that holds all the weight has leverage 1, and no residual.
_ALMOST_ONE = 1 - 1e-10


class RidgeFit(NamedTuple):
    coefficients: Vector
    residuals: Vector
    """Each from the fit without its row, or without its cluster."""
    leverage: Vector
    penalty: float


def ridge_fit(
    columns: Matrix,
    prior: Vector,
    y: Vector,
    weights: Vector,
    clusters: Indices | None = None,
    least_penalty: float = 0.0,
) -> RidgeFit:
    """Minimise sum weights * (y - columns c)^2 + penalty * sum c^2 / prior, with a free constant first.

    The penalty is the one whose left-out residuals have the least weighted sum of squares.
    """
    rotation, spectrum = _diagonalise(gram(columns, weights), prior)
    return _fit(columns, rotation, spectrum, y, weights, clusters, least_penalty)


def ridge_fits(
    columns: Matrix, prior: Vector, outcomes: Matrix, weights: Vector, clusters: Indices
) -> list[RidgeFit]:
    """`ridge_fit` for each column of `outcomes`. They share the work that does not depend on them."""
    rotation, spectrum = _diagonalise(gram(columns, weights), prior)
    rotated = columns @ rotation
    fits = (_fit(rotated, None, spectrum, y, weights, clusters, 0.0) for y in outcomes.T)
    return [each._replace(coefficients=rotation @ each.coefficients) for each in fits]


def _fit(
    columns: Matrix,
    rotation: Matrix | None,
    spectrum: Vector,
    y: Vector,
    weights: Vector,
    clusters: Indices | None,
    least_penalty: float,
) -> RidgeFit:
    """The moments of `columns` are diagonal after the `rotation`, or without one as they are."""

    def rotated(values: Matrix) -> Matrix:
        return values if rotation is None else values @ rotation

    penalties = least_penalty + _PENALTIES * max(spectrum[1:].max(initial=0), 1e-6)
    inverse = 1 / (spectrum[:, None] + np.outer(np.arange(len(spectrum)) > 0, penalties))
    coefficients = inverse * rotated(totals(columns, weights * y))[:, None]

    def leave_out(rows: Indices) -> tuple[Matrix, Matrix]:
        u = rotated(columns[rows])
        in_sample = y[rows, None] - u @ coefficients
        leverage = _ALMOST_ONE * weights[rows, None] * (u**2 @ inverse)
        if by_row:
            return in_sample / (1 - leverage), leverage
        return _without_block(u, weights[rows], in_sample, inverse), leverage

    if clusters is None or len(np.unique(clusters)) == len(y):
        by_row, pieces = True, [np.arange(rows.start, rows.stop) for rows in chunks(len(y))]
    else:
        by_row, pieces = False, _blocks(clusters, weights)
    residuals, leverage = np.empty((2, len(y), len(penalties)))
    for rows, found in zip(pieces, parallel_map(leave_out, pieces), strict=True):
        residuals[rows], leverage[rows] = found
    best = int(np.argmin(weights @ residuals**2))
    slopes = coefficients[:, best] if rotation is None else rotation @ coefficients[:, best]
    chosen = slopes, residuals[:, best].copy(), leverage[:, best].copy()
    return RidgeFit(*chosen, float(penalties[best]))


def _diagonalise(second_moments: Matrix, prior: Vector) -> tuple[Matrix, Vector]:
    """Coordinates in which the moments are diagonal, and the penalty is 1 on all but the constant."""
    total, unit = second_moments[0, 0], np.eye(len(second_moments))
    centred = (unit - np.outer(unit[0], second_moments[0] / total))[:, 1:] * np.sqrt(prior)
    values, vectors = np.linalg.eigh(centred.T @ second_moments @ centred)
    return np.column_stack([unit[0], centred @ vectors]), np.concatenate([[total], np.maximum(values, 0)])


def _blocks(clusters: Indices, weights: Vector) -> list[Indices]:
    """The rows of each cluster. Many clusters are dealt by weight into blocks, to be left out together."""
    codes = np.unique(clusters, return_inverse=True)[1]
    block = (np.argsort(np.argsort(np.bincount(codes, weights))) % _MOST_BLOCKS)[codes]
    return np.split(np.argsort(block, kind="stable"), np.cumsum(np.bincount(block))[:-1])


def _without_block(u: Matrix, weights: Vector, residuals: Matrix, inverse: Matrix) -> Matrix:
    """(I - H)^-1 e at each penalty, for a block H of the hat matrix, by the smaller of two systems."""
    n, size = u.shape
    weighted = _ALMOST_ONE * u.T * weights
    pairs = zip(inverse.T, residuals.T, strict=True)
    if n <= size:
        return np.column_stack([np.linalg.solve(np.eye(n) - (u * d) @ weighted, e) for d, e in pairs])
    own = weighted @ u
    return np.column_stack([e + u @ np.linalg.solve(np.diag(1 / d) - own, weighted @ e) for d, e in pairs])
