"""The sketched marginal likelihood of a kernel's bandwidths and amplitudes, and its derivatives.

A response is noise of variance sigma^2 / weight, plus Z b. The design Z holds the Nystrom features a C T,
where C is the kernel between rows and landmarks and T T' inverts the kernel W among landmarks; then side
columns, each group times its own amplitude; then free columns. All but the free have b ~ N(0, sigma^2 I).

The parameters theta are the log inverse length scales, log a, and the side groups' log amplitudes. With V the
response's covariance over sigma^2, P the REML projection and r = P y, the loss -log likelihood has gradient
tr(P V_j) / 2 - r'V_j r / (2 sigma^2), and average information (V_j r)' P (V_k r) / (2 sigma^2).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.engine.bandwidths.dependence import Stratum
from gkrls_causal.engine.linalg import invert, lower_product
from gkrls_causal.kernels.gaussian import gaussian_kernel

_JITTER = 1e-9


@dataclass(frozen=True)
class Sample:
    """The columns that bandwidths are learned on, and which parameter governs each."""

    x: Matrix
    x_owners: Indices
    side: Matrix
    side_owners: Indices
    free: Matrix

    @property
    def n_lengths(self) -> int:
        return int(self.x_owners.max()) + 1

    def split(self, theta: Vector) -> tuple[Vector, float, Vector]:
        """Each column's inverse length scale, the kernel's amplitude, and each side column's."""
        values, at = np.exp(theta), self.n_lengths
        return values[self.x_owners], float(values[at]), values[at + 1 + self.side_owners]

    def points(self, theta: Vector) -> Matrix:
        return np.asarray(self.x * self.split(theta)[0])


class Response:
    """A response with its weights, and the sums that no parameter changes. Columns are stored as rows.

    It is worth `n` rows, if not all of them. Given a `stratum`, only that part of the rows is explained.
    """

    def __init__(
        self,
        sample: Sample,
        y: Vector,
        weights: Vector,
        scale: float | None,
        n: float | None = None,
        stratum: Stratum | None = None,
    ) -> None:
        self.root, self.scale, self.n, self.stratum = np.sqrt(weights), scale, n or len(y), stratum
        self.y = self.mix(y * self.root)
        self.fixed = self.mix(np.vstack([sample.side.T, sample.free.T]) * self.root)
        self.gram = self.fixed @ self.fixed.T

    def mix(self, rows: Matrix) -> Matrix:
        return rows if self.stratum is None else self.stratum(rows)

    def spread(self, values: Matrix) -> Matrix:
        """The transpose of `mix`."""
        return values if self.stratum is None else self.stratum.adjoint(values)


class Evidence:
    """The loss at `theta`, with the given rows as landmarks."""

    def __init__(self, sample: Sample, response: Response, landmarks: Indices, theta: Vector) -> None:
        self.sample, self.response = sample, response
        _, self.amplitude, sides = sample.split(theta)
        n_free, m = sample.free.shape[1], len(landmarks)
        self.scales = np.append(sides, np.ones(n_free))
        self.points = sample.points(theta)
        self.centres = self.points[landmarks]
        self.cross = gaussian_kernel(self.centres, self.points)
        self.among = self.cross[:, landmarks]
        self.cross *= response.root
        self.whitener = lapack.dtrtri(np.linalg.cholesky(self.among + _JITTER * np.eye(m)).T)[0]
        self.features = lower_product(self.amplitude * self.whitener.T, response.mix(self.cross))

        between = (self.features @ response.fixed.T) * self.scales
        corner = response.gram * self.scales * self.scales[:, None]
        gram = np.block([[self.features @ self.features.T, between], [between.T, corner]])
        ridge = np.append(np.ones(len(gram) - n_free), 1e-9 * corner.diagonal()[len(sides) :] + 1e-12)
        self.inverse, log_determinant = invert(gram, ridge)
        self.edf = len(ridge) - ridge @ self.inverse.diagonal()
        self.coefficients = self.inverse @ self._project(response.y)
        self.residual = response.y - self.coefficients[:m] @ self.features
        self.residual -= (self.coefficients[m:] * self.scales) @ response.fixed

        squares = self.residual @ self.residual + self.coefficients @ (ridge * self.coefficients) + 1e-300
        spare = max(response.n - n_free, 1)
        self.scale = response.scale or squares / spare
        misfit = squares / response.scale if response.scale else spare * np.log(squares)
        self.loss = float(misfit + log_determinant) / 2

    def _project(self, columns: Matrix) -> Matrix:
        """Z' columns, for one column or for several stored as rows."""
        # np.dot, since the @ operator keeps the GIL when its result is small.
        fixed = np.dot(columns, self.response.fixed.T) * self.scales
        return np.concatenate([np.dot(columns, self.features.T), fixed], axis=-1)

    def derivatives(self) -> tuple[Vector, Matrix]:
        """The gradient and the average information."""
        sample, m = self.sample, len(self.centres)
        by_length = _membership(sample.x_owners)
        free = np.full(sample.free.shape[1], -1)
        by_amplitude = _membership(np.concatenate([np.zeros(m, int), 1 + sample.side_owners, free]))
        traces = np.append(by_length @ self._length_traces(), by_amplitude @ (1 - self.inverse.diagonal()))

        # For an amplitude, V_j r is Z times twice its own coefficients, so it needs no pass over the rows.
        moves, shifts = by_length @ self._length_moves(), 2 * by_amplitude * self.coefficients
        pulls = np.append(moves @ self.residual, shifts @ self.coefficients)
        projected = self._project(moves)
        through = projected @ self.inverse
        between = through @ shifts.T
        information = np.block(
            [
                [moves @ moves.T - through @ projected.T, between],
                [between.T, shifts @ (shifts - shifts @ self.inverse).T],
            ]
        )
        return traces - pulls / (2 * self.scale), information / (2 * self.scale)

    def _length_traces(self) -> Vector:
        """tr(P V_j) / 2 for each column's log inverse length, under which C changes by -2 C * D_j."""
        m = len(self.centres)
        lift = self.amplitude * self.whitener @ self.inverse[:m]
        on_cross = lift[:, :m] @ self.features
        on_cross += (lift[:, m:] * self.scales) @ self.response.fixed
        on_cross = self.response.spread(on_cross)
        on_cross *= self.cross
        on_among = self.whitener @ (np.eye(m) - self.inverse[:m, :m]) @ self.whitener.T * self.among
        among = _weighted_distances(on_among, self.centres, self.centres)
        return np.asarray(among - 2 * _weighted_distances(on_cross, self.centres, self.points))

    def _length_moves(self) -> Matrix:
        """V_j r for each column's log inverse length, as rows."""
        dual = self.amplitude * self.whitener @ self.coefficients[: len(self.centres)]
        direct = _kernel_slopes(self.cross.T, self.points, self.centres, dual)
        through_rows = _kernel_slopes(
            self.cross, self.centres, self.points, self.response.spread(self.residual)
        )
        through_landmarks = _kernel_slopes(self.among, self.centres, self.centres, dual)
        indirect = self.amplitude * through_rows - through_landmarks / self.amplitude
        return np.asarray(self.response.mix(direct.T) + (indirect.T @ self.whitener) @ self.features)


def _membership(owners: Indices) -> Matrix:
    return np.asarray(owners == np.arange(owners.max(initial=-1) + 1)[:, None], dtype=float)


def _weighted_distances(weights: Matrix, left: Matrix, right: Matrix) -> Vector:
    """For each coordinate j, the sum over i and k of weights[i, k] (left[i, j] - right[k, j])^2."""
    d = left.shape[1]
    sums = np.dot(np.vstack([left.T, np.ones(len(left))]), weights)
    cross = np.einsum("jk,kj->j", sums[:d], right)
    return np.asarray(np.dot(weights, np.ones(len(right))) @ left**2 + sums[d] @ right**2 - 2 * cross)


def _kernel_slopes(kernel: Matrix, left: Matrix, right: Matrix, vector: Vector) -> Matrix:
    """Column j is (-2 kernel * D_j) @ vector, for the squared differences D_j in coordinate j."""
    d, weighted = left.shape[1], right.T * vector
    sums = np.dot(np.vstack([weighted, weighted * right.T, vector]), kernel.T)
    slopes = left.T * sums[-1] - 2 * sums[:d]
    slopes *= left.T
    slopes += sums[d:-1]
    return np.asarray(-2 * slopes.T)
