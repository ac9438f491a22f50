"""Blending the last stage's effects with the difference of the arms' models, by held-out R-loss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block
from gkrls_causal.engine.adaptive.terms import StepOffset, selected_in
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.inference.sandwich import group_totals
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.learners.base import Predictor

_GRID = 20
# The Dirichlet prior on the shares of the arms' difference, the last stage and a constant.
_PRIOR = np.array([1.5, 1.0, 0.6])


def jackknife(by_fold: Matrix) -> Vector:
    """The variance of each column's mean, if each row comes from a fit that left out one fold."""
    return np.asarray((len(by_fold) - 1) * by_fold.var(axis=0))


def posterior_shares(gram: Matrix, pulls: Vector, variance: float) -> Vector:
    """The posterior mean of two rivals' shares, if their loss is s' gram s - 2 pulls' s over `variance`.

    What they leave goes to a constant. Held-out losses differ by little more than their noise, so the mean is
    far steadier than the best share would be.
    """
    cells = np.array([(i, j, _GRID - i - j) for i in range(_GRID + 1) for j in range(_GRID + 1 - i)])
    shares = cells[:, :2] / _GRID
    losses = np.sum(shares @ gram * shares, axis=1) - 2 * shares @ pulls
    logs = np.log(cells + 0.25) @ (_PRIOR - 1) - (losses - losses.min()) / (2 * variance + 1e-300)
    chances = np.exp(logs - logs.max())
    return np.asarray(chances @ shares / chances.sum())


@dataclass(frozen=True)
class Blend:
    """The effect is `level` plus these shares of the arms' difference and of the last stage's fit."""

    arms: Sequence[Sequence[Predictor]]
    """Each fold's models of the two arms."""
    shares: tuple[float, float]
    level: float

    def difference(self, block: Block) -> Vector:
        """The arms' share, averaged over the folds' models."""
        gaps = [(treated(block) - control(block))[:, 0] for control, treated in self.arms]
        return np.asarray(self.shares[0] * np.mean(gaps, axis=0))

    def applied(self, fit: Fit, sources: frozenset[str]) -> Fit:
        """The last stage's fit, moved to the blend. It keeps its own uncertainty."""
        share, design = self.shares[1], fit.design
        coefficients = fit.coefficients * share
        coefficients[0, 0] += self.level
        own = selected_in(design.offsets)
        offsets = [StepOffset("adaptive", sources, compute=replace(own, scale=share))] if own else []
        if self.shares[0]:
            offsets.append(StepOffset("arms", sources, compute=self.difference))
        return replace(fit, design=replace(design, offsets=offsets), coefficients=coefficients)


def blend(
    data: Dataset,
    rivals: Callable[[Block], Matrix],
    loss: Callable[[Block], tuple[Vector, Vector, Vector]],
    average: tuple[float, float],
    arms: Sequence[Sequence[Predictor]],
) -> Blend:
    """`rivals` are the two cross-fitted effects, and `loss` gives the residuals u and v and their weights.

    The blend's mean is moved to within half a standard error of `average`, a doubly robust estimate and its
    standard error. Without `arms` the last stage keeps the whole share.
    """
    centre = data.rows.sum(lambda block: block[WEIGHT] @ rivals(block)) / data.n

    def sums(block: Block) -> Matrix:
        u, v, weight = loss(block)
        columns = np.column_stack([v[:, None] * (rivals(block) - centre), v, u])
        return np.asarray((columns.T * weight) @ columns)

    shares, level = np.array([0.0, 1.0]), centre[1]
    if arms:
        products = data.rows.sum(sums)
        slopes = products[2] / products[2, 2]
        products = products - np.outer(products[2], slopes)
        gram, pulls = products[:2, :2], products[:2, 3]

        def scores(block: Block) -> Matrix:
            u, v, weight = loss(block)
            columns = v[:, None] * (rivals(block) - centre - slopes[:2])
            return np.asarray(columns * (weight * (u - v * slopes[3] - columns.mean(axis=1)))[:, None])

        meats = [data.rows.sum(lambda block: np.sum(scores(block) ** 2))]
        meats += [np.sum(group_totals(data.rows, scores, itemgetter(role))[1] ** 2) for role in data.clusters]
        shares = posterior_shares(gram, pulls, max(meats) / (gram.trace() + 1e-300))
        level = shares @ centre + (1 - shares.sum()) * centre[0]
    level = np.clip(level, average[0] - average[1] / 2, average[0] + average[1] / 2)
    return Blend(arms, (float(shares[0]), float(shares[1])), float(level - shares @ centre))
