"""The variance of a single row's conditional effect.

It has four parts: the error of the effect's level, the error of how the effect varies about that level, the
jumps that the fit may have smoothed over, and a prior variance that returns where the data end, or where the
treatment stops varying.
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy.special import expit

from gkrls_causal.annotations import At
from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, length
from gkrls_causal.designs.rlearner.blend import Blend, jackknife
from gkrls_causal.designs.rlearner.jumps import Jumps
from gkrls_causal.designs.rlearner.residuals import held_out_residual
from gkrls_causal.designs.rlearner.thin import ThinArm
from gkrls_causal.designs.rlearner.thin_dose import ThinDose
from gkrls_causal.engine.bandwidths.dependence import AVERAGING
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.inference.covariance import Curvature
from gkrls_causal.engine.terms.trend import Trend
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.models.base import fit_of, training_of
from gkrls_causal.models.effects.answers import PREDICTION, held
from gkrls_causal.models.effects.inference import Clusters, uncertainty
from gkrls_causal.models.effects.queries import over_grid
from gkrls_causal.models.effects.uncertainty import Outside, Uncertainty
from gkrls_causal.models.hierarchical import GKRLS

# Only means and SDs are taken from these rows.
_SAMPLE_ROWS = 2000
# Each point of a curve predicts these again.
_CURVE_ROWS = 500

Thin: TypeAlias = ThinArm | ThinDose


@dataclass(frozen=True)
class Overlap:
    """In a saved file that has no `ThinArm`, the logits of the propensity at which both arms were seen.

    Beyond them, no outcome corrects an error in the effect's slope along the logit, of which this is the SD.
    """

    low: float
    high: float
    centre: float
    slope: float

    def variance(self, logit: Vector) -> Vector:
        nearest = logit.clip(self.low, self.high)
        return np.asarray(self.slope**2 * ((logit - self.centre) ** 2 - (nearest - self.centre) ** 2))


@dataclass(frozen=True)
class BlendVariance:
    """What a blend's variance has beside the last stage's own.

    If the effect varies, either estimate is right with the probability of its share, so their variances are
    mixed and their disagreement is added. If it is constant, all of the fitted variation is error.
    """

    blend: Blend
    last: Fit
    centres: Vector
    """The mean of each of `_estimates` where the R-loss has its information."""
    thin: Thin | None = None
    """It is another account of the same error, so the larger of the two counts."""
    overlap: Overlap | None = None
    least: float = 0.0
    """A typical row's `_scatter`. A row's own rests on a few folds, and is often far smaller by chance."""

    def __call__(self, block: Block) -> Vector:
        blend, (estimates, logit) = self.blend, _estimates(self.blend, self.last, block)
        estimates -= self.centres[:, None]
        rivals = np.vstack([estimates[:-2].mean(axis=0), estimates[-2:]])
        scatter = np.maximum(_scatter(blend, estimates), self.least)
        if_varying = np.sum(blend.covariance @ rivals * rivals, axis=0) + scatter
        if_constant = np.dot([*blend.shares, blend.slope], rivals) ** 2
        own = blend.varies * if_varying + (1 - blend.varies) * if_constant
        if self.overlap is not None:
            own += self.overlap.variance(logit)
        if self.thin is None:
            return np.asarray(own)
        thin = self.thin(block, logit) if blend.index and isinstance(self.thin, ThinArm) else self.thin(block)
        return np.asarray(np.maximum(own, thin))


def _scatter(blend: Blend, estimates: Matrix) -> Vector:
    """How far the folds' differences of the arms disagree, among themselves and with the last stage."""
    by_fold, last = estimates[:-2], estimates[-2]
    disagreement = blend.shares[1] * (by_fold.mean(axis=0) - last) ** 2
    return np.asarray(blend.shares[0] * (jackknife(by_fold) + disagreement))


def _estimates(blend: Blend, last: Fit, block: Block) -> tuple[Matrix, Vector]:
    """As rows, each fold's difference of the arms, the last stage and the propensity. Then its logit."""
    gaps, logit = blend.parts(block) if blend.arms else (np.zeros(length(block)), np.zeros(length(block)))
    return np.vstack([gaps, last.mean(block)[:, 0], expit(logit)]), logit


def row_uncertainty(
    model: GKRLS, last: Fit, blend: Blend | None, cluster: Clusters | None, thin: Thin | None
) -> Uncertainty:
    """For the effects that `model` reports. `last` is its fit before any blending."""
    fit, training = fit_of(model), training_of(model)
    data, outside = training.data, Outside.of(fit, training.data)
    if blend is None:
        found = uncertainty(fit, training, "robust_bayes", cluster)
        return replace(found, outside=outside, by_row=replace(_jumps(model), beside=thin))
    fit = _at_learned_priors(fit)
    found = uncertainty(fit, training, "robust_bayes", cluster)
    sample = data.rows.sample(_SAMPLE_ROWS, np.random.default_rng(0))
    weights = sample[WEIGHT] / sample[WEIGHT].sum()
    estimates = _estimates(blend, last, sample)[0]
    typical = fit.information[0] / fit.information[0, 0]
    level_variance = max(float(typical @ found.matrix @ typical), 0.0)
    matrix = _about(typical, found.matrix, fit, blend)
    # The blend's level is not the one that the last stage would choose.
    matrix[0, 0] += level_variance + _missed(data) ** 2
    centres = estimates @ weights
    least = float(weights @ np.sqrt(_scatter(blend, estimates - centres[:, None]))) ** 2
    blended = BlendVariance(blend, last, centres, thin, least=least)
    return replace(found, matrix=matrix, outside=outside, by_row=replace(_jumps(model), beside=blended))


def _jumps(model: GKRLS) -> Jumps:
    """An unpenalised last stage is the user's own model of the effect, and has none."""
    fit = fit_of(model)
    sources = [x.sources for x in fit.design.terms] + [x.sources for x in fit.design.offsets]
    return Jumps.of(training_of(model).data, frozenset[str]().union(*sources) if fit.ridge.any() else ())


def curve_errors(model: GKRLS, thin: Thin | None, at: At) -> Matrix:
    """What jumps and thin rows add to the covariance of the average effects at the points of a grid.

    Along the modifiers that are averaged over, the errors of jumps cancel. Those of thin rows do not.
    """
    training, jumps = training_of(model), _jumps(model)
    sample = training.data.rows.sample(_CURVE_ROWS, np.random.default_rng(0))
    weights, variances, biases = sample[AVERAGING] / sample[AVERAGING].sum(), [], []
    for query in over_grid([PREDICTION], at, training):
        fixed = held(sample, query.parts[0].setting)
        variances.append(weights @ jumps.along(sample | fixed, [*map(str, fixed)]))
        biases.append(0.0 if thin is None else weights @ np.sqrt(thin(sample | fixed)))
    return np.asarray(np.diag(variances) + np.outer(biases, biases))


def _at_learned_priors(fit: Fit) -> Fit:
    """Without the wide prior that suits a slope reported alone. A row would add up every slope's."""
    terms = [copy(term) for term in fit.design.terms]
    for term in terms:
        if isinstance(term, Trend):
            term.most_shrinkage = np.inf
    return replace(fit, design=replace(fit.design, terms=terms))


def _about(typical: Vector, covariance: Matrix, fit: Fit, blend: Blend) -> Matrix:
    """The coefficients' covariance for a row's departure from the `typical` row. The intercept is first."""
    departure = np.eye(len(typical))
    departure[0] -= typical
    # The arms' models smooth the effect too, and the jackknife does not see that bias.
    mixed = blend.shares[1] * covariance + blend.shares[0] * Curvature.of(fit).smoothing_bias()
    return np.asarray(blend.varies * departure @ mixed @ departure.T)


def _missed(data: Dataset) -> float:
    """The mean of the last stage's held-out residuals."""

    def sums(block: Block) -> Vector:
        return np.array([block[WEIGHT] @ held_out_residual(block), block[WEIGHT].sum()])

    return float(np.divide(*data.rows.sum(sums)))
