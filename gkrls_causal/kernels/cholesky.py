"""Low-rank factors of the kernel by pivoted Cholesky."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.kernels.gaussian import gaussian_kernel

_ROUNDING = 1e-10
_BATCH = 64
_LEAST_SHARE = 0.02


def inverse_root(gram: Matrix, tolerance: float = _ROUNDING) -> tuple[Indices, Matrix]:
    """The columns that carry a Gram matrix G, and a triangular T with T' G[kept, kept] T = I.

    With G the kernel among landmarks, k(x, landmarks[kept]) @ T are the Nystrom features.
    """
    factor, pivots, size, _ = lapack.dpstrf(gram, tol=tolerance * gram.diagonal().max())
    return pivots[:size] - 1, np.ascontiguousarray(lapack.dtrtri(np.triu(factor[:size, :size]))[0])


def landmark_root(among: Matrix, tolerance: float = _ROUNDING) -> tuple[Indices, Matrix]:
    """`inverse_root` of the kernel among landmarks, with ties between pivots going to the first.

    The diagonal is all ones, so rounding would choose, and differently for each division of the rows.
    """
    favour = np.linspace(1, 0.999, len(among))
    kept, root = inverse_root(among * favour * favour[:, None], tolerance)
    return kept, root * favour[kept, None]


class PivotedFactor(NamedTuple):
    """K = factor @ factor.T + a positive semi-definite remainder, whose diagonal is `residual`."""

    pivots: Indices
    factor: Matrix
    residual: Vector

    @property
    def whitener(self) -> Matrix:
        """The triangular T with factor = k(points, points[pivots]) @ T. More pivots only add to it."""
        return np.ascontiguousarray(lapack.dtrtri(np.triu(self.factor[self.pivots].T))[0])


def pivoted_cholesky(
    points: Matrix,
    max_rank: int,
    rng: np.random.Generator,
    tolerance: float = 0.0,
    start: PivotedFactor | None = None,
) -> PivotedFactor:
    """Randomly pivoted Cholesky: each pivot is drawn in proportion to the variance still unexplained.

    Pivots are drawn in batches, so that the work is matrix products. Stops once the mean residual is below
    `tolerance`, or is rounding error. Given a factor of the same points as `start`, it extends that one.
    """
    n = len(points)
    start = start or PivotedFactor(np.empty(0, int), np.empty((n, 0)), np.ones(n))
    pivots, residual, done = [start.pivots], start.residual.copy(), len(start.pivots)
    max_rank = max(min(max_rank, n), done)
    points, factor = np.asfortranarray(points, float), np.empty((max_rank, n))
    factor[:done] = start.factor.T
    while done < max_rank and residual.mean() > tolerance and residual.max() > 10 * _ROUNDING:
        cumulative, batch = np.cumsum(residual), min(_BATCH, 8 + max_rank - done)
        drawn = np.unique(cumulative[:-1].searchsorted(rng.random(batch) * cumulative[-1], "right"))
        candidates, known = points[drawn], factor[:done, drawn]
        among = gaussian_kernel(candidates, candidates) - known.T @ known
        # Ties go to the first row, and not to whichever rounding favours, which would depend on units.
        among.flat[:: len(drawn) + 1] *= 1 - 1e-11 * np.arange(len(drawn))
        if among.diagonal().max() > _ROUNDING:
            # A pivot that the rest of its batch nearly explains would not have been drawn one at a time.
            kept, root = inverse_root(among, max(_LEAST_SHARE, _ROUNDING / among.diagonal().max()))
            kept = kept[: max_rank - done]
            remainder = gaussian_kernel(candidates[kept], points)
            if done:
                remainder -= known[:, kept].T @ factor[:done]
            new = np.matmul(root[: len(kept), : len(kept)].T, remainder, out=factor[done : done + len(kept)])
            residual = np.maximum(residual - np.einsum("ij,ij->j", new, new), 0)
            pivots.append(drawn[kept])
            done += len(kept)
        residual[drawn[among.diagonal() <= _ROUNDING]] = 0
    return PivotedFactor(np.concatenate(pivots), factor[:done].T, residual)
