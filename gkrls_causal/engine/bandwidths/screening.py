"""Cheap stand-ins for the evidence, which decide what the search need not fit.

Most side columns of most studies are weak: their prior variance is small beside the noise. Such a column is
kept out of the design, and its part of the loss is taken as if it were the only one added to the rest.
"""

from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Indices, Mask, Matrix, Vector
from gkrls_causal.findings import thresholds

# A side column joins the design if its prior variance is this many times the noise's, or by its chi-square.
_STRONG_SIGNAL, _STRONG_CHI_SQUARE = 2.0, 7.0
# The first few cost next to nothing.
_FEWEST_STRONG, _MOST_STRONG = 20, 400
# In radians per standard deviation, and close enough that any frequency between resembles a neighbour.
_FREQUENCIES = np.array([1.7, 3.4, 5.1, 6.8])
_MOST_WAVES = 100
_FEWEST = 3


class WeakColumns(NamedTuple):
    """For each column z of each response: its parameter, z'P z, and (z'r)^2 / sigma^2."""

    parameters: Indices
    sizes: Vector
    scores: Vector

    def loss(self, theta: Vector) -> float:
        variance = np.exp(2 * theta[self.parameters])
        signal = variance * self.sizes
        return float(np.sum(np.log1p(signal) - variance * self.scores / (1 + signal)) / 2)

    def derivatives(self, theta: Vector) -> tuple[Vector, Vector]:
        """The gradient, and the diagonal that is all of the average information."""
        variance = np.exp(2 * theta[self.parameters])
        signal = variance * self.sizes
        edf, pull = signal / (1 + signal), variance * self.scores / (1 + signal) ** 2
        gradient, information = (
            np.bincount(self.parameters, x, len(theta)) for x in (edf - pull, edf * pull)
        )
        return gradient.astype(float), 2.0 * information


def strong_columns(signal: Vector, chi_square: Vector) -> Mask:
    """`signal` is each column's prior variance over the noise's, summed over the rows."""
    strong = (signal > _STRONG_SIGNAL) | (chi_square > _STRONG_CHI_SQUARE)
    order = np.lexsort([-signal * (1 + chi_square), ~strong])
    strong[order[:_FEWEST_STRONG]], strong[order[_MOST_STRONG:]] = True, False
    return np.asarray(strong)


def line_and_pair_scores(x: Matrix, residual: Vector) -> tuple[Vector, Vector]:
    """Each column's chi-square as a predictor of `residual`, and the largest of its products with any."""
    rows = np.ascontiguousarray(x.T)
    weighted = rows * (residual / (np.abs(residual).max() or 1.0)).astype(x.dtype)
    lines = weighted.sum(axis=1) ** 2 / (np.einsum("ij,ij->i", weighted, weighted) + 1e-30)
    sums = weighted @ rows.T
    # The same array on both sides halves the work of the variances.
    weighted *= rows
    return lines, (sums**2 / (weighted @ weighted.T + 1e-30)).max(axis=0)


def waves(x: Matrix) -> tuple[Matrix, Indices, Vector]:
    """Standardised columns with their sines and cosines; and the column and frequency that each comes from.

    The more columns there are, the fewer frequencies they get. A column with two values needs none.
    """
    rows = np.ascontiguousarray(x.T)
    ends = (rows == rows.min(axis=1)[:, None]) | (rows == rows.max(axis=1)[:, None])
    numbers = np.flatnonzero(~ends.all(axis=1))
    frequencies = _FREQUENCIES[: _MOST_WAVES // max(2 * len(numbers), 1)]
    angles = np.multiply.outer(frequencies.astype(x.dtype), rows[numbers]).reshape(-1, len(x))
    sources = np.append(np.arange(len(rows)), np.tile(numbers, 2 * len(frequencies)))
    rates = np.append(np.zeros(len(rows)), np.tile(np.repeat(frequencies, len(numbers)), 2))
    return np.vstack([rows, np.sin(angles), np.cos(angles)]).T, sources, rates


def screen(x: Matrix, owners: Indices, y: Vector, weight: Vector) -> Indices:
    """The owners of the columns of `x` whose line, square or product with another stands out.

    The best is taken and regressed out, for as long as it does about as well as the best of so many would by
    chance. Scores are robust to unequal noise.
    """
    root = np.sqrt(weight / weight.mean())
    spread = x.std(axis=0)
    z = ((x - x.mean(axis=0)) / np.where(spread > 0, spread, np.inf)).clip(-3, 3)
    basis, residual = [root / np.linalg.norm(root)], y * root
    found: set[int] = set()

    def remove(column: Vector) -> None:
        nonlocal residual
        column = column * root - (np.array(basis) @ (column * root)) @ basis
        basis.append(column / (np.linalg.norm(column) + 1e-300))
        residual = residual - basis[-1] * (basis[-1] @ residual)

    residual = residual - basis[0] * (basis[0] @ residual)
    singles = np.hstack([z, z**2 - np.mean(z**2, axis=0)])
    squares, bar = singles**2, 2 * np.log(z.shape[1])
    for with_pairs in (False, True, False):
        while len(basis) < min(thresholds.SCREENED_COVARIATES, len(y) / 4):
            pulls = residual * root
            if with_pairs:
                weighted = z * pulls[:, None]
                scores = np.triu((weighted.T @ z) ** 2 / ((weighted**2).T @ z**2 + 1e-300), 1) / 2
            else:
                scores = (pulls @ singles) ** 2 / (pulls**2 @ squares + 1e-300)
            best = np.unravel_index(scores.argmax(), scores.shape)
            if scores[best] < (bar if with_pairs else bar - 2) and (with_pairs or len(basis) > _FEWEST):
                break
            found.update(owners[np.array(best) % z.shape[1]].tolist())
            remove(z[:, best[0]] * z[:, best[1]] if with_pairs else singles[:, best[0]])
    return np.array(sorted(found) or [0])
