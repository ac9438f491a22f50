"""Learning bandwidths and amplitudes: the course of the search for their posterior mode."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Indices, Mask, Matrix, Vector
from gkrls_causal.engine.bandwidths.dependence import Dependence
from gkrls_causal.engine.bandwidths.evidence import Prior, Sample
from gkrls_causal.engine.bandwidths.screening import line_and_pair_scores, waves
from gkrls_causal.engine.bandwidths.search import Outcome, Search, WorkingOutcome
from gkrls_causal.kernels.sketches import pivoted_cholesky

SWITCHED_OFF = -120.0
"""The log inverse length of a covariate that is out of the kernel. Its bandwidth counts as infinite."""

_FIRST_LANDMARKS = 32
_MOST_LANDMARKS = 400
_ROWS_PER_LANDMARK = 12
_MOST_ACTIVE = 40
_NEGLIGIBLE_EDF = 0.1
# The fit's reliance on a covariate below which that may leave the kernel. Early steps know less.
_IDLE_EARLY, _IDLE_LATER, _IDLE_LAST = 3.0, 6.0, 6.0
# All in log likelihood.
_WORTHWHILE_GAIN = 4.0
_TOLERANCE = 0.25
_PRICE_OF_LEAVING = 0.3


class Learned(NamedTuple):
    theta: Vector
    n_landmarks: int
    enough: bool
    """Whether more landmarks stopped helping on these rows."""
    predictor: Matrix
    noise: Vector
    """The variance that each row adds, and then each way of clustering, up to a common factor."""
    penalty: float
    """The penalty at which the amplitudes mean what they did here."""


def pivots_for(points: Matrix, count: int, signal: float, rng: np.random.Generator) -> Indices:
    """Up to `count` landmarks for a kernel whose prior variance, over the noise's, sums to `signal`.

    The part of that sum which the landmarks leave unexplained bounds the degrees of freedom that they miss.
    """
    return pivoted_cholesky(points, count, rng, tolerance=min(_NEGLIGIBLE_EDF / signal, 0.05)).pivots


def learn(
    sample: Sample, side_kinds: Indices, outcome: Outcome, dependence: Dependence, rng: np.random.Generator
) -> Learned:
    """The posterior mode, found on a few landmarks and then on more for as long as more help."""
    if sample.free.shape[1] > 1 and not dependence.ways:
        sample = replace(sample, free=_orthonormal(sample.free))
    n, count = sample.n_lengths, _FIRST_LANDMARKS
    search = _start(sample, Prior.of(n, side_kinds), WorkingOutcome(outcome, dependence), rng)
    candidates = search.active
    if not search.descend(most_steps=3, tolerance=1.0):
        _refresh(search, count, _IDLE_EARLY, rng)
        search.descend(most_steps=3, tolerance=1.0)
    search = _try_missed_interactions(search, count, rng)
    count *= 2
    search = _try_shorter_lengths(search, count, rng)
    _settle(search, count, rng)
    # With less left unexplained, fainter pairs stand out.
    if not search.active.all() and (restart := _try_missed_interactions(search, count, rng)) is not search:
        _settle(search := restart, count, rng)
    count, gain = _add_landmarks(search, count, rng)
    working = search.working.renewed(search.parts)[0] if search.renews else search.working

    among = candidates | search.active
    theta = _pooled(search, among, Prior.of(n, side_kinds, pooled=among), rng) if among.sum() > 1 else None
    if theta is None:
        theta, among = search.theta.copy(), search.active.copy()
        among[search.idle(_IDLE_LAST)] = False
    theta[:n][~among] = SWITCHED_OFF
    count, enough = count if gain < 0.5 else 2 * count, gain < _WORTHWHILE_GAIN
    return Learned(theta, count, enough, working.eta, working.noise, working.mean_weight)


def _orthonormal(columns: Matrix) -> Matrix:
    """The same span, in columns that float32 can tell apart."""
    basis, values, _ = np.linalg.svd(columns / (np.abs(columns).max(axis=0) + 1e-300), full_matrices=False)
    return np.asarray(basis[:, values > 1e-9 * values[0]])


def _start(sample: Sample, prior: Prior, working: WorkingOutcome, rng: np.random.Generator) -> Search:
    """At the prior's centre. Of very many covariates, the kernel starts with the most promising."""
    n = sample.n_lengths
    theta, active = prior.mean.copy(), np.ones(n, bool)
    if n > _MOST_ACTIVE:
        x, promise = sample.x.astype(np.float32), np.zeros(n)
        for values, weights in zip(working.values.T, working.weights.T, strict=True):
            lines, pairs = line_and_pair_scores(x, (values - np.average(values, weights=weights)) * weights)
            # The best of so many pairs is about this large by chance.
            np.maximum.at(promise, sample.x_owners, np.maximum(lines, pairs - 2 * np.log(len(pairs))))
        active[np.argsort(-promise)[_MOST_ACTIVE:]] = False
        theta[:n] = np.where(active, -np.log(4 * _MOST_ACTIVE) / 2, theta[:n] - 1.5)
    search = Search(sample, working, prior, theta, active)
    search.move_to(_pivots(search, _FIRST_LANDMARKS, rng))
    search.review(leaving=np.empty(0, int))
    search.move_to(search.landmarks)
    return search


def _pivots(search: Search, count: int, rng: np.random.Generator) -> Indices:
    """Landmarks for the current bandwidths: fewer than `count` if those miss next to nothing."""
    x, size = search.narrow.x, _ROWS_PER_LANDMARK * count
    rows = np.arange(len(x)) if len(x) < 1.5 * size else np.sort(rng.choice(len(x), size, replace=False))
    inverse_lengths, amplitude, _ = search.narrow.split(search.theta[search.at])
    return np.asarray(rows[pivots_for(x[rows] * inverse_lengths, count, len(x) * amplitude**2, rng)])


def _refresh(search: Search, count: int, most_reliance: float, rng: np.random.Generator) -> None:
    search.review(leaving=search.idle(most_reliance))
    search.move_to(_pivots(search, count, rng))


def _settle(search: Search, count: int, rng: np.random.Generator) -> None:
    for _ in range(3):
        _refresh(search, count, _IDLE_LATER, rng)
        if search.descend(most_steps=5, tolerance=_TOLERANCE):
            return


def _add_landmarks(search: Search, count: int, rng: np.random.Generator) -> tuple[int, float]:
    """Double the landmarks while that is worthwhile. Returns their number, and what doubling would gain."""
    while len(search.landmarks) == count and len(more := _pivots(search, 2 * count, rng)) > count:
        gain = search.loss - search.evaluate(search.theta, more)[0]
        if gain < _WORTHWHILE_GAIN or 2 * count > _MOST_LANDMARKS:
            return count, gain
        count *= 2
        search.review(leaving=more[:0])
        search.move_to(more)
        search.descend(most_steps=10, tolerance=max(2 * _TOLERANCE, gain / 30))
    return count, 0.0


def _try_missed_interactions(search: Search, count: int, rng: np.random.Generator) -> Search:
    """Restart from any pairs of covariates whose product still predicts the residual.

    Among many covariates, a pure interaction gives the gradient almost nothing to follow. This is also how
    a covariate gets back into the kernel.
    """
    sample, n = search.sample, search.sample.n_lengths
    x = sample.x.astype(search.narrow.x.dtype)
    scores = np.zeros(n)
    for residual in _residuals(search):
        np.maximum.at(scores, sample.x_owners, line_and_pair_scores(x, residual)[1])
    found = np.flatnonzero(scores > _beyond_chance(x.shape[1]))
    if len(found) == 0:
        return search
    theta, active = search.theta.copy(), search.active.copy()
    theta[search.idle(np.inf)] -= 1
    theta[n] = max(theta[n], 0)
    # The kernel gives a product the variance 4 a^2 / length^4, which should be about what was seen.
    fitting = np.log(scores[found] / (4 * len(x))) / 4 - theta[n] / 2
    theta[found] = np.maximum(search.theta[found], np.minimum(fitting, -np.log(4 * len(found)) / 2))
    active[found] = True
    return _better(search, theta, active, count, rng)


def _try_shorter_lengths(search: Search, count: int, rng: np.random.Generator) -> Search:
    """Restart from short lengths if a product of waves in two covariates still predicts the residual.

    To a smooth kernel a rough surface looks like noise, and the gradient leads away from it.
    """
    sample, n = search.sample, search.sample.n_lengths
    columns, sources, frequencies = waves(sample.x.astype(np.float32))
    if not frequencies.any():
        return search
    scores = np.max([line_and_pair_scores(columns, each)[1] for each in _residuals(search)], axis=0)
    best = np.flatnonzero(scores > max(_beyond_chance(len(scores)), scores.max() / 2))
    if not frequencies[best].any():
        return search
    theta, active, owners = search.theta.copy(), search.active.copy(), sample.x_owners[sources[best]]
    theta[:n][active] -= 1
    # A kernel draws waves of up to about twice its inverse length.
    np.maximum.at(theta, owners, np.log(np.maximum(frequencies[best], 1) / 2.5))
    theta[n], active[owners] = -0.5, True
    # More landmarks would gain by themselves, so both sides get as many.
    search.move_to(_pivots(search, count, rng))
    return _better(search, theta, active, count, rng)


def _beyond_chance(n_columns: int) -> float:
    """Well past the largest chi-square that all pairs of so many columns would give by chance."""
    return float(4 * np.log(n_columns) + 2 * _WORTHWHILE_GAIN)


def _residuals(search: Search) -> list[Vector]:
    """Each response's, as weights on the rows."""
    return [part.response.spread(part.residual) * part.response.root for part in search.parts]


def _better(search: Search, theta: Vector, active: Mask, count: int, rng: np.random.Generator) -> Search:
    """The search so far, or a few steps from this other start."""
    restart = search.fork(theta, active, search.prior)
    restart.move_to(_pivots(restart, count, rng))
    restart.descend(most_steps=4, tolerance=1.0)
    restart.renews = search.renews
    return restart if restart.loss < search.loss else search


def _pooled(search: Search, among: Mask, common: Prior, rng: np.random.Generator) -> Vector | None:
    """The mode with one length `among` these covariates, unless the evidence favours separate ones."""
    lengths, theta = np.flatnonzero(among), search.theta.copy()
    contrasts = np.diff(1.0 * (np.arange(len(theta))[:, None] == lengths), axis=1)
    before, after, gaps = search.prior.covariance(contrasts), search.covariance(contrasts), theta @ contrasts
    occam = (np.linalg.slogdet(before)[1] - np.linalg.slogdet(after)[1]) / 2
    if gaps @ np.linalg.solve(after, gaps) / 2 > occam + _WORTHWHILE_GAIN:
        return None
    theta[lengths] = np.log(np.mean(np.exp(2 * theta[lengths]))) / 2
    pooled, bar = search.fork(theta, among, common), search.loss + occam
    # A covariate that left the kernel has stopped paying for its length, which would flatter separate ones.
    bar += _PRICE_OF_LEAVING * np.sum(among & ~search.active)
    count = max(len(search.landmarks), 2 * _FIRST_LANDMARKS)
    pooled.move_to(search.landmarks if (among == search.active).all() else _pivots(pooled, count, rng))
    for _ in range(5):
        last = pooled.loss
        settled = pooled.descend(most_steps=1, tolerance=_TOLERANCE)
        # Large gains shrink from step to step, so a loss still this far from the bar will not reach it.
        if settled or pooled.loss - bar > 2 * (last - pooled.loss) + _WORTHWHILE_GAIN:
            break
    theta = pooled.theta.copy()
    theta[lengths] = theta[lengths].mean()
    return theta if pooled.loss < bar else None
