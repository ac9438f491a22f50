"""The functions to be balanced: a kernel's leading eigenvectors, found without the n x n matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.memory import require_memory
from gkrls_causal.compute.rows import CHUNK_ROWS, row_slices
from gkrls_causal.compute.threads import parallel_map
from gkrls_causal.kernels.gaussian import EXACT_ROWS, gaussian_kernel, kernel_product
from gkrls_causal.kernels.sketches import landmark_root, pivoted_cholesky

_PIVOT_ROWS = 16_000
_NEGLIGIBLE_EIGENVALUE = 1e-11


def chunks(n: int, size: int = CHUNK_ROWS // 2) -> list[slice]:
    return row_slices(n, size)


def times(matrix: Matrix, right: Matrix) -> Matrix:
    """matrix @ right, in double precision however the matrix is stored."""
    pieces = parallel_map(lambda rows: np.asarray(matrix[rows], float) @ right, chunks(len(matrix)))
    return np.concatenate(list(pieces))


def totals(matrix: Matrix, weights: Matrix) -> Matrix:
    """matrix' weights, in double precision however the matrix is stored."""
    pieces = parallel_map(lambda rows: np.asarray(matrix[rows], float).T @ weights[rows], chunks(len(matrix)))
    return np.asarray(sum(pieces))


def gram(matrix: Matrix, weights: Vector) -> Matrix:
    """matrix' diag(weights) matrix, for weights that are not negative."""

    def product(rows: slice) -> Matrix:
        scaled = matrix[rows] * np.sqrt(weights[rows])[:, None]
        return np.asarray(scaled.T @ scaled)

    return np.asarray(sum(parallel_map(product, chunks(len(matrix)))))


@dataclass(frozen=True)
class Basis:
    """K = V diag(eigenvalues) V' + R, where R is positive semi-definite with diagonal `residual`.

    `matrix` holds the columns that are always balanced, a constant first, and then V. Every column has mean
    square 1, so that one tolerance serves them all.
    """

    matrix: Matrix
    eigenvalues: Vector
    residual: Vector
    points: Matrix | None = None
    """The points of a Gaussian kernel, if they are few enough for exact products."""

    @property
    def rank(self) -> int:
        return len(self.eigenvalues)

    @property
    def n_fixed(self) -> int:
        return int(self.matrix.shape[1] - self.rank)

    @property
    def vectors(self) -> Matrix:
        return self.matrix[:, self.n_fixed :]

    @property
    def is_exact(self) -> bool:
        """Whether `product` is with K itself."""
        return self.points is not None or not self.residual.any()

    @property
    def spread(self) -> float:
        """The mean diagonal less the mean entry: the variance over rows of a function drawn from K."""
        n = len(self.matrix)
        means = totals(self.vectors, np.full(n, 1 / n))
        return max(float(self.eigenvalues @ (1 - means**2) + self.residual.mean()), 0.0)

    def leading(self, dims: int) -> Matrix:
        """The fixed columns and the first `dims` eigenvectors."""
        return self.matrix[:, : self.n_fixed + dims]

    def product(self, rows: slice, weights: Matrix) -> Matrix:
        """K[:, rows] @ weights. If it is not exact, it leaves out the off-diagonal part of R."""
        if self.points is not None:
            return kernel_product(self.points, self.points[rows], weights)
        product = times(self.vectors, self.eigenvalues[:, None] * totals(self.vectors[rows], weights))
        product[rows] += self.residual[rows, None] * weights
        return product


def factor_basis(factor: Matrix, fixed: Matrix) -> Basis:
    """The basis of the kernel factor @ factor.T."""
    n = len(factor)
    eigenvalues, rotation = _spectrum(gram(factor, np.full(n, 1 / n)))
    return Basis(np.hstack([fixed, times(factor, rotation)]), eigenvalues, np.zeros(n))


def gaussian_basis(
    points: Matrix, fixed: Matrix, groups: Sequence[slice], size: int, rng: np.random.Generator
) -> Basis:
    """The basis of the Gaussian kernel, from a randomly pivoted Cholesky factor of rank at most `size`."""
    n = len(points)
    size = min(size, n)
    require_memory(
        (3 * n * size if n <= EXACT_ROWS else n * size / 2 + 2 * _PIVOT_ROWS * size) + 3 * size**2,
        f"A balancing basis of {size:,} dimensions on {n:,} rows",
        "Pass a smaller sketch_size.",
    )
    if n > EXACT_ROWS:
        return _extended_basis(points, fixed, groups, size, rng)
    _, factor, residual = pivoted_cholesky(points, size, rng)
    basis = factor_basis(factor, fixed)
    return Basis(basis.matrix, basis.eigenvalues, residual, points)


def _extended_basis(
    points: Matrix, fixed: Matrix, groups: Sequence[slice], size: int, rng: np.random.Generator
) -> Basis:
    """Eigenvectors found on a sample, and carried to every row by the Nystrom formula."""
    sample, share = _sample_evenly(groups, max(_PIVOT_ROWS, 2 * size), rng)
    landmarks = points[sample[pivoted_cholesky(points[sample], size, rng).pivots]]
    kept, root = landmark_root(gaussian_kernel(landmarks, landmarks))
    landmarks = landmarks[kept]
    eigenvalues, rotation = _spectrum(gram(gaussian_kernel(points[sample], landmarks) @ root, share))
    projection = root @ rotation

    # Single precision halves the one large array. Its rounding is far below the error of the sketch.
    n, n_fixed = fixed.shape
    matrix, residual = np.empty((n, n_fixed + len(eigenvalues)), np.float32), np.empty(n)
    matrix[:, :n_fixed] = fixed

    def fill(rows: slice) -> Vector:
        vectors = gaussian_kernel(points[rows], landmarks) @ projection
        matrix[rows, n_fixed:] = vectors
        squares = np.square(vectors, out=vectors)
        residual[rows] = np.maximum(1 - squares @ eigenvalues, 0)
        return np.asarray(squares.sum(axis=0))

    mean_square = np.asarray(sum(parallel_map(fill, chunks(n, 1024), "basis"))) / n
    matrix[:, n_fixed:] /= np.sqrt(mean_square).astype(np.float32)
    return Basis(matrix, eigenvalues * mean_square, residual)


def _sample_evenly(groups: Sequence[slice], size: int, rng: np.random.Generator) -> tuple[Indices, Vector]:
    """Equally many rows per group, so that a rare arm is seen, and the share that each stands for."""
    sizes = [group.stop - group.start for group in groups]
    drawn = [rng.choice(n, min(n, size // len(groups)), replace=False) for n in sizes]
    share = [np.full(len(rows), n / len(rows) / sum(sizes)) for n, rows in zip(sizes, drawn, strict=True)]
    rows = [group.start + within for group, within in zip(groups, drawn, strict=True)]
    return np.concatenate(rows), np.concatenate(share)


def _spectrum(second_moments: Matrix) -> tuple[Vector, Matrix]:
    """Eigenvalues, largest first, and the rotation that gives each eigenvector mean square 1."""
    values, vectors = np.linalg.eigh(second_moments)
    keep = np.flatnonzero(values > _NEGLIGIBLE_EIGENVALUE * values.max(initial=0))[::-1]
    return values[keep], vectors[:, keep] / np.sqrt(values[keep])
