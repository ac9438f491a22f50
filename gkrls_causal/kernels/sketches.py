"""Sketches, a few basis functions that stand in for the kernel's n, and pivoted Cholesky to choose them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.kernels.gaussian import gaussian_kernel, kernel_product

_ROUNDING = 1e-10
_BATCH = 64
_LEAST_SHARE = 0.02
SKETCHES = ("subsample", "gaussian", "bernoulli", "kmeans", "pivoted", "none")

_SMALLEST_EIGENVALUE = 1e-10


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


class Sketch(NamedTuple):
    """The features k(z, centres) @ whitener, whose inner products approximate the kernel."""

    centres: Matrix
    whitener: Matrix


def paper_size(n: int, multiplier: float) -> int:
    """multiplier * ceil(n^(1/3)), and at most n."""
    root = round(n ** (1 / 3))
    return min(n, math.ceil(multiplier * (root + (root**3 < n))))


def nystrom(landmarks: Matrix) -> Sketch:
    """The sketch at these landmarks, on the eigenvectors of their kernel that R's gKRLS also keeps.

    Pivoting first finds the few landmarks that span the rest, so that only those are evaluated per row.
    """
    among = gaussian_kernel(landmarks, landmarks)
    # The largest row sum bounds the largest eigenvalue.
    cutoff = _SMALLEST_EIGENVALUE * among.sum(axis=1).max()
    kept, whitener = landmark_root(among, cutoff / 100)
    if np.sum(whitener**2) * cutoff < 1:
        return Sketch(landmarks[kept], whitener)
    factor = among[:, kept] @ whitener
    values, vectors = np.linalg.eigh(factor.T @ factor)
    leading = vectors[:, values > _SMALLEST_EIGENVALUE * values[-1]]
    return Sketch(landmarks[kept], whitener @ _upper_basis(leading))


def _upper_basis(basis: Matrix) -> Matrix:
    """An orthonormal basis of the same span, rotated to have a triangle of zeros that products can skip."""
    return np.flip(np.linalg.qr(basis[::-1].T)[1].T)


def at_pivots(pivots: Matrix) -> Sketch:
    """The sketch at landmarks that were chosen for each adding something."""
    kept, whitener = landmark_root(gaussian_kernel(pivots, pivots))
    return Sketch(pivots[kept], whitener)


def projection(points: Matrix, mixing: Matrix) -> Sketch:
    """The sketch K S for a dense n x M matrix S, whose penalty is S' K S."""
    penalty = mixing.T @ kernel_product(points, points, mixing)
    kept, whitener = inverse_root(penalty)
    return Sketch(points, mixing[:, kept] @ whitener)


def random_mixing(kind: str, n: int, size: int, rng: np.random.Generator) -> Matrix:
    if kind == "gaussian":
        return rng.standard_normal((n, size))
    # Each basis function sums about five rows, and at least one.
    mixing = rng.random((n, size)) < min(0.5, 4 / n)
    mixing[rng.choice(n, size, replace=False), np.arange(size)] = True
    return mixing.astype(float)


def kmeans_centres(points: Matrix, originals: Matrix, size: int, rng: np.random.Generator) -> Matrix:
    """Cluster `points`, and return each cluster's mean of `originals`, the same rows before scaling."""
    from sklearn.cluster import KMeans

    _, first = np.unique(points, axis=0, return_index=True)
    if len(first) <= size:
        return np.asarray(originals[first])
    labels = KMeans(size, n_init=1, max_iter=30, random_state=int(rng.integers(2**31))).fit_predict(points)
    return np.array([originals[labels == label].mean(axis=0) for label in np.unique(labels)])


def sketched_variance(points: Matrix, landmarks: Matrix) -> float:
    """The variance of the entries of the Nystrom approximation F F' to the kernel, which is never formed."""
    centres, whitener = nystrom(landmarks)
    features = gaussian_kernel(points, centres) @ whitener
    mean = features.mean(axis=0)
    return float(np.sum((features.T @ features / len(points)) ** 2) - (mean @ mean) ** 2)
