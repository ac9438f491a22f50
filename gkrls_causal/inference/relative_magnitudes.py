"""Rambachan and Roth's (2023) confidence sets, when trends may depart by a multiple of earlier departures.

From adoption on, the gap in trends may step by at most M times its largest step before adoption. Which step
that is, and its sign, are unknown, so the set is a union over them. For each, an effect is tested by the
hybrid of the conditional and the least favourable test (Andrews, Roth and Pakes 2023).

That test's statistic is the value of a linear program, with a variable for the effect in each period. Written
in steps, its dual has few vertices, so no solver is needed. For a signed earlier step v, and an estimate
whose bias is the sum of a[k] times the later steps u[k], the statistic is the largest of

    (estimate - effect - M v sum(a)) / sum(a[k] sd(u[k] - M v)),
    (effect - estimate - M v sum(a)) / sum(a[k] sd(u[k] + M v)),
    -2 M v / (sd(u[k] - M v) + sd(u[k] + M v)), for each k.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr

from gkrls_causal.arrays import Array, Mask, Matrix, Vector

# The share of the size that the least favourable stage spends, as in the paper.
_FIRST_STAGE = 0.1
_ANGLES, _GRID, _ZOOMS, _ZOOM_GRID = 180, 200, 4, 17
_LARGEST_MULTIPLE = 1e6
_TINY = 1e-300


@dataclass(frozen=True)
class RelativeMagnitudes:
    """`values` has the estimate, then the steps before adoption, and then a step for each of `loadings`."""

    values: Vector
    covariance: Matrix
    loadings: Vector
    """How far the estimate moves with each later step."""

    @property
    def earlier(self) -> Vector:
        return self.values[1 : -len(self.loadings)]

    def bounds(self, multiple: float) -> Vector:
        """The effects that would be possible if nothing were estimated with error."""
        reach = multiple * self.loadings.sum() * np.abs(self.earlier).max()
        return np.asarray(self.values[0] + np.array([-reach, reach]))

    def interval(self, multiple: float, level: float) -> Vector:
        """The least and the greatest effect that is not rejected."""
        test = self._test(multiple, 1 - level)
        # Past these shifts from the estimate, the first stage rejects.
        low, high = ((test.at_estimate[:, j] - test.critical) / test.slopes[:, j, 0] for j in (0, 1))
        return np.array([self.values[0] + x for x in (test.furthest(low).min(), test.furthest(high).max())])

    def breakdown(self, level: float) -> float:
        """The multiple from which the interval holds zero."""

        def distance(multiple: float) -> float:
            low, high = self.interval(multiple, level)
            return float(max(low, -high))

        if distance(0) <= 0:
            return 0.0
        low, high = 0.0, 1.0
        while distance(high) > 0:
            if high > _LARGEST_MULTIPLE:
                return np.inf
            low, high = high, 4 * high
        return float(brentq(distance, low, high, xtol=1e-9, rtol=1e-4))

    def _test(self, multiple: float, size: float) -> "_HybridTest":
        n_earlier, variances = len(self.earlier), self.covariance.diagonal()
        step, sign = np.tile(1 + np.arange(n_earlier), 2), np.repeat([1, -1], n_earlier)
        bound, cross = multiple * sign * self.values[step], multiple * sign[:, None] * self.covariance[step]
        own, later = multiple**2 * variances[step], slice(1 + n_earlier, None)
        minus, plus = (
            np.sqrt(np.maximum(variances[later] + own[:, None] + x * cross[:, later], _TINY)) for x in (-2, 2)
        )
        # Each vertex's slopes in (estimate - effect, M v). Of the last kind, only the extremes count.
        slopes, total = np.zeros((len(step), 4, 2)), self.loadings.sum()
        slopes[:, 0] = [1, -total] / (minus @ self.loadings)[:, None]
        slopes[:, 1] = [-1, -total] / (plus @ self.loadings)[:, None]
        slopes[:, 2:, 1] = -2 / np.sort(minus + plus, axis=1)[:, [0, -1]]
        # A root of those two numbers' covariance.
        root, error = np.zeros((len(step), 2, 2)), np.sqrt(variances[0])
        root[:, 0, 0], root[:, 1, 0] = error, cross[:, 0] / error
        root[:, 1, 1] = np.sqrt(np.maximum(own - root[:, 1, 0] ** 2, 0))
        noise, first = slopes @ root, _FIRST_STAGE * size
        return _HybridTest(
            slopes,
            slopes[:, :, 1] * bound[:, None],
            noise @ noise.transpose(0, 2, 1),
            _least_favourable(noise, first),
            (size - first) / (1 - first),
        )


class _HybridTest(NamedTuple):
    """Each array has a row for each signed step, and then a column for each vertex."""

    slopes: Array
    at_estimate: Matrix
    covariance: Array
    critical: Vector
    size: float

    def keeps(self, shifts: Matrix) -> Mask:
        """Whether the effect may be the estimate plus each shift."""
        vertices = self.at_estimate[:, None] - shifts[..., None] * self.slopes[:, None, :, 0]
        best, rows = vertices.argmax(axis=2), np.arange(len(shifts))[:, None]
        statistic, variance = vertices.max(axis=2), self.covariance[rows, best, best] + _TINY
        # Given what is independent of it, the statistic is a normal, cut off where another vertex takes over.
        lag = 1 - self.covariance[rows, best] / variance[..., None]
        with np.errstate(all="ignore"):
            crossings = statistic[..., None] + (vertices - statistic[..., None]) / lag
            low = np.where(lag > 1e-9, crossings, -np.inf).max(axis=2)
            high = np.minimum(np.where(lag < -1e-9, crossings, np.inf).min(axis=2), self.critical[:, None])
            seen, low, high = (log_ndtr(-x / np.sqrt(variance)) for x in (statistic, low, high))
            p_value = np.exp(seen - low) * np.expm1(high - seen) / np.expm1(high - low)
        return np.asarray((statistic <= 0) | ((statistic < self.critical[:, None]) & (p_value >= self.size)))

    def furthest(self, end: Vector) -> Vector:
        """For each step that keeps any shift, the last that it keeps on the way to `end`."""
        # The statistic is least where the first two vertices are equal.
        (up, down), (first, second) = self.slopes[:, :2, 0].T, self.at_estimate[:, :2].T
        middle, rows = (first - second) / (up - down), np.arange(len(end))
        shifts = np.linspace(middle, end, _GRID, axis=1)
        has_any = (kept := self.keeps(shifts)).any(axis=1)
        for _ in range(_ZOOMS):
            last = np.minimum(kept.shape[1] - 1 - kept[:, ::-1].argmax(axis=1), kept.shape[1] - 2)
            shifts = np.linspace(shifts[rows, last], shifts[rows, last + 1], _ZOOM_GRID, axis=1)
            kept = self.keeps(shifts)
        return np.asarray(shifts[has_any].mean(axis=1))


def _least_favourable(noise: Array, size: float) -> Vector:
    """The quantile of the largest of `noise` times a standard normal pair, by integrating over its angle."""
    angles = 2 * np.pi * (np.arange(_ANGLES) + 0.5) / _ANGLES
    heights = np.maximum((noise @ [np.cos(angles), np.sin(angles)]).max(axis=1), 0)
    top = heights.max(axis=1)
    rates = 0.5 / np.maximum(heights / top[:, None], 1e-6) ** 2
    # The log of the tail is convex in the quantile's square, so Newton's method climbs to it from below.
    square = np.full(len(noise), 0.5)
    for _ in range(8):
        tails = np.exp(-rates * square[:, None])
        square += np.log(tails.mean(axis=1) / size) * tails.sum(axis=1) / np.sum(rates * tails, axis=1)
    return np.asarray(top * np.sqrt(square))
