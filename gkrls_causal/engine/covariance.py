"""Covariances of all of a fit's coefficients together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gkrls_causal.arrays import Array, Indices, Matrix
from gkrls_causal.compute.rows import WEIGHT, Block, Role, Rows
from gkrls_causal.engine.design import DesignMatrix
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.passes import assemble, joint_gram
from gkrls_causal.engine.sandwich import check_cluster_count, cluster_meat


def bayesian(fit: Fit) -> Matrix:
    """scale * inv(A), for the penalised information A."""
    return fit.scale * fit.bread


def smoothing_bias(fit: Fit) -> Matrix:
    """The part of the Bayesian covariance that is the expected square of the penalty's bias."""
    return np.asarray(fit.scale * (fit.bread * fit.credited_ridge) @ fit.bread)


def frequentist(fit: Fit) -> Matrix:
    """scale * inv(A) H inv(A), for the unpenalised information H."""
    diagonal = fit.bread.diagonal()
    if np.count_nonzero(fit.bread) == np.count_nonzero(diagonal):
        return np.asarray(fit.scale * fit.information * diagonal * diagonal[:, None])
    return fit.scale * sandwich(fit, fit.information)


def sandwich(fit: Fit, meat: Matrix) -> Matrix:
    return np.asarray(fit.bread @ meat @ fit.bread)


@dataclass(frozen=True)
class RowScores:
    """Each row's weighted gradient of the log-likelihood in the coefficients."""

    fit: Fit
    target: Role
    normaliser: float

    @classmethod
    def of(cls, fit: Fit, rows: Rows, target: Role) -> "RowScores":
        return cls(fit, target, rows.n / rows.sum(lambda block: block[WEIGHT].sum()))

    def factors(self, block: Block) -> tuple[DesignMatrix, Matrix]:
        """The design matrix and the gradient in eta, whose row-wise product is the score."""
        matrix = self.fit.design.matrix(block)
        eta = matrix.times(self.fit.coefficients) + self.fit.design.offset(block)
        score = self.fit.family.likelihood(block[self.target], eta).score
        return matrix, score * (block[WEIGHT] * self.normaliser)[:, None]

    def __call__(self, block: Block) -> Matrix:
        matrix, score = self.factors(block)
        return np.asarray(score[:, :, None] * matrix.toarray()[:, None, :]).reshape(len(score), -1)


def independent_meat(scores: RowScores, rows: Rows) -> Matrix:
    def summarise(block: Block) -> Array:
        matrix, score = scores.factors(block)
        return joint_gram(matrix, score[:, :, None] * score[:, None, :])

    return assemble(scores.fit.design, rows.sum(summarise), scores.fit.family.n_predictors)


def clustered(scores: RowScores, rows: Rows, ways: Sequence[Role]) -> tuple[Matrix, list[int]]:
    """The one- or two-way clustered covariance, and the number of clusters each way.

    Two ways add, less their intersection (Cameron, Gelbach and Miller 2011), each with its G / (G - 1).
    """
    meats = [cluster_meat(rows, scores, lambda block, way=way: block[way]) for way in ways]  # type: ignore[misc]
    for meat in meats:
        check_cluster_count(meat.n_clusters)
    counts = [meat.n_clusters for meat in meats]
    if len(ways) == 1:
        return sandwich(scores.fit, meats[0].corrected), counts

    def cell(block: Block) -> Indices:
        return np.asarray((block[ways[0]].astype(np.int64) << 32) + block[ways[1]])

    both = meats[0].corrected + meats[1].corrected - cluster_meat(rows, scores, cell).corrected
    return sandwich(scores.fit, both), counts
