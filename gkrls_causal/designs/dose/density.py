"""The distribution of a dose given the covariates: a density, or for tied doses the chance of each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import FOLD, WEIGHT, Block, Role, Rows, length
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.nuisances import CrossFitter
from gkrls_causal.crossfit.study import Study
from gkrls_causal.findings import thresholds
from gkrls_causal.inference.influence import Clustering
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.treatment import D
from gkrls_causal.learners.base import Learner

CENTRE, RATIO = Role("mean dose"), Role("density ratio")

_SPREAD, _DEVIATION = Role("spread of dose"), Role("absolute deviation")
_EDGES = np.linspace(-20, 20, 4001)
_MIDDLES = (_EDGES[1:] + _EDGES[:-1]) / 2


@dataclass(frozen=True)
class Density:
    """f(d | x) under d = centre(x) + spread(x) * noise, with the noise's density tabulated for each fold."""

    least_spread: float
    tables: dict[int, Vector]
    n_effective: float
    """How many independent, equally weighted rows would say as much about the noise."""

    def standardise(self, block: Block) -> tuple[Vector, Vector]:
        spread = np.maximum(block[_SPREAD][:, 0], self.least_spread)
        return (block[D] - block[CENTRE][:, 0]) / spread, spread

    def __call__(self, block: Block) -> Vector:
        noise, spread = self.standardise(block)
        heights = np.zeros(length(block))
        for fold, table in self.tables.items():
            rows = block[FOLD] == fold
            heights[rows] = np.interp(noise[rows], _MIDDLES, table)
        return np.asarray(np.maximum(heights, 1e-12) / spread)

    def masses(self, block: Block, edges: Matrix) -> Matrix:
        """Each row's chance of a dose between each two of its `edges`."""
        noise = (edges - block[CENTRE]) / self.standardise(block)[1][:, None]
        below = np.zeros(noise.shape)
        for fold, table in self.tables.items():
            rows = block[FOLD] == fold
            below[rows] = np.interp(noise[rows], _EDGES, np.append(0, np.cumsum(table)) / table.sum())
        return np.maximum(np.diff(below, axis=1), 1e-12)


@dataclass(frozen=True)
class DoseDensity:
    """The nuisance that adds `CENTRE`, and as `RATIO` what `ratio` makes of the dose's density."""

    learner: Learner
    ratio: Callable[[Density, Dataset], Callable[[Block], Vector]]

    @property
    def learners(self) -> Mapping[str, Learner]:
        return {"treatment": self.learner}

    def cross_fit(self, study: Study, split: Split) -> Split:
        split, density = _fit_density(CrossFitter(self.learner, study.share_tuning), split, study.clusters)
        ratio = self.ratio(density, split.data)
        return split.assign(lambda block: {RATIO: ratio(block)})


def _fit_density(fitter: CrossFitter, split: Split, clusters: Clustering) -> tuple[Split, Density]:
    """Cross-fit the dose's mean and mean absolute deviation, and smooth a histogram of what is left."""
    split = fitter.out_of_fold(split, [D], CENTRE)
    split = split.assign(lambda block: {_DEVIATION: np.abs(block[D] - block[CENTRE][:, 0])})
    split = fitter.out_of_fold(split, [_DEVIATION], _SPREAD)
    rows = split.data.rows
    least_spread = (
        thresholds.LEAST_SPREAD * rows.sum(lambda block: block[WEIGHT] @ block[_DEVIATION]) / rows.n
    )
    density = Density(least_spread, {}, effective_rows(rows, clusters))

    def histograms(block: Block) -> Matrix:
        bins = [np.arange(split_size + 1) - 0.5, _EDGES]
        return np.asarray(
            np.histogram2d(block[FOLD], density.standardise(block)[0], bins, weights=block[WEIGHT])[0]
        )

    split_size, step = split.n_folds, _EDGES[1] - _EDGES[0]
    counts = rows.sum(histograms)
    # Silverman's rule; noise of mean absolute deviation 1 has an SD near 1.25.
    width = 0.9 * 1.25 * density.n_effective**-0.2
    # A kernel estimate vanishes beyond the training rows, where a held-out row would get a huge weight.
    tails, share = np.exp(-np.abs(_MIDDLES)) / 2, min(2 / np.sqrt(density.n_effective), 0.5)
    tables = {}
    for fold in split.held_out:
        training = counts[split.training(fold)].sum(axis=0)
        smooth = gaussian_filter1d(training / (training.sum() * step), width / step)
        tables[fold] = (1 - share) * smooth + share * tails
    return split, replace(density, tables=tables)


def effective_rows(rows: Rows, clusters: Clustering) -> float:
    """The rows over the design effects of the weights, and of the clusters on the dose's residual."""

    def residuals(block: Block) -> Matrix:
        return np.asarray(block[WEIGHT][:, None] * (block[D][:, None] - block[CENTRE]))

    by_rows, by_clusters = (
        x.meat(rows, residuals)[0, 0] for x in (Clustering(), replace(clusters, small_sample="auto"))
    )
    kish = rows.n**2 / rows.sum(lambda block: block[WEIGHT] @ block[WEIGHT])
    return float(kish * by_rows / by_clusters if by_clusters > by_rows else kish)


_MOST_BINS = 60
_LEAST_CHANCE = 1e-9
# The prior SD of each correction to a dose's log odds.
_CORRECTION = 1.0
_MOST_STEPS, _CONVERGED = 50, 1e-10


class DoseBins(NamedTuple):
    """Tied doses, each in the stretch between two `edges`. Many rare doses share a bin."""

    edges: Vector
    nodes: Vector
    shares: Vector
    """Of all rows, those beyond the spline's range included."""

    @classmethod
    def of(cls, values: Vector, shares: Vector, low: float, high: float) -> "DoseBins":
        between = np.concatenate([[-np.inf], (values[1:] + values[:-1]) / 2, [np.inf]])
        first, last = np.searchsorted(values, low), np.searchsorted(values, high, "right")
        values, shares, between = values[first:last], shares[first:last], between[first : last + 1]
        passed, starts = np.cumsum(shares) / shares.sum() * _MOST_BINS, np.arange(len(values))
        if len(values) > _MOST_BINS:
            is_atom = shares > shares.sum() / _MOST_BINS
            starts = np.flatnonzero(np.append(True, (np.diff(passed // 1) > 0) | is_atom[1:] | is_atom[:-1]))
        middles = (starts + np.append(starts[1:], len(values)) - 1) // 2
        return cls(np.append(between[starts], between[-1]), values[middles], np.add.reduceat(shares, starts))


class _Hurdle(NamedTuple):
    """The chance of the least or the greatest dose, such as none at all, as a logit in the mean dose.

    A heap there cuts off the tail of the noise, so the location-scale model would make it too unlikely.
    """

    centre: float
    intercept: float
    slope: float

    @classmethod
    def fit(cls, sample: Block, at_end: Vector) -> "_Hurdle":
        x = sample[CENTRE]
        centre, sd = x.mean(), x.std() or 1.0
        model = LogisticRegression().fit((x - centre) / sd, at_end, sample[WEIGHT])
        return cls(centre, model.intercept_[0], model.coef_[0, 0] / sd)

    def __call__(self, block: Block) -> Vector:
        return np.asarray(expit(self.intercept + self.slope * (block[CENTRE][:, 0] - self.centre)))


@dataclass(frozen=True)
class Masses:
    """f(d | x) for tied doses: a first guess, corrected by how often each dose was given at each guess.

    The guess is fitted to where a dose is common, and the weights are largest where it is rare. A few women
    of any age have no children, for example, which a guess that suits the young makes all but impossible.
    """

    given: Density
    bins: DoseBins
    heaping: Vector
    """Each dose's share over its smooth chance, which knows nothing of heaps at round doses."""
    hurdles: dict[int, _Hurdle]
    corrections: Matrix

    @classmethod
    def fit(cls, given: Density, bins: DoseBins, sample: Block) -> "Masses":
        smooth, weight = given.masses(sample, bins.edges[None]), sample[WEIGHT]
        heaping = bins.shares / np.average(smooth, axis=0, weights=weight)
        own, hurdles, corrections = np.searchsorted(bins.edges, sample[D]) - 1, {}, []
        # Scaled so that uneven weights do not count as further evidence.
        evidence = weight * weight.sum() / (weight @ weight)
        for j, share in enumerate(bins.shares):
            guess = heaping[j] * smooth[:, j]
            if np.isinf(bins.edges[j : j + 2]).any() and share > thresholds.HEAP_AT_AN_END:
                hurdles[j] = _Hurdle.fit(sample, own == j)
                guess = hurdles[j](sample)
            corrections.append(_correction(*_odds_and_shapes(guess, share), own == j, evidence))
        return cls(given, bins, heaping, hurdles, np.array(corrections))

    def ratio(self, block: Block) -> Vector:
        """q(d) / f(d | x), for doses in the spline's range."""
        edges, shares = self.bins.edges, self.bins.shares
        j = np.searchsorted(edges[1:-1], block[D])
        smooth = self.given.masses(block, np.column_stack([edges[j], edges[j + 1]]))[:, 0]
        guess = self.heaping[j] * smooth
        for end, hurdle in self.hurdles.items():
            guess = np.where(j == end, hurdle(block), guess)
        odds, shapes = _odds_and_shapes(guess, shares[j])
        chance = expit(odds + np.sum(shapes * self.corrections[j], axis=1))
        return np.asarray(shares[j] / shares.sum() / np.maximum(chance, _LEAST_CHANCE))


def _odds_and_shapes(guess: Vector, share: Vector | float) -> tuple[Vector, Matrix]:
    """The guess's log odds, and ways to bend them: a shift, a tilt, and tilts of the rare side alone."""
    odds = logit(np.clip(guess, _LEAST_CHANCE, 0.999))
    excess = odds - logit(share)
    return odds, np.column_stack(
        [np.ones(len(odds)), excess, np.minimum(excess, 0), np.minimum(excess + 2, 0)]
    )


def _correction(odds: Vector, shapes: Matrix, had: Vector, weight: Vector) -> Vector:
    """A ridge logistic regression with an offset, by Newton's method."""

    def loss(slopes: Vector) -> float:
        index = odds + shapes @ slopes
        return float(weight @ (np.logaddexp(0, index) - had * index) + ridge * slopes @ slopes / 2)

    ridge, slopes = _CORRECTION**-2, np.zeros(shapes.shape[1])
    for _ in range(_MOST_STEPS):
        chance, before = expit(odds + shapes @ slopes), loss(slopes)
        gradient = shapes.T @ (weight * (had - chance)) - ridge * slopes
        curvature = shapes.T @ (shapes * (weight * chance * (1 - chance))[:, None])
        step = np.linalg.solve(curvature + ridge * np.eye(len(slopes)), gradient)
        if gradient @ step < _CONVERGED * before:
            break
        while loss(slopes + step) > before:
            step = step / 2
        slopes = slopes + step
    return slopes
