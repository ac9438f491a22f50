"""Bandwidths that are set by the covariates alone."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import pdist

from gkrls_causal.arrays import Matrix, Vector

_MEDIAN_ROWS = 2000


def geomean_bandwidth(points: Matrix, dimension: int, rng: np.random.Generator) -> float:
    """sqrt(dimension * median squared distance), between two rules of thumb."""
    if len(points) > _MEDIAN_ROWS:
        points = points[rng.choice(len(points), _MEDIAN_ROWS, replace=False)]
    distances = pdist(points, "sqeuclidean")
    if not distances.any():
        return 1.0
    # With few distinct rows most pairs are ties, and a median of zero is no bandwidth.
    return float(np.sqrt(dimension * (_median(distances) or _median(distances[distances > 0]))))


def _median(values: Vector) -> float:
    """Several times quicker than NumPy's, which partitions at three places. It reorders `values`."""
    half = len(values) // 2
    values.partition(half)
    return float(values[half] if len(values) % 2 else (values[:half].max() + values[half]) / 2)


def maximise_over_bandwidth(objective: Callable[[float], float], typical: float) -> float:
    """The bandwidth that maximises `objective`, within a factor of 100 of the `typical` squared distance."""
    centre = np.log(typical)
    best = minimize_scalar(
        lambda log_bandwidth: -objective(np.exp(log_bandwidth)),
        bounds=(centre - np.log(100), centre + np.log(100)),
        method="bounded",
        options={"xatol": 1e-5},
    )
    return float(np.exp(best.x))
