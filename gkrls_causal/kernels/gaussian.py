"""The Gaussian kernel, on points that already carry their scaling and bandwidth."""

import numpy as np

from gkrls_causal.arrays import Matrix


def gaussian_kernel(points: Matrix, centres: Matrix, out: Matrix | None = None) -> Matrix:
    """k(z, c) = exp(-|z - c|^2). For a bandwidth b, divide both arguments by sqrt(b) first."""
    exponent = negative_squared_distances(points, centres, out)
    return np.exp(exponent, out=exponent)


def negative_squared_distances(points: Matrix, centres: Matrix, out: Matrix | None = None) -> Matrix:
    """-|z - c|^2 = 2 z'c - z'z - c'c, as one matrix product. Centre the points first, or digits cancel."""
    # Built as rows, so that each coordinate is contiguous.
    left = np.vstack([2 * points.T, -np.einsum("ij,ij->i", points, points), -np.ones(len(points))])
    right = np.vstack([centres.T, np.ones(len(centres)), np.einsum("ij,ij->i", centres, centres)])
    return np.asarray(np.matmul(left.T, right, out=out))
