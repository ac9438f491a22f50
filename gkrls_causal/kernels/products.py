"""Products with the Gaussian kernel, which is never held whole."""

import numpy as np

from gkrls_causal.arrays import Matrix
from gkrls_causal.compute.rows import row_slices
from gkrls_causal.compute.threads import parallel_map
from gkrls_causal.kernels.gaussian import gaussian_kernel

EXACT_ROWS = 20_000
"""Up to this many rows, products with the kernel itself are affordable, a strip at a time."""

SKETCH_SIZE = 500
"""The rank of the factor that stands in for the kernel in balancing."""

_TILE = (256, 1024)


def kernel_product(points: Matrix, centres: Matrix, weights: Matrix) -> Matrix:
    """k(points, centres) @ weights, one tile of the kernel at a time."""

    def strip(rows: slice) -> Matrix:
        tiles = row_slices(len(centres), _TILE[1])
        return np.asarray(sum(gaussian_kernel(points[rows], centres[tile]) @ weights[tile] for tile in tiles))

    return np.concatenate(list(parallel_map(strip, row_slices(len(points), _TILE[0]))))
