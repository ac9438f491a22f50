"""Sketches: a few basis functions that stand in for the kernel's n."""

import math
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Matrix
from gkrls_causal.kernels.cholesky import inverse_root, landmark_root
from gkrls_causal.kernels.gaussian import gaussian_kernel
from gkrls_causal.kernels.products import kernel_product

SKETCHES = ("subsample", "gaussian", "bernoulli", "kmeans", "pivoted", "none")

_SMALLEST_EIGENVALUE = 1e-10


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
