"""Taking the bias of shrinkage out of a fit's linear functionals, or allowing for it.

With information H and penalties S, the weights Z inv(H + S) g balance the columns Z for the functional
g'beta only as far as S lets them. Weights at smaller penalties U balance them better. Adding the residuals
under those weights to the fit's own value leaves a bias that is the product of the two shrinkages. This is
the augmented balancing estimator, or AIPW with a Riesz representer that is linear in Z.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role, Rows
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.inference.covariance import Curvature, RowScores
from gkrls_causal.engine.terms.linear import Intercept, RandomEffect
from gkrls_causal.findings import thresholds


@dataclass(frozen=True)
class Undersmoothed:
    """A fit beside its `curvature` at smaller penalties. Vectors end with any cut points."""

    fit: Fit
    curvature: Curvature
    step: Vector
    """What the residuals add to the parameters."""
    loosened: Vector
    """The smaller penalties of the smooth terms, if the step is added to the estimates, and else zero."""
    kept: Vector
    """The other penalties of `curvature`."""
    prior: Vector
    """The variance of each coefficient, by which an imbalance becomes a bias."""

    @classmethod
    def of(cls, fit: Fit, rows: Rows, target: Role, corrects: bool) -> "Undersmoothed":
        """Unless it `corrects`, the step is that to the fit at the widest prior that the data allow."""
        ridge = wide = fit.credited_ridge
        is_smooth = (ridge > 0) & fit.where(lambda term: not isinstance(term, RandomEffect))
        pull, beta = np.zeros(len(ridge)), fit.coefficients.ravel()
        if is_smooth.any():
            pull, sizes = _score_and_sizes(fit, rows, target)
            signal = _signal(fit, sizes)
            wide = ridge * np.where(is_smooth, _share(signal, *thresholds.WIDEST_PRIOR), 1)
            balancing = _share(signal, thresholds.BALANCING_PENALTY, max(fit.n, thresholds.WIDEST_PRIOR[1]))
            ridge = np.where(is_smooth & corrects, ridge * balancing, wide)
            pull -= np.where(is_smooth & corrects, 0, ridge * beta)
        loose = fit if not is_smooth.any() else replace(fit, given_ridge=ridge)
        curvature = replace(Curvature.robust(loose, rows, target), scale=fit.scale)
        pad = partial(np.pad, pad_width=(0, len(curvature.bread) - len(ridge)))
        prior = np.divide(fit.scale * fit.design_effects, wide, out=np.zeros(len(wide)), where=wide > 0)
        loosened, kept = (np.where(x, ridge, 0) for x in (is_smooth & corrects, ~(is_smooth & corrects)))
        return cls(fit, curvature, curvature.bread @ pad(pull), pad(loosened), pad(kept), pad(prior))

    def directions(self, gradients: Matrix) -> tuple[Matrix, Matrix]:
        """How each functional moves with the sum of the scores, and the expected products of their biases."""
        fit, size = self.fit, self.fit.coefficients.size
        directions = np.asarray(gradients @ self.curvature.bread)
        imbalance = directions * self.kept
        if self.loosened.any():
            # What the weights leave unbalanced, the fit itself has mostly explained.
            explained = (directions * self.loosened)[:, :size] @ fit.inverse
            directions[:, :size] += explained
            imbalance[:, :size] += explained * fit.ridge
        return directions, np.asarray(imbalance * self.prior @ imbalance.T)


def _share(signal: Vector, most: float, least_signal: float) -> Vector:
    """The share of a penalty that is kept: at `most` so much, and little enough to allow that signal."""
    return np.asarray(np.minimum(most, signal / least_signal))


def _score_and_sizes(fit: Fit, rows: Rows, target: Role) -> tuple[Vector, Vector]:
    """The sum of the scores, and each column's information beyond a constant."""
    if fit.is_least_squares and isinstance(fit.design.terms[0], Intercept) and not fit.design.n_eliminated:
        score, constant = (
            fit.ridge * fit.coefficients.ravel(),
            fit.information[0] ** 2 / fit.information[0, 0],
        )
    else:
        score, constant = _summed(fit, rows, target)
    return score, np.maximum(fit.information.diagonal() - constant, 1e-10 * constant)


def _summed(fit: Fit, rows: Rows, target: Role) -> tuple[Vector, Vector]:
    """The sum of the scores, and the information that each column shares with a constant."""
    scores, design = RowScores.of(fit, rows, target, fit.coefficients.size), fit.design.unwhitened

    def summarise(block: Block) -> tuple[Matrix, Matrix, Vector]:
        matrix, score, _ = scores.factors(design, block)
        eta = matrix.times(fit.raw_coefficients) + design.offset(block)
        weight = np.einsum("naa->na", fit.family_at(block).information(block[target], eta))
        weight = weight * (block[WEIGHT] * scores.normaliser)[:, None]
        return matrix.totals(score), matrix.totals(weight), weight.sum(axis=0)

    score, totals, weight = rows.sum(summarise)
    constant = (design.outward(totals) ** 2 / weight[:, None]).ravel()
    # Scores that are integrated over a random effect are approximate here, but the optimum gives their sum.
    return design.outward(
        score
    ).ravel() if fit.blur is None else fit.ridge * fit.coefficients.ravel(), constant


def _signal(fit: Fit, sizes: Vector) -> Vector:
    """For each coefficient, the prior variance of its term over the noise's, summed over the rows.

    The parts of a learned kernel each count as if all were as large. A column whose shrinkage is capped
    already needs no more room.
    """
    is_open = (fit.ridge > 0) & (fit.credited_ridge == fit.ridge)
    each = np.divide(sizes, fit.ridge, out=np.zeros(len(sizes)), where=is_open)
    parts, signal = Counter(term.label for term in fit.design.terms), np.empty(fit.coefficients.shape)
    for term, at in fit.design.placed:
        signal[:, at] = parts[term.label] * each.reshape(signal.shape)[:, at].sum(axis=1, keepdims=True)
    return np.where(is_open & (signal.ravel() > 0), signal.ravel(), np.inf)
