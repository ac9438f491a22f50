"""Learned directions: a smooth curve of each of one or two linear indices, which may differ by arm.

Directions and curves are fitted together by Gauss-Newton steps. Each step also renews the prior variances:
one for each curve, and a heavy-tailed one for the loadings, which suits sparse and dense directions alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.engine.adaptive.training_sample import TrainingSample
from gkrls_causal.engine.linalg import invert

_MOST_COVARIATES = 60
_SEARCH_ROWS = 2000
_KNOTS = np.array([-2.0, -1.3, -0.65, 0.0, 0.0, 0.65, 1.3, 2.0])[:, None]
_SIDES = np.repeat([-1.0, 1.0], 4)[:, None]
_WIDTH = 2 + len(_KNOTS)
# Past this many SDs a curve goes on as a straight line.
_STRAIGHT = 3.5
_FIRST_STEPS, _LATER_STEPS = 8, 3
# In squared standard errors.
_SETTLED, _WORTHWHILE = 1.0, 10.0


def _basis(index: Vector) -> Matrix:
    """A constant, a line, and parabolas that open outwards from each knot. A curve's bend changes at each."""
    inner = index.clip(-_STRAIGHT, _STRAIGHT)
    past = np.maximum(_SIDES * (inner - _KNOTS), 0)
    return np.vstack([np.ones(len(index)), index, past * (past + 2 * _SIDES * (index - inner))])


def _slopes(index: Vector, curves: Matrix) -> Matrix:
    past = np.maximum(_SIDES * (index.clip(-_STRAIGHT, _STRAIGHT) - _KNOTS), 0)
    return np.asarray(curves[:, 1:2] + curves[:, 2:] @ (2 * _SIDES * past))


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

    def tangents(self, x: Matrix) -> Matrix:
        """The fit's derivatives in the curves' coefficients, and then in the loadings."""
        by_arm, used = self.by_arm(x), x[self.used]
        indices = self.loadings @ used
        slopes = (np.sum(_slopes(*pair) * by_arm, axis=0) for pair in zip(indices, self.curves, strict=True))
        curves = ((by_arm[:, None] * _basis(index)).reshape(-1, len(index)) for index in indices)
        return np.vstack([*curves, *(used * slope for slope in slopes)])

    def __call__(self, x: Matrix) -> Vector:
        pairs = zip(self.curves, self.loadings @ x[self.used], strict=True)
        return np.asarray(np.sum(sum(curves @ _basis(index) for curves, index in pairs) * self.by_arm(x), 0))


class DirectionFit(NamedTuple):
    directions: Directions
    plain: Vector
    """The coefficients of the sample's plain columns."""
    curve_variances: Matrix
    loading_variances: Matrix
    df: float

    def fitted(self, sample: TrainingSample) -> Vector:
        return np.asarray(self.plain @ sample.plain + self.directions(sample.x))


def has_directions(sample: TrainingSample) -> bool:
    return int(np.count_nonzero(np.ptp(sample.x[: len(sample.x) - sample.n_arms], axis=1))) >= 2


def learn_directions(sample: TrainingSample, most: int, rng: np.random.Generator) -> DirectionFit:
    """Up to `most` directions. The search starts afresh, since a start would remember other outcomes."""
    few = sample.take(np.sort(rng.permutation(len(sample))[:_SEARCH_ROWS]))
    if len(few) == len(sample) or not has_directions(few):
        return _search(sample, most)
    return _refined(sample, _search(few, most), _LATER_STEPS)


def polish_best(sample: TrainingSample, fits: Sequence[DirectionFit]) -> DirectionFit:
    """The best of several fits to parts of the rows, carried on with all of them."""
    return _refined(sample, min(fits, key=lambda fit: sample.loss(fit.fitted(sample))), _FIRST_STEPS)


def _search(sample: TrainingSample, most: int) -> DirectionFit:
    """The second direction is kept if it earns its degrees of freedom."""
    level = sample.level()
    residual, weight = sample.expand(level)
    used = _screened(sample, residual * weight)
    arms = sample.x[len(sample.x) - sample.n_arms :]
    empty = np.empty((0, 1 + len(arms), _WIDTH))
    none = Directions(used, np.empty((0, len(used))), empty, arms.mean(axis=1))
    start = DirectionFit(none, np.eye(len(sample.plain))[0] * level[0], empty, none.loadings, 1.0)
    one = _refined(sample, _extended(sample, start, level), _FIRST_STEPS)
    if most == 1:
        return one
    fitted = one.fitted(sample)
    two = _refined(sample, _extended(sample, one, fitted), _FIRST_STEPS)
    noise = sample.noise(*sample.expand(fitted), one.df)
    gain = (sample.loss(fitted) - sample.loss(two.fitted(sample))) / noise
    return two if gain > 2 * (two.df - one.df) + _WORTHWHILE else one


def _screened(sample: TrainingSample, pulls: Vector) -> Indices:
    x = sample.x[: len(sample.x) - sample.n_arms]
    varying = np.flatnonzero(np.ptp(x, axis=1) > 0)
    sizes = np.abs(x[varying] @ (pulls - pulls.mean())) / x[varying].std(axis=1)
    return np.sort(varying[np.argsort(-sizes, kind="stable")[:_MOST_COVARIATES]])


def _extended(sample: TrainingSample, fit: DirectionFit, fitted: Vector) -> DirectionFit:
    """With the best of some guesses at a further direction: the residual's slopes, and its greatest bend."""
    known, (residual, weight) = fit.directions, sample.expand(fitted)
    x, by_arm = sample.x[known.used], known.by_arm(sample.x)
    residual = residual - np.linalg.lstsq(sample.plain.T, residual)[0] @ sample.plain
    scatter = (x * weight) @ x.T
    scatter += np.eye(len(x)) * (np.sqrt(len(x) / len(sample)) * scatter.diagonal().mean())
    slopes = np.linalg.solve(scatter, x @ (by_arm * residual * weight).T).T
    values, vectors = np.linalg.eigh((x * (residual - slopes[0] @ x) * weight) @ x.T)
    guesses = [each / ((each @ x).std() + 1e-300) for each in (*slopes, vectors[:, np.abs(values).argmax()])]

    def curves_and_gain(loadings: Vector) -> tuple[Matrix, float]:
        columns = (by_arm[:, None] * _basis(loadings @ x)).reshape(-1, len(sample))
        pulls = columns @ (residual * weight)
        curves = np.linalg.solve((columns * weight) @ columns.T + 20 * np.eye(len(columns)), pulls)
        return curves.reshape(1, -1, _WIDTH), float(curves @ pulls)

    loadings, (curves, _) = max(((each, curves_and_gain(each)) for each in guesses), key=lambda x: x[1][1])
    prior = np.average(residual**2, weights=weight) if sample.is_gaussian else 1.0
    return fit._replace(
        directions=replace(
            known, loadings=np.vstack([known.loadings, loadings]), curves=np.vstack([known.curves, curves])
        ),
        curve_variances=np.vstack([fit.curve_variances, np.full(curves.shape, prior / 10 + 1e-300)]),
        loading_variances=np.vstack([fit.loading_variances, np.full(len(x), np.mean(loadings**2) + 1e-12)]),
    )


def _refined(sample: TrainingSample, fit: DirectionFit, most_steps: int) -> DirectionFit:
    fitted = fit.fitted(sample)
    loss = sample.loss(fitted)
    for _ in range(most_steps):
        target, noise = _step(sample, fit, fitted)
        for share in (1.0, 0.4, 0.1):
            trial = _between(fit, target, share, sample.x)
            after = sample.loss(moved := trial.fitted(sample))
            # Stronger priors may cost some fit, but a step that overshoots costs far more.
            if after < loss + noise * target.df:
                break
        else:
            return fit
        fit, fitted, loss, change = trial, moved, after, abs(loss - after) / noise
        if change < _SETTLED:
            break
    return fit


def _between(fit: DirectionFit, target: DirectionFit, share: float, x: Matrix) -> DirectionFit:
    before, after = fit.directions, target.directions
    loadings = before.loadings + share * (after.loadings - before.loadings)
    loadings /= (loadings @ x[before.used]).std(axis=1)[:, None] + 1e-300
    curves = before.curves + share * (after.curves - before.curves)
    moved = replace(before, loadings=loadings, curves=curves)
    return target._replace(directions=moved, plain=fit.plain + share * (target.plain - fit.plain))


def _step(sample: TrainingSample, fit: DirectionFit, fitted: Vector) -> tuple[DirectionFit, float]:
    """The optimum with the indices' curves taken as straight nearby, and the noise variance."""
    known, (residual, weight) = fit.directions, sample.expand(fitted)
    noise, root = sample.noise(residual, weight, fit.df), np.sqrt(weight)
    x, columns = sample.x[known.used], np.vstack([sample.plain, known.tangents(sample.x)])
    indices = known.loadings @ x
    columns *= root
    gram, ends = columns @ columns.T, np.cumsum([len(fit.plain), known.curves.size])
    variances = np.append(fit.curve_variances, fit.loading_variances)
    ridge = np.append(np.full(ends[0], 0.0 if sample.is_gaussian else 1e-2), noise / variances)
    # A curve's tail rests on a few rows. If they fit badly, each arm would otherwise get a tail of its own.
    departures = ends[0] + np.arange(known.curves.size).reshape(known.curves.shape)[:, 1:].ravel()
    met = columns[departures] ** 2 @ (residual * root) ** 2 / (gram.diagonal()[departures] + 1e-300)
    ridge[departures] *= np.maximum(met / noise, 1)
    ridge += 1e-9 * gram.diagonal() + 1e-300
    # An index's spread is its curve's business, so the step must not change it.
    for k, covariances in enumerate(indices @ x.T / len(sample)):
        own = slice(ends[1] + k * len(x), ends[1] + (k + 1) * len(x))
        gram[own, own] += (
            1e3 * (gram.diagonal()[own] + ridge[own]).mean() * np.outer(covariances, covariances)
        )
    now, inverse = (
        np.concatenate([fit.plain, known.curves.ravel(), known.loadings.ravel()]),
        invert(gram, ridge)[0],
    )
    # The plain columns' ridge only damps their step.
    new = now + inverse @ (columns @ (residual * root) - ridge * now * (np.arange(len(now)) >= ends[0]))
    plain, curves, loadings = np.split(new, ends)
    earned = np.maximum(1 - ridge * inverse.diagonal(), 0)

    squares, counts = (
        curves.reshape(known.curves.shape) ** 2,
        earned[slice(*ends)].copy().reshape(known.curves.shape),
    )
    for each in (squares, counts):
        each[..., 2:] = each[..., 2:].sum(axis=-1, keepdims=True)
    curve_variances = (squares + 0.3 * fit.curve_variances) / (counts + 0.3)
    loadings, counts = loadings.reshape(len(indices), -1), earned[ends[1] :].reshape(len(indices), -1)
    typical = np.sum(loadings**2, axis=1, keepdims=True) / (counts.sum(axis=1, keepdims=True) + 1)
    loading_variances = (loadings**2 + 0.1 * typical * counts.mean(axis=1, keepdims=True)) / (counts + 0.1)
    moved = replace(known, loadings=loadings, curves=curves.reshape(known.curves.shape))
    return DirectionFit(moved, plain, curve_variances, loading_variances + 1e-12, float(earned.sum())), noise
