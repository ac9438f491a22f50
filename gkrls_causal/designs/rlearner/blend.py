"""Blending the last stage's effects with the difference of the arms' models, by held-out R-loss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, length
from gkrls_causal.crossfit.index import INDEX, Index
from gkrls_causal.designs.rlearner.merging import merged_means
from gkrls_causal.engine.adaptive.terms import StepOffset, selected_in
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.inference.sandwich import group_totals
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.learners.base import Predictor

_GRID = 20
# The Dirichlet prior on the shares of the arms' difference, the last stage and a constant.
_PRIOR = np.array([1.5, 0.7, 0.6])
# Both estimates are shrunk, so a blend of the two alone may also be stretched by these factors.
_STRETCHES = (1.15, 1.3)
# Equally likely prior variances of the slope in the propensity, over its sampling variance.
_SLOPE_PRIORS = np.array([[0.0], [1.0], [4.0], [16.0]])


def jackknife(by_fold: Matrix) -> Vector:
    """The variance of each column's mean, if each row comes from a fit that left out one fold."""
    return np.asarray((len(by_fold) - 1) * by_fold.var(axis=0))


class Posterior(NamedTuple):
    """Of the shares of the arms' difference and of the last stage, and of the slope in the propensity."""

    mean: Vector
    covariance: Matrix
    varies: float
    """The probability that the effect is not constant, from even odds."""


def posterior(gram: Matrix, pulls: Vector) -> Posterior:
    """Under the log likelihood pulls' s - s' gram s / 2, which is zero for a constant effect.

    What the shares leave goes to a constant. Held-out losses differ by little more than their noise, so the
    mean is far steadier than the best share would be.
    """
    cells = np.array([(i, j, _GRID - i - j) for i in range(_GRID + 1) for j in range(_GRID + 1 - i)])
    whole = cells[cells[:, 2] == 0]
    shares = np.vstack([cells, *(whole * stretch for stretch in _STRETCHES)])[:, :2] / _GRID
    prior = np.log(np.vstack([cells, *[whole] * len(_STRETCHES)]) + 0.25) @ (_PRIOR - 1)
    logs = prior - logsumexp(prior) + shares @ pulls[:2] - np.sum(shares @ gram[:2, :2] * shares, axis=1) / 2
    # Given the shares and its prior variance, the slope is normal.
    ratios = _SLOPE_PRIORS if gram[2, 2] > 0 else np.zeros((1, 1))
    variances, left = ratios / (1 + ratios) / (gram[2, 2] or 1.0), pulls[2] - shares @ gram[:2, 2]
    slopes = variances * left
    logs = logs + (slopes * left - np.log1p(ratios)) / 2 - np.log(len(ratios))
    chances = np.exp(logs - logs.max())
    chances /= chances.sum()
    points = np.column_stack([np.tile(shares, (len(ratios), 1)), slopes.ravel()])
    covariance = np.cov(points.T, aweights=chances.ravel(), bias=True)
    covariance[2, 2] += np.sum(chances * variances)
    return Posterior(chances.ravel() @ points, covariance, float(expit(logsumexp(logs))))


@dataclass(frozen=True)
class Blend:
    """The effect is `level`, these shares of the arms' difference and of the last stage's fit, and a line."""

    arms: Sequence[Sequence[Predictor]]
    """Each fold's models of the two arms."""
    shares: tuple[float, float]
    level: float
    covariance: Matrix
    """Of the shares and the slope."""
    varies: float
    index: Index | None = None
    """The propensity's logit."""
    slope: float = 0.0
    """In the propensity."""

    def parts(self, block: Block) -> tuple[Matrix, Vector]:
        """The arms' difference under each fold's models, and the propensity's logit."""
        return self._beside_logit(self._each_gap, block)

    def _beside_logit(self, gaps: Callable[[Block], Matrix], block: Block) -> tuple[Matrix, Vector]:
        # Each column is read many times, and a row-major table's are strided.
        block = {key: np.ascontiguousarray(column) for key, column in block.items()}
        if self.index is None:
            return gaps(block), np.zeros(length(block))
        block = block | {INDEX: self.index(block)}
        return gaps(block), block[INDEX][:, 0]

    @cached_property
    def _each_gap(self) -> Callable[[Block], Matrix]:
        return self._gaps(np.eye(len(self.arms)))

    @cached_property
    def _mean_gap(self) -> Callable[[Block], Matrix]:
        return self._gaps(np.full((1, len(self.arms)), 1 / len(self.arms)))

    def _gaps(self, of_folds: Matrix) -> Callable[[Block], Matrix]:
        return merged_means([arm for fold in self.arms for arm in fold], np.kron(of_folds, [-1, 1]))

    def difference(self, block: Block) -> Vector:
        """The arms' share, averaged over the folds' models, and the line in the propensity."""
        [gap], logit = self._beside_logit(self._mean_gap, block)
        return np.asarray(self.shares[0] * gap + self.slope * expit(logit))

    def applied(self, fit: Fit, sources: frozenset[str]) -> Fit:
        """The last stage's fit, moved to the blend. It keeps its own uncertainty."""
        share, design = self.shares[1], fit.design
        coefficients = fit.coefficients * share
        coefficients[0, 0] += self.level
        own = selected_in(design.offsets)
        offsets = [StepOffset("adaptive", sources, compute=replace(own, scale=share))] if own else []
        if self.arms:
            offsets.append(StepOffset("arms", sources, compute=self.difference))
        return replace(fit, design=replace(design, offsets=offsets), coefficients=coefficients)


def blend(
    data: Dataset,
    rivals: Callable[[Block], Matrix],
    loss: Callable[[Block], tuple[Vector, Vector, Vector]],
    optimism: float,
    average: tuple[float, float],
    arms: Sequence[Sequence[Predictor]],
    index: Index | None,
) -> Blend:
    """`rivals` are the two cross-fitted effects and propensity. `loss` gives the residuals and their weights.

    `optimism` is what the last stage gains in log likelihood by having been tuned on the held-out rows. The
    blend's mean is moved to within half a standard error of `average`, a doubly robust estimate and its
    standard error. Without `arms` the last stage keeps the whole share.
    """
    centre = data.rows.sum(lambda block: block[WEIGHT] @ rivals(block)) / data.n
    gram, pulls = _likelihood(data, lambda block: rivals(block) - centre, loss)
    mean, covariance, varies = posterior(gram, pulls - [0, optimism, 0])
    if not arms:
        mean, covariance = np.array([0.0, 1.0, 0.0]), np.zeros((3, 3))
    level = centre[0] + mean[1] * (centre[1] - centre[0])
    level = np.clip(level, average[0] - average[1] / 2, average[0] + average[1] / 2)
    shares = float(mean[0]), float(mean[1])
    return Blend(arms, shares, float(level - mean @ centre), covariance, varies, index, float(mean[2]))


def _likelihood(
    data: Dataset, rivals: Callable[[Block], Matrix], loss: Callable[[Block], tuple[Vector, Vector, Vector]]
) -> tuple[Matrix, Vector]:
    """The R-loss beyond a constant effect, as a log likelihood whose scores have their sandwich variance."""

    def sums(block: Block) -> Matrix:
        u, v, weight = loss(block)
        columns = np.column_stack([v[:, None] * rivals(block), v, u])
        return np.asarray((columns.T * weight) @ columns)

    products = data.rows.sum(sums)
    slopes = products[3] / products[3, 3]
    products = products - np.outer(products[3], slopes)
    gram, pulls = products[:3, :3], products[:3, 4]
    if not (varying := gram.diagonal() > 0).any():
        return np.zeros((3, 3)), np.zeros(3)

    def scores(block: Block) -> Matrix:
        u, v, weight = loss(block)
        columns = v[:, None] * (rivals(block) - slopes[:3])
        residual = u - v * slopes[4] - columns[:, :2].sum(axis=1) / max(varying[:2].sum(), 1)
        return np.asarray(columns * (weight * residual)[:, None])

    meats = [data.rows.sum(lambda block: np.sum(scores(block) ** 2, axis=0))]
    meats += [np.sum(group_totals(data.rows, scores, itemgetter(x))[1] ** 2, axis=0) for x in data.clusters]
    variance = max(np.mean(meat[varying] / gram.diagonal()[varying]) for meat in meats)
    # An exact fit leaves no noise.
    variance = max(variance, 1e-12 * abs(products[4, 4]) / data.n) or 1.0
    return gram / variance, pulls / variance
