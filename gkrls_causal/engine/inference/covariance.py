"""Covariances of all of a fit's parameters together: its coefficients, then any cut points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import numpy as np
from scipy import sparse

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role, Rows, length
from gkrls_causal.engine.bordered import Bordered, BorderedInverse, Sandwich
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.families.continuous import ScaledT
from gkrls_causal.engine.families.probabilities import Beta, Ordered
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.inference.sandwich import (
    ClusterMeat,
    Codes,
    check_cluster_count,
    cluster_meat,
    crossed,
    over_clusters,
)
from gkrls_causal.engine.matrices import DesignMatrix, Diagonal, Gram, Implicit
from gkrls_causal.engine.solvers.laplace import Passes, assemble, joint_gram

ADJUSTED = Role("adjusted score")
"""If the rows have this column, it stands in for their scores in the linear predictor."""

_STEP = 1e-5


@dataclass(frozen=True)
class Curvature:
    """The information H, the `bread` inv(H + S) under penalties S, and the `ridge` S Var(beta) S / scale."""

    information: Matrix
    ridge: Vector
    bread: Matrix
    scale: float

    @classmethod
    def of(cls, fit: Fit) -> "Curvature":
        return cls(fit.information, fit.credited_ridge * fit.design_effects, fit.bread, fit.scale)

    @classmethod
    def with_cut_points(cls, fit: Fit, rows: Rows, target: Role) -> "Curvature":
        """Bordered by the family's own parameters, and inverted by blocks."""
        found = Passes(fit.design, rows, target).sensitivity(fit.family, fit.coefficients, fit.inverse)
        cross, moves = -found.score_slopes, found.score_slopes @ fit.bread
        own = np.linalg.pinv(found.hessian + moves @ cross.T, hermitian=True)
        return cls(
            np.block([[fit.information, cross.T], [cross, found.hessian]]),
            np.append(fit.credited_ridge * fit.design_effects, np.zeros(len(own))),
            np.block([[fit.bread + moves.T @ own @ moves, moves.T @ own], [own @ moves, own]]),
            fit.scale,
        )

    @classmethod
    def observed(cls, fit: Fit, rows: Rows, target: Role) -> "Curvature":
        """For a sandwich in a family whose expected information is right only if its whole law is."""
        gram = Passes(fit.design, rows, target).expand(fit.family, fit.coefficients).gram
        observed = replace(fit, information=gram)
        try:
            # Beside a large factor, the family's own parameters are held fixed.
            return (
                cls.of(observed) if fit.design.n_eliminated else cls.with_cut_points(observed, rows, target)
            )
        except np.linalg.LinAlgError:
            return cls.of(fit)

    @classmethod
    def robust(cls, fit: Fit, rows: Rows, target: Role) -> "Curvature":
        """The one that a sandwich needs."""
        if isinstance(fit.family, Ordered):
            return cls.with_cut_points(fit, rows, target)
        return cls.observed(fit, rows, target) if isinstance(fit.family, Beta | ScaledT) else cls.of(fit)

    def bayesian(self) -> Matrix:
        return self.scale * self.bread

    def frequentist(self) -> Matrix:
        diagonal = self.bread.diagonal()
        if isinstance(self.bread, np.ndarray) and np.count_nonzero(self.bread) == np.count_nonzero(diagonal):
            return np.asarray(self.scale * self.information * diagonal * diagonal[:, None])
        return self.scale * self.sandwich(self.information)

    def sandwich(self, meat: Matrix) -> Matrix:
        if isinstance(self.bread, BorderedInverse) and isinstance(meat, Implicit):
            return Sandwich(self.bread, meat).array
        return np.asarray(self.bread @ meat @ self.bread)

    def smoothing_bias(self, columns: Indices | slice = slice(None)) -> Matrix:
        """The expected square of the bias from penalising `columns`."""
        if isinstance(self.bread, Implicit):
            ridge = np.zeros(len(self.ridge))
            ridge[columns] = self.scale * self.ridge[columns]
            return self.sandwich(Diagonal(ridge).array)
        return np.asarray(self.scale * (self.bread[:, columns] * self.ridge[columns]) @ self.bread[columns])


def nudged(fit: Fit, n_parameters: int) -> list[tuple[Fit, Fit, float]]:
    """The fit with each of the family's parameters a little higher and a little lower, and the gap."""

    def moved(shift: Vector) -> Fit:
        return replace(fit, family=fit.family.with_parameters(fit.family.parameters + shift))

    return [(moved(step), moved(-step), 2 * _STEP) for step in _STEP * np.eye(n_parameters)]


@dataclass(frozen=True)
class RowScores:
    """Each row's weighted gradient of the log-likelihood, in the coefficients and `n_cuts` cut points."""

    fit: Fit
    target: Role
    normaliser: float
    n_cuts: int

    @classmethod
    def of(cls, fit: Fit, rows: Rows, target: Role, size: int) -> "RowScores":
        normaliser = rows.n / rows.sum(lambda block: block[WEIGHT].sum())
        return cls(fit, target, normaliser, size - fit.coefficients.size)

    def factors(self, design: Design, block: Block) -> tuple[DesignMatrix, Matrix, Matrix]:
        """The design's matrix, whitened or not, and the gradients in eta and in the cut points."""
        matrix, y = design.matrix(block), block[self.target]
        eta = matrix.times(design.inward(self.fit.coefficients)) + design.offset(block)
        by_cut = np.empty((len(y), self.n_cuts))
        for j, (above, below, gap) in enumerate(nudged(self.fit, self.n_cuts)):
            by_cut[:, j] = (
                np.subtract(*(x.family_at(block).likelihood(y, eta).loss for x in (below, above))) / gap
            )
        weight = (block[WEIGHT] * self.normaliser)[:, None]
        score = block[ADJUSTED] if ADJUSTED in block else self.fit.family_at(block).likelihood(y, eta).score
        return matrix, score * weight, by_cut * weight

    def totals(self, block: Block, members: sparse.csr_array) -> Matrix:
        """members @ scores. Whitening is linear, so it can wait until the rows are summed."""
        design = self.fit.design.unwhitened
        matrix, score, by_cut = self.factors(design, block)
        parts = [design.outward(matrix.group_totals(sparse.csr_array(members * each))) for each in score.T]
        return np.hstack([*parts, members @ by_cut])

    def __call__(self, block: Block) -> Matrix:
        return self.totals(block, sparse.eye_array(length(block), format="csr"))


def independent_meat(scores: RowScores, rows: Rows) -> Matrix:
    design = scores.fit.design.for_sums

    def summarise(block: Block) -> tuple[Sequence[Gram], Matrix, Matrix]:
        matrix, score, by_cut = scores.factors(design, block)
        grams = joint_gram(matrix, score[:, :, None] * score[:, None, :])
        return grams, matrix.totals(by_cut * score[:, :1]), by_cut.T @ by_cut

    grams, cross, own = rows.sum(summarise)
    meat, cross = assemble(design, grams, scores.fit.family.n_predictors), design.outward(cross)
    return np.block([[meat, cross.T], [cross, own]]) if scores.n_cuts else meat


def _one_way(scores: RowScores, rows: Rows, codes: Codes) -> ClusterMeat:
    """Beside a large factor, the clusters' totals in its levels stay sparse, and are not multiplied out."""
    design = scores.fit.design
    if not design.n_eliminated or scores.n_cuts:
        return cluster_meat(rows, scores.totals, codes)
    split = sum(term.size for term in design.terms if not term.sparse)

    def totals(block: Block, members: sparse.csr_array) -> sparse.csr_array:
        matrix, score, _ = scores.factors(design, block)
        weighted = sparse.csr_array(members * score.T)
        return sparse.hstack(
            [sparse.csr_array(weighted @ matrix.dense), weighted @ matrix.sparse], format="csr"
        )

    def summarise(found: sparse.csr_array) -> tuple[Gram, list[sparse.csr_array]]:
        matrix = DesignMatrix(found[:, :split].toarray(), found[:, split:], design.n_eliminated)
        return matrix.gram(np.ones(found.shape[0])), [found[:, -design.n_eliminated :]]

    gram, roots = over_clusters(rows, totals, codes, summarise)
    meat, root = design.outward_gram(gram), sparse.vstack(roots, format="csr")
    assert isinstance(meat, Bordered)
    return ClusterMeat(Bordered(meat.corner, meat.side, meat.levels, root).array, root.shape[0])


def clustered_meat(
    scores: RowScores, rows: Rows, ways: Sequence[Role], checks: bool = True
) -> tuple[Matrix, list[int]]:
    """The one- or two-way clustered meat, and the number of clusters each way.

    Two ways add, less their intersection (Cameron, Gelbach and Miller 2011), each with its G / (G - 1).
    """
    meats = [_one_way(scores, rows, itemgetter(way)) for way in ways]
    for meat in meats if checks else []:
        check_cluster_count(meat.n_clusters)
    counts = [meat.n_clusters for meat in meats]
    if len(ways) == 1:
        return meats[0].corrected, counts
    both = _one_way(scores, rows, partial(crossed, ways))
    return meats[0].corrected + meats[1].corrected - both.corrected, counts
