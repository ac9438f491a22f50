"""Conley's meat: scores are correlated between rows that lie near each other."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.threads import parallel_map

EARTH_RADIUS_KM = 6371.0088
TAPERS = ("bartlett", "uniform")

_TILE_ROWS = 256


def on_sphere(latitude: Vector, longitude: Vector) -> Matrix:
    """Points in space, in kilometres, from degrees."""
    up, around = np.radians(latitude), np.radians(longitude)
    unit = [np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)]
    return np.asarray(EARTH_RADIUS_KM * np.column_stack(unit))


def conley_meat(scores: Matrix, points: Matrix, cutoff: float, taper: str, spherical: bool) -> Matrix:
    """The sum over pairs within `cutoff` of taper(distance / cutoff) s_i s_j'."""
    diameter = 2 * EARTH_RADIUS_KM
    reach = diameter * np.sin(min(cutoff / diameter, np.pi / 2)) if spherical else cutoff
    tree = KDTree(points)

    def tile(start: int) -> Matrix:
        rows = slice(start, start + _TILE_ROWS)
        pairs = KDTree(points[rows]).sparse_distance_matrix(tree, reach, output_type="ndarray")
        distance = diameter * np.arcsin(np.minimum(pairs["v"] / diameter, 1)) if spherical else pairs["v"]
        weight = 1 - distance / cutoff if taper == "bartlett" else np.ones(len(pairs))
        near = sparse.csr_array((weight, (pairs["i"], pairs["j"])), shape=(len(points[rows]), len(points)))
        return np.asarray(scores[rows].T @ (near @ scores))

    return np.asarray(sum(parallel_map(tile, range(0, len(points), _TILE_ROWS))))
