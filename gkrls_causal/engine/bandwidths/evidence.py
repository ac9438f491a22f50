"""The sketched marginal likelihood of a kernel's bandwidths and amplitudes, and its derivatives.

A response is noise of variance sigma^2 / weight, plus Z b. The design Z holds the Nystrom features a C T,
where C is the kernel between rows and landmarks and T T' inverts the kernel W among landmarks; then side
columns, each group times its own amplitude; then free columns. All but the free have b ~ N(0, sigma^2 I).

The parameters theta are the log inverse length scales, log a, and the side groups' log amplitudes. With V the
response's covariance over sigma^2, P the REML projection and r = P y, the loss -log likelihood has gradient
tr(P V_j) / 2 - r'V_j r / (2 sigma^2), and average information (V_j r)' P (V_k r) / (2 sigma^2).

Passes over the rows are in the precision of the sample's columns. All else is float64.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gkrls_causal.arrays import Indices, Mask, Matrix, Vector
from gkrls_causal.engine.bandwidths.dependence import Stratum
from gkrls_causal.engine.linalg import invert, lower_product
from gkrls_causal.kernels.gaussian import gaussian_kernel

# By the size of a float. It keeps whitening from magnifying the kernel's rounding errors into features.
_JITTER = {8: 1e-9, 4: 1e-6}
# Standard deviations on the log scale: of a group's common level, then of its members about that level.
_COMMON_LENGTH_SD, _LENGTH_SD = 1.5, 1.5
_COMMON_SIDE_SD, _SIDE_SD = 3.0, 1.2
_AMPLITUDE_SD = 3.0
_POOLED_SD = 1e-3


@dataclass(frozen=True)
class Sample:
    """The columns that bandwidths are learned on, and which parameter governs each."""

    x: Matrix
    x_owners: Indices
    side: Matrix
    side_owners: Indices
    free: Matrix

    @cached_property
    def n_lengths(self) -> int:
        return int(self.x_owners.max()) + 1

    def split(self, theta: Vector) -> tuple[Vector, float, Vector]:
        """Each column's inverse length scale, the kernel's amplitude, and each side column's."""
        values, at = np.exp(theta), self.n_lengths
        return values[self.x_owners], float(values[at]), values[at + 1 + self.side_owners]

    def points(self, theta: Vector) -> Matrix:
        return np.asarray(self.x * self.split(theta)[0])

    @cached_property
    def powers(self) -> Matrix:
        """The rows 1, x and x^2, from which sums over squared differences are put together."""
        return np.vstack([np.ones(len(self.x), self.x.dtype), self.x.T, self.x.T**2])

    @cached_property
    def by_length(self) -> Matrix:
        return _membership(self.x_owners)

    @cached_property
    def by_side(self) -> Matrix:
        return _membership(self.side_owners)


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
        self.row_scales = None if (weights == 1).all() else self.root.astype(sample.x.dtype)
        y = self.mix(y * self.root)
        # In units of its own size, so that its squares fit in a float32.
        self.unit = float(np.abs(y).max()) or 1.0
        self.y = (y / self.unit).astype(sample.x.dtype)
        self.fixed = self.whitened(np.vstack([sample.side.T, sample.free.T]))
        self.gram, self.totals = self.fixed @ self.fixed.T, self.fixed @ self.y

    def whitened(self, rows: Matrix) -> Matrix:
        """Weighted in place, and then mixed."""
        if self.row_scales is not None:
            rows *= self.row_scales
        return self.mix(rows)

    def mix(self, rows: Matrix) -> Matrix:
        return rows if self.stratum is None else self.stratum(rows)

    def spread(self, values: Matrix) -> Matrix:
        """The transpose of `mix`."""
        return values if self.stratum is None else self.stratum.adjoint(values)


class Evidence:
    """The loss at `theta`, with the given rows as landmarks."""

    def __init__(self, sample: Sample, response: Response, landmarks: Indices, theta: Vector) -> None:
        self.sample, self.response, self.dtype = sample, response, sample.x.dtype
        self.inverse_lengths, self.amplitude, sides = sample.split(theta)
        n_free, m = sample.free.shape[1], len(landmarks)
        self.scales = np.concatenate([sides, np.ones(n_free)])
        points = sample.x * self._cast(self.inverse_lengths)
        self.landmarks, centres = sample.x[landmarks].astype(float), points[landmarks]
        self.among = gaussian_kernel(centres.astype(float), centres)
        factor = np.linalg.cholesky(self.among + _JITTER[self.dtype.itemsize] * np.eye(m))
        self.whitener = lapack.dtrtri(factor.T)[0]
        self.cross = gaussian_kernel(centres, points)
        self.features = lower_product(
            self._cast(self.amplitude * self.whitener.T), response.whitened(self.cross)
        )

        gram = np.empty((m + len(self.scales),) * 2)
        gram[:m, :m] = self.features @ self.features.T
        gram[:m, m:] = (self.features @ response.fixed.T) * self.scales
        gram[m:, :m], gram[m:, m:] = gram[:m, m:].T, response.gram * self.scales * self.scales[:, None]
        ridge, sizes = np.ones(len(gram)), gram.diagonal()
        ridge[m + len(sides) :] = 1e-9 * sizes[m + len(sides) :] + 1e-12
        self.signal = float(max(sizes[:m].sum(), sizes[: m + len(sides)].max()))
        """The most prior variance, over the noise's and summed over rows, in the kernel or a side column."""
        self.inverse, log_determinant = invert(gram, ridge)
        self.edf = len(ridge) - ridge @ self.inverse.diagonal()
        totals = np.concatenate([self.features @ response.y, response.totals * self.scales])
        coefficients = self.inverse @ totals
        fitted = self._combine(coefficients)
        self.coefficients = coefficients * response.unit
        self.residual = (response.y - fitted).astype(float) * response.unit

        squares = self.residual @ self.residual + self.coefficients @ (ridge * self.coefficients) + 1e-300
        spare = max(response.n - n_free, 1)
        self.scale = response.scale or squares / spare
        misfit = squares / response.scale if response.scale else spare * np.log(squares)
        self.loss = float(misfit + log_determinant) / 2

    def _cast(self, values: Matrix) -> Matrix:
        return values.astype(self.dtype, copy=False)

    def _combine(self, coefficients: Matrix) -> Matrix:
        """coefficients @ Z'"""
        m = len(self.features)
        total = self._cast(coefficients[..., :m]) @ self.features
        total += self._cast(coefficients[..., m:] * self.scales) @ self.response.fixed
        return np.asarray(total)

    def _project(self, rows: Matrix) -> Matrix:
        """rows @ Z"""
        # np.dot, since the @ operator keeps the GIL when its result is small.
        fixed = np.dot(rows, self.response.fixed.T) * self.scales
        return np.concatenate([np.dot(rows, self.features.T), fixed], axis=-1)

    def _standard_residual(self) -> Vector:
        return self._cast(self.residual / np.sqrt(self.scale))

    def beside(self, columns: Matrix) -> tuple[Vector, Vector]:
        """For each further column z, stored as a row that is overwritten: z'P z and (z'r)^2 / sigma^2."""
        columns = self.response.whitened(self._cast(columns))
        sizes, projected = np.einsum("ij,ij->i", columns, columns), self._project(columns)
        explained = np.einsum("ij,ij->i", projected @ self.inverse, projected)
        scores = np.dot(columns, self._standard_residual()).astype(float) ** 2
        return np.maximum(sizes - explained, 1e-4 * sizes), scores

    def within(self) -> tuple[Vector, Vector]:
        """What `beside` would give for each side column, were that one left out of the design."""
        m, count = len(self.features), self.sample.side.shape[1]
        variances, scales = self.inverse.diagonal()[m : m + count], self.scales[:count]
        scores = (self.coefficients[m : m + count] / variances / scales) ** 2 / self.scale
        return np.maximum(1 / variances - 1, 0) / scales**2, scores

    def reliance(self) -> Matrix:
        """The Gram matrix over sigma^2 of the fit's first-order changes, were each length's columns zero."""
        sample, m = self.sample, len(self.features)
        dual = self.amplitude * self.whitener @ self.coefficients[:m] / np.sqrt(self.scale)
        sums = np.dot(self._cast(_powers(self.landmarks).T[: 1 + sample.x.shape[1]] * dual), self.cross)
        changes = self.response.mix((sample.x.T * sums[0] - sums[1:]) * sample.x.T)
        by_length = 2 * sample.by_length * self.inverse_lengths**2
        return np.asarray(by_length @ (changes @ changes.T) @ by_length.T)

    def derivatives(self) -> tuple[Vector, Matrix]:
        """The gradient and the average information."""
        sample, m, n = self.sample, len(self.features), len(self.sample.by_length)
        residual, coefficients = self._standard_residual(), self.coefficients / np.sqrt(self.scale)
        by_length = sample.by_length * self.inverse_lengths**2
        by_amplitude = np.zeros((1 + len(sample.by_side), len(coefficients)))
        by_amplitude[0, :m], by_amplitude[1:, m : m + sample.side.shape[1]] = 1, sample.by_side
        traces = [by_length @ self._length_traces(), by_amplitude @ (1 - self.inverse.diagonal())]

        # For an amplitude, V_j r is Z times twice its own coefficients, so it needs no pass over the rows.
        moves, shifts = self._length_moves(by_length, residual, coefficients), 2 * by_amplitude * coefficients
        pulls = np.concatenate([moves @ residual, shifts @ coefficients])
        projected = self._project(moves)
        through = projected @ self.inverse
        information = np.empty((len(pulls), len(pulls)))
        information[:n, :n] = moves @ moves.T - through @ projected.T
        information[:n, n:] = through @ shifts.T
        information[n:, :n] = information[:n, n:].T
        information[n:, n:] = shifts @ (shifts - shifts @ self.inverse).T
        return np.concatenate(traces) - pulls / 2, information / 2

    def _length_traces(self) -> Vector:
        """tr(P V_j) / 2 for each column, over its squared inverse length. C changes by -2 C * D_j."""
        m = len(self.features)
        on_cross = self.response.spread(self._combine(self.amplitude * self.whitener @ self.inverse[:m]))
        on_cross *= self.cross
        on_among = self.whitener @ (np.eye(m) - self.inverse[:m, :m]) @ self.whitener.T * self.among
        sums = on_among @ _powers(self.landmarks) - 2 * np.dot(on_cross, self.sample.powers.T)
        return np.asarray(_squared_gaps(self.landmarks.T, sums.T).sum(axis=1))

    def _length_moves(self, by_length: Matrix, residual: Vector, coefficients: Vector) -> Matrix:
        """V_j r / sigma for each log inverse length, as rows."""
        sample, landmarks = self.sample, self.landmarks.T
        dual = self.amplitude * self.whitener @ coefficients[: len(self.features)]
        weighted = _powers(self.landmarks).T * dual
        direct = _squared_gaps(sample.x.T, np.dot(self._cast(weighted), self.cross))
        through_rows = np.dot(sample.powers * self.response.spread(residual), self.cross.T)
        sums = self.amplitude * through_rows - weighted @ self.among / self.amplitude
        indirect = -2 * by_length @ _squared_gaps(landmarks, sums) @ self.whitener
        moves = self._cast(indirect) @ self.features
        moves += self.response.mix(self._cast(-2 * by_length) @ direct)
        return np.asarray(moves)


def _membership(owners: Indices) -> Matrix:
    return np.asarray(owners == np.arange(owners.max(initial=-1) + 1)[:, None], dtype=float)


def _powers(x: Matrix) -> Matrix:
    return np.concatenate([np.ones((len(x), 1)), x, x * x], axis=1)


def _squared_gaps(x: Matrix, sums: Matrix) -> Matrix:
    """Weighted sums of (x - other)^2, from those of 1, other and other^2. Coordinates are rows."""
    gaps = x * sums[0]
    gaps -= 2 * sums[1 : 1 + len(x)]
    gaps *= x
    gaps += sums[1 + len(x) :]
    return np.asarray(gaps)


class Prior(NamedTuple):
    """A normal whose precision is diag(own) - shared @ shared.T. `shared` has a column for each level."""

    mean: Vector
    own: Vector
    shared: Matrix

    @classmethod
    def of(cls, n_lengths: int, side_kinds: Indices, pooled: Mask | bool = False) -> "Prior":
        """Centred on a smooth kernel as large as the noise. Side groups of one kind share a common level.

        The centre's bandwidth is twice the mean squared distance between rows. `pooled` lengths are tied.
        """
        sizes = [n_lengths, 1, len(side_kinds)]
        mean = np.repeat([-np.log(4 * n_lengths) / 2, 0.0, -np.log(10 * n_lengths) / 2], sizes)
        own = np.repeat([_LENGTH_SD, _AMPLITUDE_SD, _SIDE_SD], sizes) ** -2.0
        own[:n_lengths] = np.where(pooled, _POOLED_SD**-2, own[0])
        levels = np.concatenate([np.zeros(n_lengths), [-1], 1 + side_kinds])
        kinds = np.unique(levels[levels >= 0])
        members = own[:, None] * (levels[:, None] == kinds)
        common = np.where(kinds == 0, _COMMON_LENGTH_SD, _COMMON_SIDE_SD) ** -2.0
        return cls(mean, own, members / np.sqrt(common + members.sum(axis=0)))

    def gradient(self, theta: Vector) -> Vector:
        gap = theta - self.mean
        return np.asarray(self.own * gap - self.shared @ (gap @ self.shared))

    def loss(self, theta: Vector) -> float:
        return float((theta - self.mean) @ self.gradient(theta) / 2)

    def covariance(self, contrasts: Matrix) -> Matrix:
        """Of these combinations of the parameters."""
        plain, levels = contrasts / self.own[:, None], self.shared / self.own[:, None]
        inner, through = np.eye(levels.shape[1]) - self.shared.T @ levels, self.shared.T @ plain
        return np.asarray(contrasts.T @ plain + through.T @ np.linalg.solve(inner, through))

    def solve(self, diagonal: Vector, block: Matrix, at: Indices, right: Matrix) -> Matrix:
        """inv(precision + diag(diagonal) + block) @ right, where `block` lies in the rows and columns `at`.

        By Woodbury's identity only the block is factored. An infinite diagonal holds its parameter still.
        """
        diagonal, both = diagonal + self.own, np.column_stack([right, self.shared])
        solved = both / diagonal[:, None]
        solved[at] = np.linalg.solve(block + np.diag(diagonal[at]), both[at])
        plain, levels = solved[:, : right.shape[1]], solved[:, right.shape[1] :]
        inner = np.eye(levels.shape[1]) - self.shared.T @ levels
        return np.asarray(plain + levels @ np.linalg.solve(inner, self.shared.T @ plain))
