"""Learned directions: a smooth curve of each of one or two linear indices, which may differ by arm.

Directions and curves are fitted together by Gauss-Newton steps. Each step also renews the prior variances:
one for each curve, and a heavy-tailed one for the loadings, which suits sparse and dense directions alike.
"""

from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Array, Indices, Matrix, Vector
from gkrls_causal.engine.adaptive.ridge_functions import (
    WIDTH,
    add_curves,
    fill_curves,
    fill_loadings,
    renew_variances,
)
from gkrls_causal.engine.adaptive.sweeps import solve_by_sweeps
from gkrls_causal.engine.adaptive.training_sample import Expanded, TrainingSample

_MOST_COVARIATES, _FEWEST_COVARIATES, _ROWS_PER_LOADING = 60, 12, 5
_SEARCH_ROWS = 2000
_FIRST_STEPS, _LATER_STEPS = 8, 3
# In squared standard errors.
_SETTLED, _WORTHWHILE = 1.0, 10.0
# A step's sums are in single precision. This share of their diagonal outweighs the rounding, and since it
# only shortens the step, the optimum stays where it is.
_DAMPING = 4e-6


@dataclass(frozen=True)
class Directions:
    """`curves[k, 0]` is direction k's curve in every arm, and `curves[k, a]` how arm a departs from it."""

    used: Indices
    """The covariates that have loadings."""
    loadings: Matrix
    curves: Matrix
    shares: Vector
    """Of the arms but the first."""

    def by_arm(self, x: Matrix) -> Matrix:
        return np.vstack([np.ones(x.shape[1]), x[len(x) - len(self.shares) :] - self.shares[:, None]])

    def indices(self, x: Matrix) -> Matrix:
        loadings = np.zeros((len(self.loadings), len(x)))
        loadings[:, self.used] = self.loadings
        return np.asarray(np.dot(loadings, x))

    def columns(self, x: Matrix) -> Matrix:
        """The fit's derivatives in the curves' coefficients."""
        out = np.empty((self.curves.size, x.shape[1]))
        fill_curves(self.indices(x), self.by_arm(x), out)
        return out

    def tangents(self, x: Matrix) -> Matrix:
        """Those, and then its derivatives in the loadings."""
        out = np.empty((self.loadings.size, x.shape[1]))
        fill_loadings(self.indices(x), self.by_arm(x), self.curves, x[self.used], out)
        return np.vstack([self.columns(x), out])

    def __call__(self, x: Matrix) -> Vector:
        out = np.zeros(x.shape[1])
        add_curves(self.indices(x), self.by_arm(x), self.curves, out)
        return out


class DirectionFit(NamedTuple):
    directions: Directions
    plain: Vector
    """The coefficients of the sample's plain columns."""
    curve_variances: Matrix
    loading_variances: Matrix
    df: float

    def fitted(self, sample: TrainingSample) -> Vector:
        return np.asarray(self.plain @ sample.plain + self.directions(sample.x))


def has_directions(sample: TrainingSample, rows: Indices) -> bool:
    """Whether two covariates vary among these rows."""
    varying = (x for x in sample.x[: len(sample.x) - sample.n_arms] if np.ptp(x[rows]))
    return len(list(islice(varying, 2))) == 2


def learn_directions(sample: TrainingSample, most: int, rng: np.random.Generator) -> DirectionFit:
    """Up to `most` directions. The search starts afresh, since a start would remember other outcomes."""
    few = np.sort(rng.permutation(len(sample))[:_SEARCH_ROWS])
    if len(few) == len(sample) or not has_directions(sample, few):
        return _search(sample, most)
    start = _search(sample.take(few), most)
    return _Pursuit(sample, start.directions).refined(start, _LATER_STEPS).fit


def polished(sample: TrainingSample, best: DirectionFit) -> DirectionFit:
    """A fit to a part of the rows, carried on with all of them."""
    return _Pursuit(sample, best.directions).refined(best, _FIRST_STEPS).fit


def _search(sample: TrainingSample, most: int) -> DirectionFit:
    """The second direction is kept if it earns its degrees of freedom."""
    level = sample.level()
    flat = sample.expanded(level)
    used = _screened(sample, flat.residual * flat.weight)
    arms = sample.x[len(sample.x) - sample.n_arms :]
    empty = np.empty((0, 1 + len(arms), WIDTH))
    none = Directions(used, np.empty((0, len(used))), empty, arms.mean(axis=1))
    start = DirectionFit(none, np.eye(len(sample.plain))[0] * level[0], empty, none.loadings, 1.0)
    pursuit = _Pursuit(sample, none)
    one = pursuit.refined(pursuit.extended(start, flat), _FIRST_STEPS)
    if most == 1:
        return one.fit
    two = pursuit.refined(pursuit.extended(one.fit, one.at), _FIRST_STEPS)
    gain = (one.at.loss - two.at.loss) / sample.noise(one.at.residual, one.at.weight, one.fit.df)
    return two.fit if gain > 2 * (two.fit.df - one.fit.df) + _WORTHWHILE else one.fit


def _screened(sample: TrainingSample, pulls: Vector) -> Indices:
    x = sample.x[: len(sample.x) - sample.n_arms]
    varying = np.flatnonzero(np.ptp(x, axis=1) > 0)
    most = min(max(len(sample) // _ROWS_PER_LOADING, _FEWEST_COVARIATES), _MOST_COVARIATES)
    if len(varying) <= most:
        return varying
    sizes = np.abs(x[varying] @ (pulls - pulls.mean())) / x[varying].std(axis=1)
    return np.sort(varying[np.argsort(-sizes, kind="stable")[:most]])


class _Point(NamedTuple):
    fit: DirectionFit
    indices: Matrix
    at: Expanded


class _Pursuit:
    """The steps on one sample, for fits that have the covariates and arms of `like`."""

    def __init__(self, sample: TrainingSample, like: Directions) -> None:
        self.sample, self.by_arm = sample, like.by_arm(sample.x)
        self.x, self.plain = sample.x[like.used].astype(np.float32), sample.plain.astype(np.float32)
        self.moments = np.dot(self.x, self.x.T).astype(float) / len(sample)
        means = self.x.mean(axis=1, dtype=float)
        self.covariance = self.moments - np.outer(means, means)

    def _standardised(self, loadings: Matrix) -> Matrix:
        variances = np.sum(loadings @ self.covariance * loadings, axis=1, keepdims=True)
        return np.asarray(loadings / np.sqrt(np.maximum(variances, 1e-300)))

    def _indices(self, loadings: Matrix) -> Matrix:
        return np.asarray(np.dot(loadings.astype(np.float32), self.x), float)

    def _point(self, fit: DirectionFit) -> _Point:
        indices, fitted = self._indices(fit.directions.loadings), np.dot(fit.plain, self.sample.plain)
        add_curves(indices, self.by_arm, fit.directions.curves, fitted)
        return _Point(fit, indices, self.sample.expanded(fitted))

    def extended(self, fit: DirectionFit, at: Expanded) -> DirectionFit:
        """With a further direction: the best of the residual's slopes and its greatest bend."""
        known, x, plain, weight = fit.directions, self.x, self.sample.plain, at.weight
        residual = at.residual - np.linalg.lstsq(plain @ plain.T, np.dot(plain, at.residual))[0] @ plain
        unit = np.abs(residual).max() + 1e-300
        scaled, weighted = (residual / unit).astype(np.float32), x * weight.astype(np.float32)
        scatter = np.dot(weighted, x.T).astype(float)
        scatter += np.eye(len(x)) * (np.sqrt(len(x) / len(weight)) * scatter.diagonal().mean())
        slopes = np.linalg.solve(scatter, np.dot(weighted, (self.by_arm * scaled).T.astype(np.float32))).T
        weighted *= scaled - np.dot(slopes[0].astype(np.float32), x)
        values, vectors = np.linalg.eigh(np.dot(weighted, x.T).astype(float))
        guesses = np.vstack([slopes, vectors[:, np.abs(values).argmax()]])
        guesses = self._standardised(guesses / (np.abs(guesses).max(axis=1, keepdims=True) + 1e-300))
        root, columns = np.sqrt(weight), np.empty((len(self.by_arm) * WIDTH, len(weight)))

        def curves_and_gain(index: Vector) -> tuple[Matrix, float]:
            fill_curves(index[None], self.by_arm * root, columns)
            pulls = np.dot(columns, residual * root)
            curves = np.linalg.solve(np.dot(columns, columns.T) + 20 * np.eye(len(columns)), pulls)
            return curves.reshape(1, -1, WIDTH), float(curves @ pulls)

        tried = zip(guesses, map(curves_and_gain, self._indices(guesses)), strict=True)
        loadings, (curves, _) = max(tried, key=lambda each: each[1][1])
        prior = np.average(residual**2, weights=weight) if self.sample.is_gaussian else 1.0
        loadings, curves = np.vstack([known.loadings, loadings]), np.vstack([known.curves, curves])
        return fit._replace(
            directions=replace(known, loadings=loadings, curves=curves),
            curve_variances=np.vstack([fit.curve_variances, np.full(curves[-1:].shape, prior / 10 + 1e-300)]),
            loading_variances=np.vstack(
                [fit.loading_variances, np.full(len(x), np.mean(loadings[-1] ** 2) + 1e-12)]
            ),
        )

    def refined(self, fit: DirectionFit, most_steps: int) -> _Point:
        point, size = self._point(fit), len(fit.plain) + fit.directions.curves.size
        columns = np.empty((size + fit.directions.loadings.size + 1, len(self.sample)), np.float32)
        for _ in range(most_steps):
            target, noise = self._step(point, columns)
            for share in (1.0, 0.4, 0.1):
                trial = self._point(self._between(point.fit, target, share))
                # Stronger priors may cost some fit, but a step that overshoots costs far more.
                if trial.at.loss < point.at.loss + noise * target.df:
                    break
            else:
                break
            point, change = trial, abs(point.at.loss - trial.at.loss) / noise
            if change < _SETTLED:
                break
        return point

    def _between(self, fit: DirectionFit, target: DirectionFit, share: float) -> DirectionFit:
        before, after = fit.directions, target.directions
        loadings = self._standardised(before.loadings + share * (after.loadings - before.loadings))
        curves = before.curves + share * (after.curves - before.curves)
        moved = Directions(before.used, loadings, curves, before.shares)
        return target._replace(directions=moved, plain=fit.plain + share * (target.plain - fit.plain))

    def _sums(self, point: _Point, unit: float, columns: Array) -> tuple[Matrix, Vector]:
        """The products of the tangents and the residual, and the noise that each arm's departures meet.

        Both are for an outcome in this `unit`, which keeps them within single precision.
        """
        curves, root = point.fit.directions.curves, np.sqrt(point.at.weight)
        first, by_arm = len(self.plain), self.by_arm * root
        np.multiply(self.plain, root.astype(np.float32), out=columns[:first])
        fill_curves(point.indices, by_arm, columns[first:])
        fill_loadings(point.indices, by_arm, curves / unit, self.x, columns[first + curves.size :])
        columns[-1] = point.at.residual * root / unit
        departures = columns[first : first + curves.size].reshape(len(curves), -1, len(root))[:, WIDTH:]
        met = np.dot((departures**2).reshape(-1, len(root)), columns[-1] ** 2)
        return np.dot(columns, columns.T).astype(float), met

    def _step(self, point: _Point, columns: Array) -> tuple[DirectionFit, float]:
        """The optimum with the indices' curves taken as straight nearby, and the noise variance."""
        fit, known, sample = point.fit, point.fit.directions, self.sample
        noise = sample.noise(point.at.residual, point.at.weight, fit.df)
        # A perfect fit has no noise to speak of, but its curves must still fit in single precision.
        unit = max(np.sqrt(noise), 1e-8 * np.abs(known.curves).max())
        (matrix, met), first = self._sums(point, unit, columns), len(fit.plain)
        last, diagonal, noise_in_units = first + known.curves.size, matrix.diagonal()[:-1], noise / unit**2
        ridge = np.empty(len(diagonal))
        ridge[:first] = 0.0 if sample.is_gaussian else 1e-2
        ridge[first:last] = noise / fit.curve_variances.ravel()
        ridge[last:] = noise_in_units / fit.loading_variances.ravel()
        # A curve's tail rests on a few rows. If they fit badly, each arm would get a tail of its own.
        departures = np.arange(first, last).reshape(known.curves.shape)[:, 1:].ravel()
        ridge[departures] *= np.maximum(met / (diagonal[departures] + 1e-300) / noise_in_units, 1)
        now = np.concatenate([fit.plain / unit, known.curves.ravel() / unit, known.loadings.ravel()])
        # The plain columns' ridge only damps their step.
        matrix[-1, first:-1] -= (ridge * now)[first:]
        matrix[:-1, -1] = matrix[-1, :-1]
        ridge += _DAMPING * diagonal + 1e-300
        matrix.flat[: -1 : len(matrix) + 1] += ridge
        # An index's spread is its curve's business, so the step must not change it.
        for k, covariances in enumerate(known.loadings @ self.moments):
            own = slice(last + k * len(self.x), last + (k + 1) * len(self.x))
            matrix[own, own] += 1e3 * diagonal[own].mean() * covariances * covariances[:, None]
        solve_by_sweeps(matrix)
        new, earned = now + matrix[-1, :-1], np.maximum(1 + ridge * matrix.diagonal()[:-1], 0)
        curves = unit * new[first:last].reshape(known.curves.shape)
        loadings = new[last:].reshape(known.loadings.shape)
        variances = renew_variances(
            curves, earned[first:last].reshape(curves.shape), fit.curve_variances,
            loadings, earned[last:].reshape(loadings.shape),
        )  # fmt: skip
        moved = Directions(known.used, loadings, curves, known.shares)
        return DirectionFit(moved, unit * new[:first], *variances, float(earned.sum())), noise
