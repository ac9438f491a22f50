"""Kernel ridge regression in the eigenvectors of its kernel, where every penalty costs the same."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import row_slices
from gkrls_causal.kernels.gaussian import gaussian_kernel
from gkrls_causal.kernels.sketches import Sketch

_ROUNDING = 1e-15
_EPSILON = np.finfo(float).eps
_GOLDEN = 0.381966


@dataclass(frozen=True)
class Spectrum:
    """D K D = vectors @ diag(values) @ vectors.T, with D the root weights, for the response D y.

    The features of `sketch` have the weighted Gram matrix diag(values).
    """

    values: Vector
    vectors: Matrix
    sketch: Sketch
    response: Vector

    @classmethod
    def of(
        cls, points: Matrix, y: Vector, weights: Vector, sketch: Sketch | None, truncation: float | None
    ) -> "Spectrum":
        """Of the exact kernel or a sketch, less eigenvalues under `truncation` times the largest."""
        root = np.sqrt(weights)
        if sketch is None:
            matrix = gaussian_kernel(points, points)
            matrix *= root
            matrix *= root[:, None]
        else:
            features = np.empty((len(y), sketch.whitener.shape[1]))
            for rows in row_slices(len(y)):
                features[rows] = (
                    gaussian_kernel(points[rows], sketch.centres) @ sketch.whitener * root[rows, None]
                )
            matrix = features.T @ features
        # NumPy's, like the products that follow: switching between two BLAS thread pools is slow.
        values, vectors = np.linalg.eigh(matrix)
        first = np.searchsorted(values, max(truncation or 0, _ROUNDING) * values[-1])
        values, vectors = values[first:], vectors[:, first:]
        if sketch is None:
            return cls(values, vectors, Sketch(points, vectors * root[:, None] / np.sqrt(values)), y * root)
        # In place, since fresh memory of this size costs more than the arithmetic.
        for rows in row_slices(len(y)):
            features[rows, : len(values)] = features[rows] @ (vectors / np.sqrt(values))
        return cls(
            values, features[:, : len(values)], Sketch(sketch.centres, sketch.whitener @ vectors), y * root
        )

    @cached_property
    def _projection(self) -> Vector:
        return np.asarray(self.response @ self.vectors)

    @cached_property
    def _squares(self) -> Matrix:
        return self.vectors**2

    def coefficients(self, penalty: float) -> Vector:
        return np.asarray(np.sqrt(self.values) * self._projection / (self.values + penalty))

    def residuals(self, coefficients: Vector) -> Vector:
        return np.asarray(self.response - self.vectors @ (np.sqrt(self.values) * coefficients))

    def edf(self, penalty: float) -> float:
        return float(np.sum(self.values / (self.values + penalty)))

    def leave_one_out(self, penalty: float) -> float:
        """The mean squared error of predicting each row from the others."""
        leverage = self._squares @ (self.values / (self.values + penalty))
        return float(np.mean((self.residuals(self.coefficients(penalty)) / (1 - leverage)) ** 2))

    def gcv(self, penalty: float) -> float:
        spare = 1 - self.edf(penalty) / len(self.response)
        return float(np.mean(self.residuals(self.coefficients(penalty)) ** 2) / spare**2)

    def bracket(self) -> tuple[float, float]:
        """R's range for the penalty, on R's grids, since the search often ends at its bottom.

        At the top the fit has one degree of freedom. At the bottom it has no more than the kernel has
        eigenvalues above a thousandth of the largest.
        """
        count = len(self.values) - np.argmin(np.abs(self.values - self.values[-1] / 1000))
        low = next(penalty for penalty in _EPSILON * 10.0 ** np.arange(30) if self.edf(penalty) <= count)
        high = bisect_left(range(1, len(self.response) + 1), True, key=lambda penalty: self.edf(penalty) < 1)
        return float(max(low, 1e-10)), float(max(high, 2 * low, 1))

    def bagged(self, penalty: float, n_bags: int, rng: np.random.Generator) -> Vector:
        """The mean coefficients over bootstrap samples of the rows."""
        n, features = len(self.response), self.vectors * np.sqrt(self.values)
        total = np.zeros(len(self.values))
        for _ in range(n_bags):
            rows, counts = np.unique(rng.integers(n, size=n), return_counts=True)
            drawn = features[rows] * np.sqrt(counts)[:, None]
            gram = drawn.T @ drawn + penalty * np.eye(len(total))
            total += np.linalg.solve(gram, (self.response[rows] * np.sqrt(counts)) @ drawn)
        return total / n_bags


def golden_section(criterion: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    """The minimiser within the bounds. As in R, it stops when the two inner values are within `tolerance`."""
    left, right = low + _GOLDEN * (high - low), high - _GOLDEN * (high - low)
    at_left, at_right = criterion(left), criterion(right)
    while abs(at_left - at_right) > tolerance and right - left > 1e-6 * right:
        if at_left < at_right:
            high, right, at_right = right, left, at_left
            left = low + _GOLDEN * (high - low)
            at_left = criterion(left)
        else:
            low, left, at_left = left, right, at_right
            right = high - _GOLDEN * (high - low)
            at_right = criterion(right)
    return left if at_left < at_right else right
