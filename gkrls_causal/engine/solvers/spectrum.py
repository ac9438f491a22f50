"""Kernel ridge regression in the eigenvectors of its kernel, where every penalty costs the same."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import add, row_slices
from gkrls_causal.compute.threads import lend_threads, parallel_map
from gkrls_causal.engine.linalg import lower_product
from gkrls_causal.kernels.gaussian import gaussian_kernel
from gkrls_causal.kernels.sketches import Sketch

_ROUNDING = 1e-15
_EPSILON = np.finfo(float).eps
_CHUNK_FLOATS = 500_000
_GOLDEN = 0.381966
# The criteria's poles are at negative penalties, a distance pi from the real line on the log scale. So over a
# factor of 1,000, each further degree divides the interpolant's error by 2.26, and 40 reach rounding error.
_WIDEST = math.log(1000)
_DEGREE = 40


def by_rows(function: Callable[[slice], Any], n: int, width: int) -> Iterator[Any]:
    """`function` of each slice of the n rows of a matrix with `width` columns, which is never whole."""
    return parallel_map(function, row_slices(n, max(_CHUNK_FLOATS // width, min(width, 500))))


@dataclass(frozen=True)
class Spectrum:
    """D K D = U diag(values) U', with D the root weights, for the response D y, whose `projection` is U'D y.

    The features of `sketch` have the weighted Gram matrix diag(values).
    """

    values: Vector
    vectors: Callable[[slice], Matrix]
    """Some rows of U. A sketch works them out anew each time, so that its memory does not grow with n."""
    sketch: Sketch
    response: Vector
    projection: Vector

    @classmethod
    def exact(cls, points: Matrix, y: Vector, weights: Vector, truncation: float | None) -> "Spectrum":
        root, matrix = np.sqrt(weights), gaussian_kernel(points, points)
        matrix *= root
        matrix *= root[:, None]
        with lend_threads():
            values, vectors = _leading(matrix, truncation)
        whitener = vectors * root[:, None]
        whitener /= np.sqrt(values)
        return cls(values, vectors.__getitem__, Sketch(points, whitener), y * root, (y * root) @ vectors)

    @classmethod
    def sketched(
        cls, points: Matrix, y: Vector, weights: Vector, truncation: float | None, sketch: Sketch
    ) -> "Spectrum":
        root = np.sqrt(weights)
        response = y * root

        def features(whitener: Matrix, rows: slice) -> Matrix:
            columns = lower_product(whitener.T, gaussian_kernel(sketch.centres, points[rows]))
            columns *= root[rows]
            return columns.T

        def sums(rows: slice) -> tuple[Matrix, Vector]:
            matrix = features(sketch.whitener, rows)
            return matrix.T @ matrix, np.dot(response[rows], matrix)

        gram, products = reduce(add, by_rows(sums, len(y), len(sketch.centres)))
        values, rotation = _leading(gram, truncation)
        whitener, lengths = sketch.whitener @ rotation, np.sqrt(values)
        vectors = partial(features, whitener / lengths)
        return cls(values, vectors, Sketch(sketch.centres, whitener), response, products @ rotation / lengths)

    def _by_rows(self, function: Callable[[slice], Any]) -> Iterator[Any]:
        return by_rows(function, len(self.response), len(self.sketch.centres))

    def coefficients(self, penalty: float) -> Vector:
        return np.asarray(np.sqrt(self.values) * self.projection / (self.values + penalty))

    def residuals(self, coefficients: Vector) -> Vector:
        scaled = np.sqrt(self.values) * coefficients
        fitted = np.concatenate([*self._by_rows(lambda rows: self.vectors(rows) @ scaled)])
        return np.asarray(self.response - fitted)

    def edf(self, penalty: float) -> float:
        return float(np.sum(self.values / (self.values + penalty)))

    def leave_one_out(self, penalties: Vector) -> Vector:
        """For each penalty, the mean squared error of predicting each row from the others."""
        shares = self.values / (self.values + penalties[:, None])
        return self._mean_squares(shares, lambda vectors: 1 - shares @ vectors.T**2)

    def gcv(self, penalties: Vector) -> Vector:
        shares = self.values / (self.values + penalties[:, None])
        return self._mean_squares(
            shares, lambda _: 1 - shares.sum(axis=1, keepdims=True) / len(self.response)
        )

    def _mean_squares(self, shares: Matrix, divisor: Callable[[Matrix], Matrix]) -> Vector:
        """Of the residuals over `divisor`, for fits that each keep a row of `shares` of the projection."""
        kept = shares * self.projection

        def squares(rows: slice) -> Vector:
            vectors = self.vectors(rows)
            errors = (self.response[rows] - kept @ vectors.T) / divisor(vectors)
            return np.asarray(np.einsum("ij,ij->i", errors, errors))

        return np.asarray(sum(self._by_rows(squares)) / len(self.response))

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
        n, lengths = len(self.response), np.sqrt(self.values)

        def sums(counts: Vector, rows: slice) -> tuple[Matrix, Vector]:
            drawn = np.flatnonzero(counts[rows])
            root = np.sqrt(counts[rows][drawn])
            features = self.vectors(rows)[drawn] * lengths * root[:, None]
            return features.T @ features, np.dot(self.response[rows][drawn] * root, features)

        total = np.zeros(len(lengths))
        for _ in range(n_bags):
            counts = np.bincount(rng.integers(n, size=n), minlength=n)
            gram, products = reduce(add, self._by_rows(partial(sums, counts)))
            total += np.linalg.solve(gram + penalty * np.eye(len(total)), products)
        return total / n_bags


def _leading(matrix: Matrix, truncation: float | None) -> tuple[Vector, Matrix]:
    """The eigenvalues and vectors, less those under `truncation` times the largest."""
    values, vectors = np.linalg.eigh(matrix)
    first = np.searchsorted(values, max(truncation or 0, _ROUNDING) * values[-1])
    return values[first:], vectors[:, first:]


def interpolated(criterion: Callable[[Vector], Vector], low: float, high: float) -> Callable[[float], float]:
    """`criterion` between the bounds, from one call of it for each stretch that a search enters.

    Many penalties at once cost little more than one, and a search asks for about fifty, one at a time.
    """
    span = math.log(high) - math.log(low)
    edges = np.linspace(math.log(low), math.log(high), math.ceil(span / _WIDEST) + 1)

    @cache
    def stretch(j: int) -> Chebyshev:
        return Chebyshev.interpolate(lambda t: criterion(np.exp(t)), _DEGREE, domain=edges[j : j + 2])

    def at(penalty: float) -> float:
        position = math.log(penalty)
        return float(stretch(int(np.searchsorted(edges[1:-1], position)))(position))

    return at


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
